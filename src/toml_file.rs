//! Parses hand-written TOML files. An error gives the line number but not the value, which could be
//! a secret in the wrong place.

use serde::de::DeserializeOwned;
use toml::Spanned;

use crate::redact::{REDACTED, has_token_like_text};

/// Further mistakes are only counted. Finding a mistake's line takes a pass over the file.
const MAX_LISTED: usize = 10;

pub struct FileMistakes<'a> {
    text: &'a str,
    listed: Vec<String>,
    count: usize,
}

/// Parses `text`, and also returns an empty list for the mistakes that validation then finds.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<(T, FileMistakes<'_>), String> {
    let contents = toml::from_str(text).map_err(|error| {
        at(text, error.span().unwrap_or_default().start, &without_values(error.message()))
    })?;
    Ok((contents, FileMistakes { text, listed: Vec::new(), count: 0 }))
}

impl FileMistakes<'_> {
    pub fn require<T>(&mut self, holds: bool, value: &Spanned<T>, mistake: &str) {
        self.count += usize::from(!holds);
        if !holds && self.count <= MAX_LISTED {
            self.listed.push(at(self.text, value.span().start, mistake));
        }
    }

    /// Returns `result`, or the mistakes if any were recorded.
    pub fn finish<T>(mut self, result: T) -> Result<T, String> {
        if self.count > MAX_LISTED {
            self.listed.push(format!("and {} more", self.count - MAX_LISTED));
        }
        if self.count == 0 { Ok(result) } else { Err(self.listed.join("; ")) }
    }
}

fn at(text: &str, offset: usize, mistake: &str) -> String {
    let line = text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
    format!("line {line}: {mistake}")
}

/// Removes the value from a serde error such as `invalid type: string "...", expected`. An unknown
/// name, which serde puts in backquotes, stays unless it looks like a token.
fn without_values(message: &str) -> String {
    let message = match (message.split_once("string \""), message.rsplit_once('"')) {
        (Some((before, _)), Some((_, after))) => format!("{before}a string{after}"),
        _ => message.trim().into(),
    };
    let shown = |part| if has_token_like_text(part) { REDACTED } else { part };
    Vec::from_iter(message.split('`').map(shown)).join("`")
}
