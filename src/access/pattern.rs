//! The patterns with which a policy lists scopes and property keys.

/// A whole name, or the start of a name if the pattern ends in `*`.
pub struct Pattern {
    text: String,
    is_prefix: bool,
}

impl Pattern {
    /// In a scope's pattern, `\*` is an asterisk. That is unambiguous, because RFC 6749 allows no
    /// backslash in a scope.
    pub fn of_scope(written: &str) -> Option<Self> {
        let stem = written.strip_suffix('*').filter(|stem| !stem.ends_with('\\'));
        let parts: Vec<_> = stem.unwrap_or(written).split(r"\*").collect();
        let is_plain = |part: &&str| !part.contains(|c: char| c == '*' || c.is_whitespace());
        (!written.is_empty() && parts.iter().all(is_plain))
            .then(|| Self { text: parts.join("*"), is_prefix: stem.is_some() })
    }

    pub fn of_property_key(written: &str) -> Option<Self> {
        let stem = written.strip_suffix('*');
        let text = stem.unwrap_or(written);
        (!written.is_empty() && !text.contains('*'))
            .then(|| Self { text: text.into(), is_prefix: stem.is_some() })
    }

    pub fn matches(&self, name: &str) -> bool {
        if self.is_prefix { name.starts_with(&self.text) } else { name == self.text }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bare_final_asterisk_is_a_wildcard() {
        for (pattern, matched, unmatched) in [
            ("read", "read", "reader"),
            ("billing:*", "billing:read", "billing"),
            (r"patient/\*.read", "patient/*.read", "patient/*.write"),
            (r"patient/\*.read", "patient/*.read", "patient/Observation.read"),
            (r"patient/\*.*", "patient/*.write", "patient/Observation.write"),
            (r"all\*", "all*", "all-of-it"),
            (r"all\**", "all*more", "all-of-it"),
        ] {
            let parsed = Pattern::of_scope(pattern).unwrap();
            assert!(parsed.matches(matched) && !parsed.matches(unmatched), "{pattern}");
        }
        for invalid in ["", "a*b", "**", "a b", r"a\**b"] {
            assert!(Pattern::of_scope(invalid).is_none(), "{invalid}");
        }
    }

    #[test]
    fn a_backslash_in_a_property_key_escapes_nothing() {
        assert!(Pattern::of_property_key(r"corp\*").unwrap().matches(r"corp\plan"));
    }
}
