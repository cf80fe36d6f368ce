//! Hides a property's value where a caller has put it in a property key, as in `ssn=078-05-1120`.
//!
//! Hidden text gets no fingerprint, because a short value could be found from one by trying them all.

use std::collections::HashSet;

use super::{REDACTED, may_be_secret, quote};

/// The property values that a call knows of.
pub struct PropertyValues<'a>(HashSet<&'a str>);

impl<'a> PropertyValues<'a> {
    pub fn new(values: impl Iterator<Item = &'a str>) -> Self {
        Self(values.filter(|value| !value.is_empty()).collect())
    }

    /// Returns the start of `key` that holds no value, and what to show in place of the rest.
    pub fn split<'k>(&self, key: &'k str) -> (&'k str, &'static str) {
        let (name, rest) = match (key.split_once('='), key.split_once(':')) {
            // A colon is usual in a name, so what follows it is hidden only if it is a known value.
            (_, Some((name, value))) if !name.contains('=') && self.0.contains(value.trim()) => {
                (name, ":[redacted]")
            }
            // Base64 ends in `=`, with nothing after it.
            (Some((name, value)), _) if value.contains(|c| c != '=') => (name, "=[redacted]"),
            _ => (key, ""),
        };
        // A whole property that is passed as a key, as in JSON, has its value between quotes or commas.
        let mut parts = name.split(['"', '\'', ',']).map(str::trim).chain([key, name]);
        if parts.any(|part| self.0.contains(part)) { ("", REDACTED) } else { (name, rest) }
    }

    /// Like `redact::quote`, for a property key.
    pub fn quote(&self, key: &str, secrets: &[&str]) -> String {
        match self.split(key) {
            (name, rest) if rest == REDACTED || may_be_secret(name, secrets) => REDACTED.into(),
            (name, rest) => quote(&[name, rest].concat(), &[]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_after_an_equals_sign_or_a_whole_value_is_hidden() {
        let values = PropertyValues::new(["customer", "a=b", ""].into_iter());
        for (key, shown) in [
            ("ssn=078-05-1120", "`ssn=[redacted]`"),
            ("a=b=c:customer", "`a=[redacted]`"),
            ("type: customer", "`type:[redacted]`"),
            ("customer", REDACTED),
            ("customer=7", REDACTED),
            ("a=b", REDACTED),
            ("the-token=7", REDACTED),
            (r#"{"key":"type","value":"customer"}"#, REDACTED),
            ("{'type': 'customer'}", REDACTED),
            ("type, customer ", REDACTED),
            ("customer id", "`customer id`"),
            ("customer_id", "`customer_id`"),
            ("urn:type:customer", "`urn:type:customer`"),
            ("Y24==", "`Y24==`"),
        ] {
            assert_eq!(values.quote(key, &["the-token"]), shown);
        }
    }
}
