//! The policy file.

use std::{
    collections::{HashMap, HashSet},
    num::NonZeroUsize,
    sync::Arc,
};

use rustc_hash::FxHashMap;
use serde::{
    Deserialize, Deserializer,
    de::{self, SeqAccess, Unexpected, Visitor},
};
use toml::Spanned;

use super::{
    changes::Change,
    limits::{Limits, parse_rate},
    pattern::Pattern,
    rules::CallerRules,
};
use crate::{
    clock::{DurationMistake, parse_duration},
    method::Method,
    toml_file::{self, FileMistakes},
};

#[derive(Default)]
pub struct Policy {
    /// The start of the SHA-256 of its file, as `sha256sum` prints it.
    pub file_hash: String,
    callers: Vec<Arc<CallerRules>>,
    /// Whether the file has only comments, as it does once its last entry is commented out.
    has_only_comments: bool,
    pub(super) keys: FxHashMap<[u8; 32], Arc<CallerRules>>,
    pub(super) certificates: HashMap<String, Arc<CallerRules>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyFile {
    caller: Option<Vec<Spanned<CallerEntry>>>,
}

#[serde_with::apply(Vec => #[serde(default)])]
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallerEntry {
    /// An entry that nothing identifies may lack this too.
    name: Option<Spanned<String>>,
    #[serde(deserialize_with = "identities")]
    key_sha256: Vec<Spanned<String>>,
    #[serde(deserialize_with = "identities")]
    certificate: Vec<Spanned<String>>,
    methods: Vec<Method>,
    changes: Vec<Change>,
    scopes: Vec<Spanned<String>>,
    properties: Vec<Spanned<String>>,
    max_lifetime: Option<Spanned<String>>,
    max_rate: Option<Spanned<String>>,
    max_in_flight: Option<NonZeroUsize>,
}

/// Reads a list of hashes or certificate names. An operator who blanks one, or comments it out
/// inside its quotes, means the same as one who removes it. So does one who writes `""` for the list.
fn identities<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<Spanned<String>>, D::Error> {
    struct Identities;

    impl<'de> Visitor<'de> for Identities {
        type Value = Vec<Spanned<String>>;

        fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
            formatter.write_str("a sequence")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
            is_struck_out(text)
                .then(Vec::new)
                .ok_or_else(|| E::invalid_type(Unexpected::Str(text), &self))
        }

        fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
            let mut all = Self::Value::deserialize(de::value::SeqAccessDeserializer::new(items))?;
            all.retain(|item| !is_struck_out(item.get_ref()));
            Ok(all)
        }
    }

    list.deserialize_any(Identities)
}

/// Whether an operator has blanked a hash or a certificate name, or commented it out.
pub fn is_struck_out(text: &str) -> bool {
    text.trim().is_empty() || text.trim().starts_with('#')
}

impl Policy {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (file, mut mistakes) = toml_file::parse::<PolicyFile>(text)?;
        // An empty file is more likely a failed deployment than a wish to deny everyone.
        if text.trim().is_empty() {
            return Err(
                "it has no [[caller]]; add one, or write `caller = []` to deny everyone".into()
            );
        }
        let mut policy = Self { has_only_comments: file.caller.is_none(), ..Self::default() };
        let mut names = HashSet::new();
        for entry in file.caller.into_iter().flatten() {
            policy.add(entry, &mut names, &mut mistakes);
        }
        mistakes.finish(policy)
    }

    /// `names` has the names of the earlier entries.
    fn add(
        &mut self,
        entry: Spanned<CallerEntry>,
        names: &mut HashSet<String>,
        mistakes: &mut FileMistakes,
    ) {
        let start = entry.span();
        let entry = entry.into_inner();
        let is_identified = !entry.key_sha256.is_empty() || !entry.certificate.is_empty();

        let mut require =
            |holds, value: &Spanned<String>, mistake| mistakes.require(holds, value, mistake);
        let written_name = entry.name.unwrap_or_else(|| Spanned::new(start, String::new()));
        let name = written_name.get_ref();
        if name.trim().is_empty() {
            let mistake = "the name is empty or missing; give the caller a `name`";
            require(!is_identified, &written_name, mistake);
        } else {
            let unique = names.insert(name.clone());
            require(unique, &written_name, "another caller has this name; rename or merge them");
        }
        let mut patterns = |written: &[Spanned<String>], parse: fn(&str) -> _, mistake| {
            let parsed = written.iter().filter_map(|text| {
                let pattern: Option<Pattern> = parse(text.get_ref());
                require(pattern.is_some(), text, mistake);
                pattern
            });
            parsed.collect()
        };
        let mistake = r"write one scope per string, with `*` only at its end; for a literal asterisk, write `\*` in single quotes, as in 'patient/\*.read'";
        let scopes = patterns(&entry.scopes, Pattern::of_scope, mistake);
        let mistake = "write one property key per string, with `*` only at its end";
        let properties = patterns(&entry.properties, Pattern::of_property_key, mistake);
        let max_lifetime = entry.max_lifetime.and_then(|text| {
            let lifetime = parse_duration(text.get_ref());
            let mistake = match lifetime {
                Err(DurationMistake::Ambiguous) => {
                    "`max_lifetime` has the unit `M`, which could be minutes or months; write it as \"15m\" or \"15months\""
                }
                _ => "`max_lifetime` must be a positive duration, such as \"24h\"",
            };
            require(lifetime.is_ok(), &text, mistake);
            lifetime.ok()
        });

        let max_rate = entry.max_rate.and_then(|text| {
            let quota = parse_rate(text.get_ref());
            require(quota.is_some(), &text, "`max_rate` must be 1 to 1000000 calls a second or a minute, such as \"50/s\" or \"600/m\"");
            quota
        });

        let rules = Arc::new(CallerRules {
            name: name.as_str().into(),
            is_identified,
            limits: Limits { max_rate, max_in_flight: entry.max_in_flight.map(NonZeroUsize::get) },
            methods: entry.methods,
            changes: entry.changes,
            scopes,
            properties,
            max_lifetime,
        });
        let is_own = |holder: Option<Arc<CallerRules>>| {
            holder.is_none_or(|holder| Arc::ptr_eq(&holder, &rules))
        };
        for key in &entry.key_sha256 {
            let mut hash = [0; 32];
            let is_hash = hex::decode_to_slice(key.get_ref(), &mut hash).is_ok();
            let mistake = "`key_sha256` takes a key's SHA-256 as 64 hex digits, not the key; `keygen` prints one";
            require(is_hash, key, mistake);
            let own = !is_hash || is_own(self.keys.insert(hash, Arc::clone(&rules)));
            require(own, key, "another caller has this key; give each its own");
        }
        for certificate in &entry.certificate {
            // URIs are case-sensitive, but DNS names are not.
            let name = certificate.get_ref();
            let name = if name.contains(':') { name.clone() } else { name.to_ascii_lowercase() };
            let valid = !name.is_empty() && !name.contains(|c: char| c == '*' || c.is_whitespace());
            let mistake = "`certificate` takes a whole URI or DNS name, with no wildcard";
            require(valid, certificate, mistake);
            let own = is_own(self.certificates.insert(name, Arc::clone(&rules)));
            let mistake = "another caller has this certificate name; give each its own";
            require(own, certificate, mistake);
        }
        self.callers.push(rules);
    }

    /// The names of the callers that can make calls.
    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.callers.iter().filter(|caller| caller.is_identified).map(|caller| &caller.name)
    }

    /// Warns where a valid policy looks unintended, or conflicts with the other settings. These are
    /// only warnings, because an error would block a reload that removes a leaked caller key.
    pub fn review(&self, enabled: &[Method], has_tls: bool, verifies_certificates: bool) {
        if self.has_only_comments {
            tracing::warn!("the policy has only comments, so it denies everyone");
        }
        for rules in &self.callers {
            let caller = &*rules.name;
            if !rules.is_identified {
                tracing::warn!(
                    caller,
                    "nothing identifies this caller, so nobody has its rights; add `key_sha256` or `certificate`, or remove the entry"
                );
                continue;
            }
            for method in rules.methods.iter().filter(|method| !enabled.contains(method)) {
                tracing::warn!(
                    caller,
                    "the policy lists {method}, which is off; add it to --methods, or take it out"
                );
            }
            for warning in rules.warnings() {
                tracing::warn!(caller, "{warning}");
            }
        }
        if !self.keys.is_empty() && !has_tls {
            tracing::warn!(
                "callers' keys will travel without TLS; give --tls-cert and --tls-key, unless a mesh encrypts them"
            );
        }
        if !self.certificates.is_empty() && !verifies_certificates {
            tracing::warn!(
                "the policy names certificates, but none can be verified; give --tls-client-ca"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_has_its_line_and_no_value() {
        let key = format!("key_sha256 = ['{}']", "ab".repeat(32));
        let first = format!("[[caller]]\nname = 'first'\n{key}\ncertificate = ['a.test']\n");
        let entry = |rest: &str| format!("{first}[[caller]]\nname = 'second'\n{rest}");
        let with_certificate = |rule: &str| entry(&format!("certificate = ['b.test']\n{rule}"));
        let pasted = "MARKER-x7Qm2Zp9Lk4Vb8Nc1Ht6Wd3Rj5Yg0Fs2Ua9E";
        let cases = [
            (
                with_certificate(&format!("methods = ['{pasted}']")),
                "variant `[redacted]`, expected",
            ),
            (with_certificate(&format!("{pasted} = 1")), "line 8: unknown field `[redacted]`"),
            (with_certificate("max_liftime = '1h'"), "line 8: unknown field `max_liftime`"),
            (with_certificate("methods = ['Read']"), "line 8: unknown variant `Read`"),
            (with_certificate("changes = ['all']"), "line 8: unknown variant `all`"),
            (with_certificate("max_lifetime = '24'"), "line 8: `max_lifetime` must be"),
            (with_certificate("scopes = ['a*b']"), "line 8: write one scope per string"),
            (
                with_certificate("properties = ['*.plan']"),
                "line 8: write one property key per string",
            ),
            (with_certificate("max_rate = '50'"), "line 8: `max_rate` must be"),
            (with_certificate("max_in_flight = 0"), "line 8: invalid value"),
            (with_certificate("scopes = ['a"), "line 8:"),
            (with_certificate("max_lifetime = '0s'"), "line 8: `max_lifetime` must be"),
            (with_certificate("scopes = ['a b']"), "line 8: write one scope per string"),
            (first.replace("'first'", "' '"), "line 2: the name is empty"),
            (first.replace("name = 'first'", ""), "line 1: the name is empty or missing"),
            (entry("key_sha256 = ['MARKER']"), "line 7: `key_sha256` takes a key's SHA-256"),
            (entry("key_sha256 = 'MARKER'"), "line 7: invalid type: a string"),
            (entry(&key), "line 7: another caller has this key"),
            (entry("certificate = ['A.test']"), "line 7: another caller has this certificate"),
            (entry("certificate = ['*.test']"), "line 7: `certificate` takes a whole"),
            (first.repeat(2), "line 6: another caller has this name"),
            ("default = 'allow'".into(), "line 1: unknown field `default`"),
            (String::new(), "no [[caller]]"),
            (" \r\n\n".into(), "no [[caller]]"),
        ];
        for (policy, mistake) in cases {
            let refusal = Policy::parse(&policy).err().unwrap();
            assert!(refusal.contains(mistake) && !refusal.contains("MARKER"), "{refusal}");
        }
    }

    #[test]
    fn ten_mistakes_are_listed_and_the_rest_are_counted() {
        for (mistakes, end) in
            [(10, "merge them"), (11, "; and 1 more"), (20_000, "; and 19990 more")]
        {
            let refusal =
                Policy::parse(&"[[caller]]\nname = 'a'\n".repeat(mistakes + 1)).err().unwrap();
            assert!(refusal.ends_with(end) && refusal.matches("line ").count() == 10, "{refusal}");
        }
    }

    #[test]
    fn a_kind_of_change_is_pointed_out_unless_one_of_the_methods_makes_it() {
        for (kinds, usable_with) in [
            ("edit_scopes edit_properties rotate", "Update"),
            ("token_value jwt_claims resources authentication client_identity", "Create"),
            ("scopes properties expiry persistent binding", "Update Create"),
            ("authorization_details external_attachment", "Update Create"),
        ] {
            for kind in kinds.split(' ') {
                for method in ["Update", "Create", "Get"] {
                    let text = format!(
                        "[[caller]]\nname = 'a'\ncertificate = ['a.test']\nmethods = ['{method}']\nchanges = ['{kind}']"
                    );
                    let warnings = Policy::parse(&text).unwrap().callers[0].warnings().concat();
                    let is_usable = !warnings.contains("no method in `methods`");
                    assert_eq!(is_usable, usable_with.contains(method), "{kind} {method}");
                }
            }
        }
    }
}
