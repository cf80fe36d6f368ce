//! `keygen`: generates a new caller key.

use std::{
    error::Error,
    fs::{self, File},
    io::{self, Write},
    path::{self, Path},
};

use toml_edit::{Array, DocumentMut, Item, TableLike};

use super::Outcome;
use crate::{
    access::Policy,
    crypto::{random_secret, sha256},
    text,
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
        .map_err(|cause| format!("--append {path:?}: {cause}"))?;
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
    let _lock = lock_folder_of(path).inspect_err(|error| {
        let _ = writeln!(io::stderr(), "warning: the file's folder cannot be locked ({error}), so run only one keygen at a time");
    });
    let old = if path.exists() { text::read_file(path)? } else { String::new() };
    let line_end = if old.contains("\r\n") { "\r\n" } else { "\n" };
    let (new, advice) = match with_hash(&old, name, hash) {
        Some(new) => (
            new.replace("\r\n", "\n").replace('\n', line_end),
            format!(
                "The caller's entry in {path:?} now has this key too. Audit lines show it as caller_key={hash:.12}. \
                 Remove the old hash once they no longer show that one."
            ),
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
    text::replace_file(path, &new)?;
    Ok(advice)
}

/// Makes other runs of `keygen` wait, or one would overwrite another's new hash. The file itself
/// cannot hold the lock, because it is replaced.
fn lock_folder_of(path: &Path) -> io::Result<File> {
    let path = fs::canonicalize(path).or_else(|_| path::absolute(path))?;
    let folder = File::open(path.parent().unwrap_or(&path))?;
    folder.lock().map(|()| folder)
}

/// Returns the policy with `hash` added to the `key_sha256` of the caller `name`, or `None` if it
/// has no such caller. Comments and layout are preserved.
fn with_hash(policy: &str, name: &str, hash: &str) -> Option<String> {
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
    caller.entry("key_sha256").or_insert(Array::new().into()).as_array_mut()?.push(hash);
    Some(document.to_string())
}
