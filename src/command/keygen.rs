//! `keygen`: a new caller key.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    path::Path,
};

use super::Outcome;
use crate::{
    access::Policy,
    crypto::{random_secret, sha256},
    text,
};

/// Prints the key, and its policy entry unless that goes into `policy`. The key is not in a
/// TOML comment, so a policy that the whole output is pasted into fails rather than holds it.
pub fn run(name: &str, policy: Option<&Path>) -> Outcome {
    let key = random_secret()?;
    // A JSON string is a TOML string too.
    let name = serde_json::to_string(name)?;
    let hash = hex::encode(sha256(&key));
    let entry = format!(
        "[[caller]]\nname = {name}\nkey_sha256 = [\"{hash}\"]\nmethods = [\"Update\"]\nchanges = []\nscopes = []\n"
    );
    let Some(path) = policy else {
        return Ok(write!(
            io::stdout(),
            "Key, shown only now. The caller sends it as `authorization: Bearer <key>`:\n\n{key}\n\n\
             Entry for the policy file. List the changes and scopes that the caller needs:\n\n{entry}"
        )?);
    };
    append(path, &entry).map_err(|cause| format!("--append {path:?}: {cause}"))?;
    writeln!(
        io::stderr(),
        "The entry is in {path:?}. List there the changes and scopes that the caller needs."
    )?;
    Ok(writeln!(io::stdout(), "{key}")?)
}

/// Adds the entry in the file's own encoding, unless the policy would then not load.
fn append(path: &Path, entry: &str) -> Outcome {
    let old = if path.exists() { text::read_file(path)? } else { String::new() };
    let gap = if old.is_empty() {
        ""
    } else if old.ends_with('\n') {
        "\n"
    } else {
        "\n\n"
    };
    let added =
        format!("{gap}{entry}").replace('\n', if old.contains("\r\n") { "\r\n" } else { "\n" });
    if old.lines().any(|line| line.replace(' ', "").starts_with("caller=[]")) {
        return Err("it denies everyone with `caller = []`; remove that line first".into());
    }
    Policy::parse(&(old + &added)).map_err(|cause| {
        format!("with the entry it would not load, so it is unchanged: {cause}")
    })?;

    let bytes: Vec<u8> = match fs::read(path).unwrap_or_default().as_slice() {
        [0xFF, 0xFE, ..] => added.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [0xFE, 0xFF, ..] => added.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => added.into(),
    };
    Ok(OpenOptions::new().create(true).append(true).open(path)?.write_all(&bytes)?)
}
