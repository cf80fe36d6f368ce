//! Guesses how an identifier that matched no token was mis-pasted. A hint
//! never quotes it.

use crate::text::QUOTES;

pub fn for_identifier(identifier: &str) -> Option<&'static str> {
    let lower = identifier.to_ascii_lowercase();
    let starts =
        |prefixes: &[&str]| prefixes.iter().any(|prefix| lower.trim_start().starts_with(prefix));
    let is_quote = |character| QUOTES.contains(&character) || character == '`';
    let unpadded = identifier.trim_end_matches('=');
    Some(if starts(&["bearer ", "bearer\t", "bearer%20", "dpop ", "authorization:"]) {
        "it has a header's prefix, such as `Bearer`; send the token alone"
    } else if identifier.starts_with("eyJ") && matches!(identifier.matches('.').count(), 2 | 4) {
        "it looks like a whole JWT; send its `jti` claim"
    } else if starts(&["{\"", "access_token=", "refresh_token=", "token=", "http://", "https://"]) {
        "it looks like a whole response or URL; send the token alone"
    } else if identifier.starts_with(is_quote) || identifier.ends_with(is_quote) {
        "it has quotes around it; leave them out"
    } else if starts(&["$", "<", "{{"])
        || ["null", "none", "undefined", "nil"].contains(&lower.as_str())
    {
        "it looks like a placeholder that was not filled in"
    } else if identifier.ends_with("...") || identifier.ends_with('…') {
        "it looks cut short; copy all of it"
    } else if identifier.contains(char::is_whitespace) || identifier.contains("\\n") {
        "it has white space or a line end; trim it"
    } else if !identifier.bytes().all(|byte| byte.is_ascii_graphic()) {
        "it has a character outside printable ASCII, perhaps an invisible one"
    } else if identifier.ends_with([',', ';']) {
        "it ends in punctuation; leave that out"
    } else if identifier.as_bytes().array_windows().any(|[sign, high, low]| {
        *sign == b'%' && high.is_ascii_hexdigit() && low.is_ascii_hexdigit()
    }) {
        "it looks percent-encoded; decode it"
    } else if identifier.len() == 64 && identifier.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        "it looks like a hash in hex; a token's hash cannot be computed, so take it from List"
    } else if unpadded.len() == 43 && identifier.contains(['=', '+', '/']) {
        "it is base64 with padding, + or /; Authlete's values and hashes are base64url"
    } else {
        return None;
    })
}

#[cfg(test)]
mod tests {
    use super::for_identifier;

    const VALUE: &str = "Z5a40U6dWvw2gMoCOAFbZcM85q4HC0Z--0YKD9-Nf6Q";

    #[test]
    fn each_common_mistake_is_named() {
        let cases = [
            (format!("Bearer {VALUE}"), "prefix"),
            (format!("authorization: DPoP {VALUE}"), "prefix"),
            ("eyJhbGciOiJFUzI1NiJ9.eyJqdGkiOiJ4In0.c2ln".into(), "`jti`"),
            (format!("access_token={VALUE}&token_type=Bearer"), "whole response"),
            (format!("\"{VALUE}\""), "quotes"),
            ("$TOKEN".into(), "placeholder"),
            ("undefined".into(), "placeholder"),
            ("Z5a40U6d...".into(), "cut short"),
            (format!("{VALUE}\r\n"), "line end"),
            (format!(" {VALUE}"), "white space"),
            (format!("\u{feff}{VALUE}"), "invisible"),
            (format!("{VALUE},"), "punctuation"),
            (format!("{VALUE}%3D"), "percent-encoded"),
            ("ab".repeat(32), "hex"),
            (format!("{VALUE}="), "base64url"),
        ];
        for (identifier, mistake) in cases {
            assert!(
                for_identifier(&identifier).is_some_and(|hint| hint.contains(mistake)),
                "{identifier:?}"
            );
        }
    }

    #[test]
    fn an_ordinary_identifier_gets_no_hint() {
        for identifier in [VALUE, "sandbox-token", "bearerOfNews", "eyJust.one"] {
            assert_eq!(for_identifier(identifier), None);
        }
    }
}
