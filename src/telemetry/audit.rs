//! The audit log, which records each call in one line.

use std::{collections::HashSet, sync::Arc, time::Duration};

use super::{
    line::Line,
    sink::{AUDIT_TARGET, Sink},
};
use crate::{
    crypto::sha256,
    method::Method,
    redact::{self, PropertyValues, REDACTED},
    text::clip,
};

/// The log target of the line that announces a write before it is sent. It differs from
/// `AUDIT_TARGET`, so that that has exactly one line for each call.
const SENDING: &str = "audit::sending";

/// The length at which a caller's text is truncated in an audit field, which keeps lines short. A list
/// of what a call may have changed is not truncated, or a caller could hide a name behind others.
const MAX_FIELD_BYTES: usize = 1024;

/// The first 48 bits of an identifier's SHA-256, in hex. That is enough to follow a token through
/// the log, but cannot be used to name the token in a request to Authlete.
#[derive(Clone)]
pub struct Fingerprint([u8; 12]);

impl Fingerprint {
    pub fn of(identifier: &str) -> Option<Self> {
        if identifier.is_empty() { None } else { Self::of_hash(&sha256(identifier)) }
    }

    pub fn of_hash(hash: &[u8; 32]) -> Option<Self> {
        let mut digits = [0; 12];
        hex::encode_to_slice(hash.first_chunk::<6>()?, &mut digits).ok()?;
        Some(Self(digits))
    }

    /// What the log shows in place of a name that is redacted.
    pub fn in_place_of_name(&self) -> String {
        [REDACTED, ":", self.as_ref()].concat()
    }
}

impl AsRef<str> for Fingerprint {
    fn as_ref(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// Names from a caller, such as scopes, in the form that is safe to log.
#[derive(Clone, Default)]
pub struct Names(String);

impl Names {
    /// Joins `names` with spaces, and truncates each. One that may be a token or one of the
    /// call's `secrets` is replaced by its fingerprint. Returns `None` if there are no names.
    pub fn of(names: impl IntoIterator<Item: AsRef<str>>, secrets: &[&str]) -> Option<Self> {
        Self::redacting(names, secrets, |name| (name, ""))
    }

    /// Like `of`, for property keys, which must not give away property `values` either.
    pub fn of_keys(
        keys: impl IntoIterator<Item: AsRef<str>>,
        secrets: &[&str],
        values: &PropertyValues,
    ) -> Option<Self> {
        Self::redacting(keys, secrets, |key| values.split(key))
    }

    /// `split` returns the start of a name that may be shown, and what to show in place of the rest.
    fn redacting(
        names: impl IntoIterator<Item: AsRef<str>>,
        secrets: &[&str],
        split: impl Fn(&str) -> (&str, &'static str),
    ) -> Option<Self> {
        let mut text = None::<String>;
        let mut seen = HashSet::new();
        for name in names {
            let name = name.as_ref();
            let is_first = text.is_none();
            let text = text.get_or_insert_with(|| String::with_capacity(64));
            // Repeats are left out of a long list, or their fingerprints could outgrow the log's buffer.
            if text.len() > MAX_FIELD_BYTES && !seen.insert(name.to_owned()) {
                continue;
            }
            text.extend((!is_first).then_some(' '));
            let (name, rest) = split(name);
            match redact::may_be_secret(name, secrets).then(|| Fingerprint::of(name)).flatten() {
                Some(fingerprint) => text.push_str(&fingerprint.in_place_of_name()),
                None => text.push_str(&clip(name, MAX_FIELD_BYTES)),
            }
            text.push_str(rest);
        }
        text.map(Self)
    }

    /// Truncates a long list, and loses only names that are among the `ignored`.
    fn truncate_ignored(&mut self, ignored: &Self) {
        if self.0.len() > MAX_FIELD_BYTES {
            // Each counts once, because an ignored scope could imitate the fingerprint of another.
            let mut ignored: HashSet<_> = ignored.0.split(' ').collect();
            let (last, first): (Vec<_>, Vec<_>) =
                self.0.split(' ').partition(|name| ignored.remove(name));
            let limit = MAX_FIELD_BYTES.max(first.iter().map(|name| name.len() + 1).sum());
            self.0 = clip(&[first, last].concat().join(" "), limit).into();
        }
    }
}

impl AsRef<str> for Names {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

/// The audit fields that are collected while a call runs.
#[derive(Clone, Default)]
pub struct Audit {
    pub caller: Option<Arc<str>>,
    pub caller_key: Option<Fingerprint>,
    pub token: Option<Fingerprint>,
    pub token_id: Option<Fingerprint>,
    pub new_token: Option<Fingerprint>,
    client: Option<Names>,
    subject: Option<Names>,
    pub changes: Option<Names>,
    pub scopes: Option<Names>,
    pub add_scopes: Option<Names>,
    pub remove_scopes: Option<Names>,
    pub properties: Option<Names>,
    pub set_properties: Option<Names>,
    pub remove_properties: Option<Names>,
    ignored_scopes: Option<Names>,
    /// In milliseconds since the epoch, as is the next.
    pub access_token_expires_at: Option<i64>,
    pub refresh_token_expires_at: Option<i64>,
    pub validate_only: bool,
    pub replayed: bool,
    /// How many tokens a Revoke has removed so far.
    pub count: Option<i32>,
}

/// The audit fields that are known only when a call ends.
pub struct Ending<'a> {
    pub method: Method,
    pub peer: &'a str,
    pub request_id: &'a str,
    pub trace_id: Option<String>,
    pub code: &'static str,
    pub reason: Option<&'static str>,
    pub detail: Option<&'a str>,
    pub result_code: Option<&'a str>,
    pub warnings: Option<String>,
    pub may_be_applied: bool,
    pub value_lost: bool,
    pub abandoned: bool,
    pub attempts: u32,
    pub time_queued: Duration,
    pub duration: Duration,
}

impl Audit {
    /// Notes whose tokens the request is about.
    pub fn note_owner(&mut self, client: Option<&str>, subject: Option<&str>, secrets: &[&str]) {
        self.client = Names::of(client, secrets);
        self.subject = Names::of(subject, secrets);
    }

    /// Notes the id in a reply, if it has one. It replaces the request's, which Authlete may not
    /// have gone by.
    pub fn learn_token_id(&mut self, token_id: &str) {
        if let Some(fingerprint) = Fingerprint::of(token_id) {
            self.token_id = Some(fingerprint);
        }
    }

    /// Notes the scopes that Authlete dropped. A long list of requested scopes need not show them.
    pub fn learn_ignored_scopes(&mut self, scopes: &[String], secrets: &[&str]) {
        let Some(mut ignored) = Names::of(scopes, secrets) else { return };
        for requested in [&mut self.scopes, &mut self.add_scopes].into_iter().flatten() {
            requested.truncate_ignored(&ignored);
        }
        ignored.0 = clip(&ignored.0, MAX_FIELD_BYTES).into();
        self.ignored_scopes = Some(ignored);
    }

    /// Logs a write that is unsafe to repeat before it is sent, so that the log shows it even if
    /// the process dies before the reply.
    pub fn write_sending(&self, method: Method, request_id: &str, log: &Sink) {
        let mut line = Line::new(log.format, "INFO", SENDING);
        line.message("about to send");
        line.text("caller", self.caller.as_ref());
        line.text("caller_key", self.caller_key.as_ref());
        line.text("method", Some(<&str>::from(method)));
        line.text("request_id", Some(request_id));
        line.text("token", self.token.as_ref());
        line.text("token_id", self.token_id.as_ref());
        line.text("client", self.client.as_ref());
        line.text("subject", self.subject.as_ref());
        line.text("changes", self.changes.as_ref());
        log.add_urgent(line);
    }

    /// Logs the call's audit line. It bypasses `tracing`, so that no filter can drop it.
    pub fn write(&self, ending: &Ending, log: &Sink) {
        let mut line = Line::new(log.format, "INFO", AUDIT_TARGET);
        line.message("call");
        line.text("caller", self.caller.as_ref());
        line.text("caller_key", self.caller_key.as_ref());
        line.text("peer", Some(ending.peer));
        line.text("method", Some(<&str>::from(ending.method)));
        line.text("request_id", Some(ending.request_id));
        line.text("trace_id", ending.trace_id.as_ref());
        line.text("token", self.token.as_ref());
        line.text("token_id", self.token_id.as_ref());
        line.text("new_token", self.new_token.as_ref());
        line.text("client", self.client.as_ref());
        line.text("subject", self.subject.as_ref());
        line.text("changes", self.changes.as_ref());
        let may_have_changed =
            ending.attempts > 0 && (ending.code == "OK" || ending.may_be_applied);
        let limit = if may_have_changed && log.has_room_for_long_lines() {
            usize::MAX
        } else {
            MAX_FIELD_BYTES
        };
        for (field, names) in [
            ("scopes", &self.scopes),
            ("add_scopes", &self.add_scopes),
            ("remove_scopes", &self.remove_scopes),
            ("properties", &self.properties),
            ("set_properties", &self.set_properties),
            ("remove_properties", &self.remove_properties),
        ] {
            line.text(field, names.as_ref().map(|names| clip(&names.0, limit)));
        }
        line.text("ignored_scopes", self.ignored_scopes.as_ref());
        line.value("access_token_expires_at", self.access_token_expires_at);
        line.value("refresh_token_expires_at", self.refresh_token_expires_at);
        line.value("validate_only", self.validate_only.then_some(true));
        line.value("replayed", self.replayed.then_some(true));
        line.value("count", self.count);
        line.text("code", Some(ending.code));
        line.text("reason", ending.reason);
        line.text("detail", ending.detail);
        line.text("result_code", ending.result_code);
        line.text("warnings", ending.warnings.as_ref());
        line.value("may_be_applied", ending.may_be_applied.then_some(true));
        line.value("value_lost", ending.value_lost.then_some(true));
        line.value("abandoned", ending.abandoned.then_some(true));
        line.value("attempts", Some(ending.attempts));
        let millis = |time: Duration| time.as_micros() as f64 / 1000.0;
        line.value(
            "queued_ms",
            Some(ending.time_queued).filter(|time| !time.is_zero()).map(millis),
        );
        line.value("duration_ms", Some(millis(ending.duration)));
        log.add(line);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// About 2 KiB of names, of which the last is `last`.
    fn long_list() -> Vec<String> {
        (0..400).map(|number| format!("x{number}")).chain(["last".to_owned()]).collect()
    }

    #[test]
    fn a_name_is_cut_after_1_kib() {
        let shown = |length: usize| Names::of(["s".repeat(length)], &[]).unwrap().0;
        assert_eq!([shown(1024), shown(1025)], ["s".repeat(1024), "s".repeat(1024) + "..."]);
    }

    #[test]
    fn all_six_lists_are_whole_only_if_the_call_may_have_changed_them() {
        let names = || Names::of(long_list(), &[]);
        let audit = Audit {
            scopes: names(),
            add_scopes: names(),
            remove_scopes: names(),
            properties: names(),
            set_properties: names(),
            remove_properties: names(),
            ..Audit::default()
        };
        for (attempts, code, may_be_applied, whole) in [
            (1, "OK", false, 6),
            (1, "UNKNOWN", true, 6),
            (1, "NOT_FOUND", false, 0),
            (0, "OK", false, 0),
        ] {
            let ending = Ending {
                method: Method::Update,
                peer: "",
                request_id: "",
                trace_id: None,
                code,
                reason: None,
                detail: None,
                result_code: None,
                warnings: None,
                may_be_applied,
                value_lost: false,
                abandoned: false,
                attempts,
                time_queued: Duration::ZERO,
                duration: Duration::ZERO,
            };
            let sink = Sink::default();
            audit.write(&ending, &sink);
            assert_eq!(sink.pending().matches(" last").count(), whole, "{attempts} {code}");
        }
    }

    #[test]
    fn a_long_list_of_ignored_scopes_is_cut() {
        let mut audit = Audit::default();
        audit.learn_ignored_scopes(&long_list(), &[]);
        assert_eq!(audit.ignored_scopes.unwrap().0.len(), 1024 + "...".len());
    }
}
