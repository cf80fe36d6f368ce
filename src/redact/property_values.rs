//! Finds property values inside other text, such as a property key that was written as `key=value`.
//!
//! A request can have thousands of keys and values, so the values are sorted and searched.

use super::SHORTEST_PARTIAL_MATCH;

pub struct PropertyValues<'a> {
    /// The values that are recognised only whole, sorted.
    short: Vec<&'a str>,
    /// The others, sorted. One that starts with another is left out, since that other is found too.
    long: Vec<&'a [u8]>,
    has_stored: bool,
}

impl<'a> PropertyValues<'a> {
    /// The values in a request.
    pub fn new(values: impl Iterator<Item = &'a str>) -> Self {
        let mut short = Vec::new();
        let mut long = Vec::new();
        for value in values.filter(|value| !value.is_empty()) {
            match value.len() < SHORTEST_PARTIAL_MATCH {
                true => short.push(value),
                false => long.push(value.as_bytes()),
            }
        }
        short.sort_unstable();
        long.sort_unstable();
        long.dedup_by(|later, earlier| later.starts_with(earlier));
        Self { short, long, has_stored: false }
    }

    /// The values in a request, together with all that its token has.
    pub fn with_stored(values: impl Iterator<Item = &'a str>) -> Self {
        Self { has_stored: true, ..Self::new(values) }
    }

    /// Whether `text` is one of the values, has one after `=` or `:`, or has a long one anywhere.
    pub fn are_in(&self, text: &str) -> bool {
        let is_short = |part: &str| self.short.binary_search(&part).is_ok();
        let starts_with_long = |rest: &[u8]| {
            let not_after = self.long.partition_point(|value| *value <= rest);
            let nearest = not_after.checked_sub(1).and_then(|index| self.long.get(index));
            nearest.is_some_and(|value| rest.starts_with(value))
        };
        is_short(text)
            || text.split_once(['=', ':']).is_some_and(|(_, value)| is_short(value))
            || (0..text.len()).filter_map(|at| text.as_bytes().get(at..)).any(starts_with_long)
    }

    /// Like `are_in`, for a property key. Until the token's own values are known, whatever follows
    /// `=` in a key may be one of them.
    pub fn may_be_in_key(&self, key: &str) -> bool {
        // Base64 ends in `=`, with nothing after it.
        let has_value = key.trim_end_matches('=').contains('=');
        (has_value && !self.has_stored) || self.are_in(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_eight_bytes_is_found_anywhere_and_a_shorter_one_only_whole() {
        let values = ["1234567", "abcdefgh", "abcdefgh-a", "mnopqrst", "é", ""];
        let values = PropertyValues::new(values.into_iter());
        for text in ["1234567", "pin=1234567", "pin:é", "x-abcdefgh-z", "é mnopqrst"] {
            assert!(values.are_in(text), "{text}");
        }
        for text in ["x1234567", "abcdefg", "mnopqrs-t", "pin=", ""] {
            assert!(!values.are_in(text), "{text}");
        }
    }

    #[test]
    fn a_key_with_an_equals_sign_is_cleared_only_by_the_tokens_own_values() {
        let requested = PropertyValues::new(["other"].into_iter());
        let stored = PropertyValues::with_stored(["other"].into_iter());
        for (key, expected) in [
            ("cn=admin", [true, false]),
            ("cn=other", [true, true]),
            ("urn:cn:admin", [false, false]),
            ("Y24==", [false, false]),
        ] {
            assert_eq!(
                [&requested, &stored].map(|values| values.may_be_in_key(key)),
                expected,
                "{key}"
            );
        }
    }
}
