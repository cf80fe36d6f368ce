//! Redacts secrets from Authlete's messages, which can quote a token.

use std::collections::HashSet;

use serde_json::Value;

use crate::{
    authlete::{
        credential::{Credential, SHARED_RUN},
        request::{AuthleteRequest, Payload},
    },
    redact::{REDACTED, has_token_like_text, is_base64url},
};

const MAX_RESULT_MESSAGE_BYTES: usize = 400;

/// A secret shorter than this is matched only as a whole word. Otherwise a property value of `1`
/// would redact most of a message.
const SHORT_SECRET: usize = 4;

/// The JSON members whose values are not secret. Every other member, even an unknown one, is
/// treated as secret.
const PUBLIC_MEMBERS: [&str; 9] = [
    "action",
    "clientIdentifier",
    "grantType",
    "key",
    "resultCode",
    "resultMessage",
    "scopes",
    "tokenType",
    "type",
];

/// The secrets in one attempt's credential, request and reply.
pub struct Scrubber(Vec<String>);

impl Scrubber {
    pub fn of(request: &AuthleteRequest, credential: &Credential, reply: &str) -> Self {
        let mut secrets = Self(vec![credential.secret.clone(), credential.encoded.clone()]);
        let mut values = serde_json::Deserializer::from_str(reply).into_iter();
        secrets.collect(values.next().and_then(Result::ok).unwrap_or_default());
        match &request.payload {
            Payload::Json(body) => {
                secrets.collect(serde_json::from_slice(body).unwrap_or_default())
            }
            Payload::Segment(token) => secrets.0.push(token.clone()),
            Payload::Query(_) => {}
        }
        secrets
    }

    fn collect(&mut self, value: Value) {
        match value {
            Value::String(text) => {
                // `otherFields` and `jwtAtClaims` are JSON inside a string.
                if let Ok(inner @ Value::Object(_)) = serde_json::from_str(&text) {
                    self.collect(inner);
                }
                self.0.push(text);
            }
            Value::Array(items) => items.into_iter().for_each(|item| self.collect(item)),
            Value::Object(members) => members
                .into_iter()
                .filter(|(name, _)| !PUBLIC_MEMBERS.contains(&name.as_str()))
                .for_each(|(_, member)| self.collect(member)),
            _ => {}
        }
    }

    /// Truncates `message`, joins it into one line, and redacts each word that may contain a
    /// secret.
    pub fn scrub(&self, message: &str) -> String {
        let message = truncate(message);
        let quoted = self.quoted_in(&message);
        let mut offset = 0;
        let mut words = Vec::new();
        for piece in message.split_inclusive(is_gap) {
            let span = offset..offset + piece.len();
            offset = span.end;
            let word = piece.trim_end_matches(is_gap);
            let word_end = span.start + word.len();
            let is_quoted =
                quoted.iter().any(|(start, end)| *start < word_end && span.start < *end);
            if !word.is_empty() {
                words.push(if is_quoted || is_suspect(word) { REDACTED } else { word });
            }
        }
        words.join(" ")
    }

    /// The byte ranges of `message` that come from a secret.
    fn quoted_in(&self, message: &str) -> HashSet<(usize, usize)> {
        let runs: HashSet<&[u8]> = message.as_bytes().windows(SHARED_RUN).collect();
        let secret_runs = self.0.iter().flat_map(|secret| secret.as_bytes().windows(SHARED_RUN));
        let shared: HashSet<&[u8]> = secret_runs.filter(|run| runs.contains(run)).collect();
        let windows = message.as_bytes().windows(SHARED_RUN).enumerate();
        let mut ranges: HashSet<_> = windows
            .filter(|(_, run)| shared.contains(run))
            .map(|(at, _)| (at, at + SHARED_RUN))
            .collect();

        let short: HashSet<&String> =
            self.0.iter().filter(|secret| (1..SHARED_RUN).contains(&secret.len())).collect();
        let in_word = |at: usize| message.as_bytes().get(at).is_some_and(u8::is_ascii_alphanumeric);
        for secret in short {
            let found =
                message.match_indices(secret.as_str()).map(|(at, _)| (at, at + secret.len()));
            ranges.extend(found.filter(|(start, end)| {
                secret.len() >= SHORT_SECRET || !(in_word(start.wrapping_sub(1)) || in_word(*end))
            }));
        }
        ranges
    }
}

/// Never cuts through a token, because its start might be too short to be recognised.
fn truncate(message: &str) -> String {
    match message.split_at_checked(message.floor_char_boundary(MAX_RESULT_MESSAGE_BYTES)) {
        Some((head, tail)) if !tail.is_empty() => {
            format!("{}...", head.trim_end_matches(is_base64url))
        }
        _ => message.into(),
    }
}

fn is_gap(character: char) -> bool {
    character.is_whitespace() || character.is_control()
}

/// Whether a word looks like a token, or is escaped so that a secret in it
/// would not be recognised.
fn is_suspect(word: &str) -> bool {
    word.contains(['%', '\\']) || word.contains("&#") || has_token_like_text(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_hidden_in_part_or_escaped_and_the_rest_stays_readable() {
        let cases = [
            ("[A1] The token (start-of-t...) is gone.", "[A1] The token [redacted] is gone."),
            ("Bad value 1 in A100.", "Bad value [redacted] in A100."),
            ("Bad caf%C3%A9 or caf\\u00e9\r\nhere", "Bad [redacted] or [redacted] here"),
            ("Clashes with Z5a40U6dWvw2gMoCOAFbZcM85q4HC0Z.", "Clashes with [redacted]"),
            ("Bad scope email.", "Bad scope email."),
            (
                "No client_credentials_grant_for_this_client.",
                "No client_credentials_grant_for_this_client.",
            ),
            (&format!("{:380}Z5a40U6dWvw2gMoCOAFbZcM85q4HC0Z", "Cut"), "Cut ..."),
        ];
        let mut secrets = Scrubber(Vec::new());
        secrets.collect(serde_json::json!({
            "accessToken": "start-of-the-secret", "scopes": ["email"],
            "properties": [{"key": "a", "value": "1"}, {"key": "b", "value": "café"}],
        }));
        for (message, scrubbed) in cases {
            assert_eq!(secrets.scrub(message), scrubbed);
        }
    }
}
