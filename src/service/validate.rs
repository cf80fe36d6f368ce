//! The checks that several methods share. A violation names the field and the
//! fix, and never repeats the value, which may be a secret in the wrong place.

use std::fmt::Display;

use authlete_grpc::v1::{AuthzDetails, Property};

use super::details;
use crate::{
    authlete::Object, call::Violations, redact::SHORTEST_IDEMPOTENCY_KEY, text::is_printable_ascii,
};

/// The last millisecond of the year 9999.
pub const LATEST_EXPIRY: i64 = 253_402_300_799_999;

/// A smaller timestamp is in seconds, and a larger one in milliseconds. This is in the year 5138 as
/// seconds, and in 1973 as milliseconds.
pub const EARLIEST_MILLIS: i64 = 100_000_000_000;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// Property keys that Authlete silently ignores.
const RESERVED_KEYS: [&str; 9] = [
    "access_token",
    "token_type",
    "expires_in",
    "refresh_token",
    "scope",
    "error",
    "error_description",
    "error_uri",
    "id_token",
];

impl Violations {
    pub fn names_a_token(&mut self, identifier: Option<&str>) {
        if identifier.is_none() {
            let fix = "no token is named; set access_token, access_token_hash, refresh_token, refresh_token_hash or token_id";
            self.add("access_token", fix);
        }
    }

    pub fn scopes(&mut self, field: &str, scopes: &[String]) {
        for (index, scope) in scopes.iter().enumerate() {
            if scope.is_empty() {
                self.add(format_args!("{field}[{index}]"), "is empty; leave it out");
            } else if has_space_or_control(scope) {
                let fix =
                    "has white space or a control character; give each scope as its own value";
                self.add(format_args!("{field}[{index}]"), fix);
            }
        }
    }

    pub fn properties(&mut self, field: &str, properties: &[Property]) {
        for (index, property) in properties.iter().enumerate() {
            let key = property.key();
            let field = format_args!("{field}[{index}].key");
            if key.is_empty() {
                self.add(field, "is empty; name the property");
            } else if RESERVED_KEYS.contains(&key) {
                let fix = "is reserved, and Authlete would ignore it; choose another key";
                self.add(field, format_args!("`{key}` {fix}"));
            }
        }
    }

    pub fn details(&mut self, details: Option<&AuthzDetails>) {
        for (index, element) in details.iter().flat_map(|details| &details.elements).enumerate() {
            let field = format_args!("authorization_details.elements[{index}]");
            if element.r#type().is_empty() {
                let fix = "is required; name the kind of authorization";
                self.add(format_args!("{field}.type"), fix);
            }
            self.json_object(format_args!("{field}.other_fields"), element.other_fields.as_deref());
            for (member, own_field) in details::overwritten_members(element) {
                let fix = format_args!(
                    "has `{member}`, which Authlete would overwrite; move it to the element's field `{own_field}`"
                );
                self.add(format_args!("{field}.other_fields"), fix);
            }
        }
    }

    pub fn json_object(&mut self, field: impl Display, text: Option<&str>) {
        if text.is_some_and(|text| Object::parse(text).is_none()) {
            self.add(field, r#"must be the text of a JSON object, such as {"name":"value"}"#);
        }
    }

    pub fn thumbprints(&mut self, certificate: Option<&str>, dpop_key: Option<&str>) {
        for (field, print) in
            [("certificate_thumbprint", certificate), ("dpop_key_thumbprint", dpop_key)]
        {
            if let Some(fault) = print.and_then(thumbprint_fault) {
                let fix = "send the SHA-256 as 43 base64url characters, with no padding";
                self.add(field, format_args!("{fault}; {fix}"));
            }
        }
    }

    pub fn idempotency_key(&mut self, key: &str) {
        let is_valid = (SHORTEST_IDEMPOTENCY_KEY..=128).contains(&key.len())
            && is_printable_ascii(key.as_bytes());
        if !key.is_empty() && !is_valid {
            let fix = format_args!(
                "must be {SHORTEST_IDEMPOTENCY_KEY} to 128 printable ASCII characters; use a random UUID"
            );
            self.add("idempotency_key", fix);
        }
    }

    /// Authlete may read a blank identifier as none, which would widen a
    /// request to more tokens than were meant.
    pub fn not_blank(&mut self, field: &str, value: Option<&str>) {
        if value.is_some_and(|value| value.chars().all(is_space_or_control)) {
            self.add(field, "is set but empty; give a value, or leave it unset");
        }
    }

    /// Checks a subject or a client. With white space around it, such as the line break from a
    /// file, it names nobody, and the call would look as if its owner had no tokens.
    pub fn owner_name(&mut self, field: &str, name: Option<&str>) {
        self.not_blank(field, name);
        let Some(name) = name else { return };
        let trimmed = name.trim_matches(|c| is_space_or_control(c) || c == BYTE_ORDER_MARK);
        if trimmed != name && !name.chars().all(is_space_or_control) {
            self.add(field, "starts or ends with white space or an invisible character; trim it");
        }
    }
}

pub fn has_space_or_control(text: &str) -> bool {
    text.contains(is_space_or_control)
}

fn is_space_or_control(character: char) -> bool {
    character.is_whitespace() || character.is_control()
}

fn thumbprint_fault(print: &str) -> Option<&'static str> {
    let made_of = |text: &str, extra: &str| {
        text.chars().all(|c| c.is_ascii_alphanumeric() || extra.contains(c))
    };
    if print.len() == 43 && made_of(print, "-_") {
        return None;
    }
    let digits = print.replace(':', "");
    let unpadded = print.trim_end_matches('=');
    Some(if digits.len() >= 40 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        "is hex"
    } else if unpadded.len() != 43 || !made_of(unpadded, "-_+/") {
        "is not a thumbprint"
    } else if unpadded.len() < print.len() {
        "is padded base64"
    } else {
        "is base64 with + or /"
    })
}
