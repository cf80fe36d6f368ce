//! A TOML file that a person wrote. A mistake has its line but no value, which
//! may be a secret in the wrong place.

use serde::de::DeserializeOwned;
use toml::Spanned;

pub struct Mistakes<'a> {
    text: &'a str,
    found: Vec<String>,
}

/// The file's contents, and a list for what is then found wrong with them.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<(T, Mistakes<'_>), String> {
    let contents = toml::from_str(text).map_err(|error| {
        at(text, error.span().unwrap_or_default().start, &without_values(error.message()))
    })?;
    Ok((contents, Mistakes { text, found: Vec::new() }))
}

impl Mistakes<'_> {
    pub fn require<T>(&mut self, holds: bool, value: &Spanned<T>, mistake: &str) {
        if !holds {
            self.found.push(at(self.text, value.span().start, mistake));
        }
    }

    /// `result`, if nothing was wrong.
    pub fn finish<T>(self, result: T) -> Result<T, String> {
        if self.found.is_empty() { Ok(result) } else { Err(self.found.join("; ")) }
    }
}

fn at(text: &str, offset: usize, mistake: &str) -> String {
    let line = text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
    format!("line {line}: {mistake}")
}

/// serde quotes a string of the wrong type: `invalid type: string "...", expected`.
fn without_values(message: &str) -> String {
    match (message.split_once("string \""), message.rsplit_once('"')) {
        (Some((before, _)), Some((_, after))) => format!("{before}a string{after}"),
        _ => message.trim().into(),
    }
}
