//! Classifies Authlete's result codes.

/// Whether a code has the form of `A135001`, and so needs no scrubbing.
pub fn is_authletes(code: &str) -> bool {
    matches!(code.as_bytes(), [b'A', digits @ ..] if digits.len() == 6 && digits.iter().all(u8::is_ascii_digit))
}

/// Whether a code reports a failure. Every published success code has 0 as its fourth digit.
pub fn is_failure(code: &str) -> bool {
    is_authletes(code) && (is_general(code) || code.get(4..5) != Some("0"))
}

/// Whether a code is the one for "no such token" from Authlete's update, delete or revoke API.
pub fn is_no_such_token(code: &str) -> bool {
    matches!(code, "A134202" | "A161202" | "A313301")
}

/// Whether a code says that the request named the wrong thing: a client that is unknown, deleted or
/// locked, or a token of another service. This server's own settings are not to blame for that.
pub fn is_callers_mistake(code: &str) -> bool {
    let about_a_client = matches!(
        code.strip_prefix("A0012").and_then(|number| number.parse().ok()),
        Some(12..=16 | 18..=22_u8)
    );
    about_a_client || matches!(code, "A134203" | "A161203")
}

/// Whether a code is known to mean something other than "no such token".
pub fn is_about_something_else(code: &str) -> bool {
    let about_our_credential = matches!(code, "A457101" | "A458101");
    is_general(code) || is_callers_mistake(code) || about_our_credential
}

/// Whether a code is a general error that any Authlete API can return. That includes `404`, which
/// is the result code of one published HTTP 404 reply.
fn is_general(code: &str) -> bool {
    code.starts_with("A000") || code.starts_with("A001") || code == "404"
}
