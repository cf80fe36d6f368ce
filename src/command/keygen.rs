//! `keygen`: a new caller key.

use std::io::{self, Write};

use super::Outcome;
use crate::crypto::{random_secret, sha256};

/// Prints the key and its policy entry. The key is not in a TOML comment, so a
/// policy that the whole output is pasted into fails rather than holds it.
pub fn run(name: &str) -> Outcome {
    let key = random_secret()?;
    // A JSON string is a TOML string too.
    let name = serde_json::to_string(name)?;
    let hash = hex::encode(sha256(&key));
    writeln!(
        io::stdout(),
        "Key, shown only now. The caller sends it as `authorization: Bearer <key>`:\n\n{key}\n\n\
         Entry for the policy file. List the changes and scopes that the caller needs:\n\n\
         [[caller]]\nname = {name}\nkey_sha256 = [\"{hash}\"]\nmethods = [\"Update\"]\nchanges = []\nscopes = []"
    )?;
    Ok(())
}
