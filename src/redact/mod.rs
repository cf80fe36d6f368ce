//! Keeps a token out of warnings, errors and audit lines when a caller has pasted it where a name
//! belongs, such as a scope, a property key or a subject.

mod path;
mod property_keys;

use rustc_hash::FxHashSet;

pub use self::{path::labelled_path, property_keys::PropertyValues};
use crate::text::clip;

pub const REDACTED: &str = "[redacted]";

/// A secret that is shorter than this is recognised only when it is the whole name.
const SHORTEST_PARTIAL_MATCH: usize = 8;

pub const SHORTEST_IDEMPOTENCY_KEY: usize = 16;

/// Authlete's tokens have 43 base64url characters. The random user ids of common identity providers
/// have up to 28, and must stay readable.
const SHORTEST_TOKEN: usize = 30;

/// Text in mixed case is random if this many of its characters belong to no word.
const FEWEST_STRAY_CHARACTERS: usize = 9;

/// A token in one case, such as hex, needs this length to be told apart from a 32-digit UUID.
const SHORTEST_TOKEN_IN_ONE_CASE: usize = 40;

/// The most of a name that a message quotes, which keeps the message within the size of an error.
const MAX_QUOTED_BYTES: usize = 100;
const MAX_QUOTED_NAMES: usize = 10;

/// No message or audit field shows even half this much of a name, so the rest needs no scan.
const MAX_SCANNED_BYTES: usize = 2100;

/// Whether a name looks like a token, or overlaps one of the call's `secrets`.
pub fn may_be_secret(name: &str, secrets: &[&str]) -> bool {
    let (name, _) = name.split_at(name.floor_char_boundary(MAX_SCANNED_BYTES));
    overlaps(name, secrets) || has_token_like_text(name)
}

/// Whether a name gives away one of the call's `secrets`, or a long part of one.
fn overlaps(name: &str, secrets: &[&str]) -> bool {
    let holds =
        |whole: &str, part: &str| part.len() >= SHORTEST_PARTIAL_MATCH && whole.contains(part);
    let gives_away = |secret: &str| name == secret || holds(name, secret) || holds(secret, name);
    secrets.iter().any(|secret| !secret.is_empty() && gives_away(secret))
}

/// Whether a request id holds one of the call's `secrets`. So much of one that it could be an
/// idempotency key counts too, since a key is often made by adding a word to the id.
pub fn holds_secret(id: &str, secrets: &[&str]) -> bool {
    let is_held = |secret: &&str| {
        id == *secret
            || (secret.len() >= SHORTEST_PARTIAL_MATCH && id.contains(secret))
            || (id.len() >= SHORTEST_IDEMPOTENCY_KEY && secret.contains(id))
    };
    secrets.iter().any(is_held)
}

/// Whether `name` shares a long run of bytes with a message that was not decoded, and so may give
/// away one of its secrets.
pub fn shares_text_with(name: &[u8], message: &[u8]) -> bool {
    if name.len() < SHORTEST_PARTIAL_MATCH {
        return false;
    }
    let length = name.len().min(SHORTEST_IDEMPOTENCY_KEY);
    let runs: FxHashSet<_> = name.windows(length).collect();
    message.windows(length).any(|run| runs.contains(run))
}

/// Returns `text` as a message shows a name: escaped and in backquotes, or redacted.
pub fn quote(text: &str, secrets: &[&str]) -> String {
    match may_be_secret(text, secrets) {
        true => REDACTED.into(),
        false => format!("`{}`", clip(&text.escape_debug().to_string(), MAX_QUOTED_BYTES)),
    }
}

/// Like `quote`, for a list. It names only the first few, and counts the rest.
pub fn quote_all(names: &[impl AsRef<str>], secrets: &[&str]) -> String {
    list(names, |name| quote(name.as_ref(), secrets))
}

pub fn list<T>(names: &[T], quote: impl Fn(&T) -> String) -> String {
    let shown = names.iter().take(MAX_QUOTED_NAMES).map(quote);
    let more = names.len().saturating_sub(MAX_QUOTED_NAMES);
    shown.chain((more > 0).then(|| format!("and {more} more"))).collect::<Vec<_>>().join(", ")
}

/// Whether `text` has a long random run of characters. Long names that are made of words, such as
/// URLs, URNs and CamelCase, have none, and neither has a UUID.
pub fn has_token_like_text(text: &str) -> bool {
    text.len() >= SHORTEST_TOKEN && text.split(|c| !is_base64url(c)).any(is_random)
}

pub fn is_base64url(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '-' || character == '_'
}

fn is_random(run: &str) -> bool {
    let parts = || run.split(['-', '_']).map(str::as_bytes);
    let is_mixed_case = |part: &&[u8]| {
        part.iter().any(u8::is_ascii_lowercase) && part.iter().any(u8::is_ascii_uppercase)
    };
    let is_long_code = |part: &[u8]| {
        part.len() >= SHORTEST_TOKEN_IN_ONE_CASE
            && !is_mixed_case(&part)
            && part.iter().any(u8::is_ascii_digit)
    };
    let strays = || parts().filter(is_mixed_case).map(count_stray_characters).sum::<usize>();
    run.len() >= SHORTEST_TOKEN
        && (strays() >= FEWEST_STRAY_CHARACTERS || parts().any(is_long_code))
}

/// Counts the characters that belong to no word. A word is one letter followed by lower-case
/// letters, and has a vowel.
fn count_stray_characters(text: &[u8]) -> usize {
    let pieces =
        text.chunk_by(|left, right| left.is_ascii_alphabetic() && right.is_ascii_lowercase());
    let is_vowel = |letter: &u8| b"aeiouy".contains(&letter.to_ascii_lowercase());
    pieces.filter(|piece| piece.len() < 2 || !piece.iter().any(is_vowel)).map(<[u8]>::len).sum()
}

#[cfg(test)]
mod tests {
    use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

    use super::*;
    use crate::crypto::sha256;

    #[test]
    fn random_tokens_are_redacted_alone_and_inside_other_text() {
        for hash in (0..2000).map(|number: u32| sha256(number.to_be_bytes())) {
            let token = BASE64_URL_SAFE_NO_PAD.encode(hash);
            let inside = [format!("Bearer {token}"), format!("billing_account_read_{token}")];
            for text in inside.into_iter().chain([token, hex::encode(hash)]) {
                assert!(may_be_secret(&text, &[]), "{text}");
            }
        }
    }

    #[test]
    fn real_names_stay_readable_however_long() {
        for text in [
            "https://api.example.com/auth/classroom.coursework.students.readonly",
            "urn:example:params:oauth:scope:payments:initiate:international",
            "billing_account_read_write_for_every_customer_in_the_region",
            "DeviceManagementManagedDevices.PrivilegedOperations.All",
            "readWriteAccessToS3BucketsInEuWest1",
            "internationalpaymentinitiationandconfirmationoffunds",
            "Tenant-550e8400-e29b-41d4-a716-446655440000",
            "550E8400E29B41D4A716446655440000",
            "auth0|5f7c8ec7c33c6c004bbafe82",
            "Xk3pQz9LmN2vB7cR5tY8wA1sD4fG",
        ] {
            assert!(!may_be_secret(text, &["the-token", ""]), "{text}");
        }
    }

    #[test]
    fn a_secret_of_the_call_is_redacted_whatever_its_form() {
        for text in ["the-plain-token", "Bearer the-plain-token", "plain-token", "x"] {
            assert_eq!(quote(text, &["the-plain-token", "x"]), REDACTED);
        }
        assert_eq!(quote("tax\n", &["the-plain-token", "x"]), "`tax\\n`");
    }

    #[test]
    fn it_takes_30_random_characters_in_a_row_or_40_in_one_case() {
        for (random, length) in [
            ("Xk3pQz9LmN2vB7cR5tY8wA1sD4fG6H", 30),
            ("Xk3pQz9LmN-vB7cR5tY8_A1sD4fG6H", 30),
            ("9f86d081884c7d659a2feaa0c55ad015a3bf4f1b", 40),
            ("9F86D081884C7D659A2FEAA0C55AD015A3BF4F1B", 40),
        ] {
            assert_eq!(random.len(), length);
            let (shorter, last) = random.split_at(length - 1);
            for prefix in ["", "user:"] {
                assert!(may_be_secret(&format!("{prefix}{random}"), &[]), "{random}");
                assert!(!may_be_secret(&format!("{prefix}{shorter}"), &[]), "{shorter}");
                assert!(!may_be_secret(&format!("{prefix}{shorter}.{last}"), &[]), "{shorter}");
            }
        }
    }

    #[test]
    fn an_overlap_of_eight_characters_with_any_secret_is_redacted() {
        for (name, secret, is_redacted) in [
            ("abcdefgh", "abcdefghij", true),
            ("abcdefg", "abcdefghij", false),
            ("abcdefghij", "abcdefgh", true),
            ("abcdefghij", "abcdefg", false),
        ] {
            assert_eq!(may_be_secret(name, &["other", secret]), is_redacted, "{name} {secret}");
        }
    }
}
