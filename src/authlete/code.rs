//! What Authlete's result codes say.

/// Whether a code has the form of `A135001`, and so needs no scrubbing.
pub fn is_authletes(code: &str) -> bool {
    matches!(code.as_bytes(), [b'A', digits @ ..] if digits.len() == 6 && digits.iter().all(u8::is_ascii_digit))
}

/// Every published success has 0 as its fourth digit.
pub fn is_failure(code: &str) -> bool {
    is_authletes(code) && (is_general(code) || code.get(4..5) != Some("0"))
}

/// "No such token" from update, delete and revoke.
pub fn is_no_such_token(code: &str) -> bool {
    matches!(code, "A134202" | "A161202" | "A313301")
}

/// Whether a code is known not to say that a token is gone.
pub fn is_about_something_else(code: &str) -> bool {
    let of_another_service = matches!(code, "A134203" | "A161203");
    let about_our_credential = matches!(code, "A457101" | "A458101");
    is_general(code) || of_another_service || about_our_credential
}

/// Whether a code could come from any API. One published 404 has the code `404`.
fn is_general(code: &str) -> bool {
    code.starts_with("A000") || code.starts_with("A001") || code == "404"
}
