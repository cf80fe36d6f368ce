//! Why Redis failed, in words that are safe to log, and what to do about it.

use redis::{ErrorKind, RedisError};

use super::Address;
use crate::text::clip;

const MAX_TEXT_BYTES: usize = 200;

/// Text that shares this many bytes in a row with the password may be quoting it.
const SHARED_RUN: usize = 4;

const CHECK_URL: &str = "Check the host, the port and the scheme in AUTHLETE_GRPC_STORE_URL. A \
                         server that requires TLS needs rediss://, and any other redis://.";
const CHECK_LOGIN: &str = "Check the user and the password in AUTHLETE_GRPC_STORE_URL.";
pub(super) const CHECK_CLUSTER: &str = "Run CLUSTER INFO, and give every slot a working primary.";
const CHECK_ACL: &str = "Give the user the ACL line in docs/store.md.";

/// The known failures. Each has the phrases that identify it in an error from Redis 6.2, Redis 7,
/// Valkey or redis-rs, then the description to log, then the advice. The first match is used.
const KNOWN: &[(&[&str], &str, &str)] = &[
    (
        &["unknown command `AUTH", "unknown command 'AUTH", "without any password configured"],
        "the server takes no password",
        "Remove the password from AUTHLETE_GRPC_STORE_URL, or set one on the server.",
    ),
    (
        &["unknown command", "Unknown Redis command", "Unknown command"],
        "the server lacks a command that is needed",
        "Use Redis 6.2 or later, or Valkey, and rename no command of the ACL line in docs/store.md.",
    ),
    (&["WRONGPASS", "invalid username-password"], "WRONGPASS: the login is refused", CHECK_LOGIN),
    (&["NOAUTH"], "NOAUTH: the server requires a password", CHECK_LOGIN),
    (
        &["NOPERM", "no permissions", "ACL failure", "user executing the script"],
        "NOPERM: the user's ACL denies a command or a Redis key",
        CHECK_ACL,
    ),
    (
        &["READONLY"],
        "READONLY: the server is a read-only replica",
        "Name the primary in AUTHLETE_GRPC_STORE_URL, or its sentinels with redis+sentinel://.",
    ),
    (
        &["when used memory >"],
        "OOM: the server is full",
        "Raise its maxmemory, or shorten --idempotency-window.",
    ),
    (&["CLUSTERDOWN"], "CLUSTERDOWN: the cluster does not serve this Redis key", CHECK_CLUSTER),
    (
        &["refused to switch database"],
        "the server has no such database",
        "Remove the database's number from AUTHLETE_GRPC_STORE_URL, or correct it.",
    ),
    (
        &["not found in sentinel"],
        "the sentinels know no working primary of that name",
        "Compare the name in AUTHLETE_GRPC_STORE_URL with what SENTINEL MASTERS lists.",
    ),
    (
        &["does not point to a sentinel"],
        "the server is not a sentinel",
        "List the sentinels' ports in AUTHLETE_GRPC_STORE_URL, or start it with redis://.",
    ),
    (
        &["UnknownIssuer"],
        "the server's certificate is signed by an unknown CA",
        "Give that CA's certificate in --store-ca.",
    ),
    (
        &["not valid for name"],
        "the server's certificate does not name its host",
        "Use a name that the certificate has. Sentinels and cluster nodes must announce such names.",
    ),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Cause {
    pub text: String,
    /// What `check` tells the operator to do.
    pub advice: &'static str,
}

impl Cause {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), advice: CHECK_URL }
    }

    /// Describes `error`. Its own text is used only as a last resort, because Redis quotes the
    /// arguments of an unknown command, and one of them can be the password.
    pub(super) fn of(error: &RedisError, address: &Address) -> Self {
        let text = error.to_string();
        let says = |word: &&str| text.contains(word) || error.code() == Some(word);
        let known = KNOWN.iter().find(|(words, ..)| words.iter().any(says));
        if let Some((_, text, advice)) = known {
            return Self { text: (*text).into(), advice };
        }
        if error.kind() == ErrorKind::AuthenticationFailed {
            return Self { text: "the login is refused".into(), advice: CHECK_LOGIN };
        }
        let may_quote = address.login.password().is_some_and(|password| overlaps(&text, password));
        match (may_quote, error.is_io_error()) {
            (false, _) => Self::new(clip(&text, MAX_TEXT_BYTES)),
            (true, true) => Self::new("the connection failed"),
            (true, false) => Self::new("the server's error is withheld: it may quote the password"),
        }
    }
}

/// Whether `text` may quote part of `password`. The comparison ignores case, double quotes,
/// backslashes and white space, because servers change those when they quote.
fn overlaps(text: &str, password: &str) -> bool {
    let [text, password] = [text, password].map(|text| {
        let kept =
            text.bytes().filter(|byte| !byte.is_ascii_whitespace() && !b"\"\\".contains(byte));
        kept.map(|byte| byte.to_ascii_lowercase()).collect::<Vec<_>>()
    });
    let run = SHARED_RUN.min(password.len()).max(1);
    text.windows(run).any(|part| password.windows(run).any(|secret| secret == part))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(reply: &str, password: &str) -> String {
        let address = Address::parse(&format!("redis://:{password}@cache"), &[]).unwrap();
        let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
        Cause::of(&value.extract_error().unwrap_err(), &address).text
    }

    #[test]
    fn a_password_is_not_repeated_whole_in_part_or_changed() {
        let cases = [
            ("ERR unknown command 'AUTH', with args beginning with: 'MARKER'", "MARKER"),
            ("ERR the proxy refuses MARK...", "MARKER-and-more"),
            ("ERR the proxy refuses marker", "MARKER"),
            ("ERR the proxy refuses 'MA RK'", "MA%0ARK"),
            ("MAR is refused", "MAR"),
        ];
        for (reply, password) in cases {
            let text = described(reply, password).to_uppercase();
            assert!(!text.contains("MAR") && !text.contains("MA RK"), "{text}");
        }
    }

    #[test]
    fn an_unknown_error_keeps_its_words() {
        assert!(described("ERR max number of clients reached", "s3cr3t").contains("max number"));
    }
}
