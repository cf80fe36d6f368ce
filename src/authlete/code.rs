//! What Authlete's result codes say.

/// Whether a code has the form of `A135001`, and so needs no scrubbing.
pub fn is_authletes(code: &str) -> bool {
    matches!(code.as_bytes(), [b'A', digits @ ..] if digits.len() == 6 && digits.iter().all(u8::is_ascii_digit))
}

/// Every published success has 0 as its fourth digit.
pub fn is_failure(code: &str) -> bool {
    is_authletes(code) && (is_general(code) || code.get(4..5) != Some("0"))
}

/// Whether a code could come from any API, and says nothing of a token.
fn is_general(code: &str) -> bool {
    code.starts_with("A000") || code.starts_with("A001")
}
