//! `keygen`: generates a new caller key.

mod edited_file;

use std::{
    error::Error,
    io::{self, Write},
    path::Path,
};

use toml_edit::{Array, DocumentMut, Item, TableLike};

use self::edited_file::EditedFile;
use super::Outcome;
use crate::{
    access::{Policy, is_struck_out},
    crypto::{random_secret, sha256},
    redact::labelled_path,
};

/// Prints a new caller key. Its policy entry is added to the file `policy`, or else printed too.
///
/// The caller key is deliberately not printed as a TOML comment. If someone pastes the whole output
/// into a policy, the policy fails to load instead of silently holding the secret.
pub fn run(name: &str, policy: Option<&Path>) -> Outcome {
    let key = random_secret()?;
    // A JSON string is a TOML string too.
    let quoted = serde_json::to_string(name)?;
    let hash = hex::encode(sha256(&key));
    let entry = format!(
        "[[caller]]\nname = {quoted}\nkey_sha256 = [\"{hash}\"]\nmethods = [\"Update\"]\nchanges = []\nscopes = []\n"
    );
    let Some(path) = policy else {
        return Ok(write!(
            io::stdout(),
            "Key, shown only now. The caller sends it as `authorization: Bearer <key>`:\n\n{key}\n\n\
             Entry for the policy file. List the changes and scopes that the caller needs:\n\n{entry}"
        )?);
    };
    let advice = add_to_policy(path, name, &hash, &entry)
        .map_err(|cause| format!("{}: {cause}", labelled_path("--append", path)))?;
    writeln!(io::stderr(), "{advice}")?;
    Ok(writeln!(io::stdout(), "{key}")?)
}

/// Adds `hash` to the caller's entry, or appends `new_entry` if the caller has none. The file is
/// left unchanged if the result would not load. Returns advice on what to do next.
fn add_to_policy(
    path: &Path,
    name: &str,
    hash: &str,
    new_entry: &str,
) -> Result<String, Box<dyn Error>> {
    let mut file = EditedFile::open(path)?;
    let old = file.text()?;
    let line_end = if old.contains("\r\n") { "\r\n" } else { "\n" };
    let (new, advice) = match with_hash(&old, name, hash) {
        Some((new, old_hashes)) => (
            new.replace("\r\n", "\n").replace('\n', line_end),
            advice_on_further_key(path, hash, &old_hashes),
        ),
        None if old.lines().any(|line| line.replace(' ', "").starts_with("caller=[]")) => {
            return Err("it denies everyone with `caller = []`; remove that line first".into());
        }
        None => {
            let gap = match old.chars().last() {
                None => "",
                Some('\n') => "\n",
                Some(_) => "\n\n",
            };
            let advice = format!(
                "The entry is in {path:?}. List there the changes and scopes that the caller needs."
            );
            (old + &format!("{gap}{new_entry}").replace('\n', line_end), advice)
        }
    };
    Policy::parse(&new)
        .map_err(|cause| format!("with the key it would not load, so it is unchanged: {cause}"))?;
    file.rewrite(&new)?;
    Ok(advice)
}

fn advice_on_further_key(path: &Path, hash: &str, old_hashes: &[String]) -> String {
    let mut advice = format!(
        "The caller's entry in {path:?} now has this key. Audit lines show the new key as caller_key={hash:.12}."
    );
    for old in old_hashes {
        advice += &format!(
            "\nOnce they no longer show the old key, caller_key={old:.12}, remove its hash."
        );
    }
    advice
}

/// Returns the policy with `hash` added to the `key_sha256` of the caller `name`, or `None` if it
/// has no such caller. Comments and layout are preserved. It also returns the hashes that were there.
fn with_hash(policy: &str, name: &str, hash: &str) -> Option<(String, Vec<String>)> {
    let mut document: DocumentMut = policy.parse().ok()?;
    let callers: Vec<&mut dyn TableLike> = match document.get_mut("caller")? {
        Item::ArrayOfTables(tables) => tables.iter_mut().map(|table| table as _).collect(),
        inline => inline
            .as_array_mut()?
            .iter_mut()
            .filter_map(|value| Some(value.as_inline_table_mut()? as _))
            .collect(),
    };
    let caller = callers
        .into_iter()
        .find(|caller| caller.get("name").and_then(Item::as_str) == Some(name))?;
    let hashes = caller.entry("key_sha256").or_insert(Array::new().into());
    // An operator may have struck the list out with `""` or `"#..."`.
    if hashes.as_str().is_some_and(is_struck_out) {
        *hashes = Array::new().into();
    }
    let hashes = hashes.as_array_mut()?;
    let old_hashes = hashes.iter().filter_map(|hash| Some(hash.as_str()?.trim().to_lowercase()));
    let old_hashes =
        old_hashes.filter(|old| old.len() == hash.len() && !is_struck_out(old)).collect();
    hashes.push(hash);
    Some((document.to_string(), old_hashes))
}
