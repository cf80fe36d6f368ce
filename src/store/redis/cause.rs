//! Why Redis failed, in words that are safe to log, and what to do about it.

use redis::{ErrorKind, RedisConnectionInfo, RedisError};

use crate::text::clip;

const MAX_TEXT_BYTES: usize = 200;

/// Text that shares this many bytes in a row with the password may be quoting it.
const SHARED_RUN: usize = 4;

const CHECK_URL: &str = "Check the host, the port and the scheme in AUTHLETE_GRPC_STORE_URL. A \
                         server that requires TLS needs rediss://, and any other redis://.";
const CHECK_LOGIN: &str = "Check the user and the password in AUTHLETE_GRPC_STORE_URL.";
const CHECK_CLUSTER: &str = "Run CLUSTER INFO, and give every slot a working primary.";
const CHECK_ACL: &str = "Give the user the ACL line in docs/store.md.";
const CHECK_SENTINEL_LOGIN: &str = "Check the password in AUTHLETE_GRPC_STORE_URL. If the sentinels \
                                    have their own, give it in AUTHLETE_GRPC_SENTINEL_PASSWORD.";
const RAISE_MAXCLIENTS: &str = "Raise its maxclients.";
const NAME_PRIMARY: &str =
    "Name the primary in AUTHLETE_GRPC_STORE_URL, or its sentinels with redis+sentinel://.";

/// What rustls says of a certificate that is valid, but for another host.
pub const WRONG_NAME: &str = "not valid for name";

/// A known failure: the phrases that identify it in an error from Redis 6.2, Redis 7, Valkey or
/// redis-rs, then the description to log, then the advice.
type Known = (&'static [&'static str], &'static str, &'static str);

/// The first match is used.
const KNOWN: &[Known] = &[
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
    (&["READONLY"], "READONLY: the server is a read-only replica", NAME_PRIMARY),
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
        &["TRYAGAIN", "ASK", "MOVED"],
        "a hash slot is moving between nodes, or the node is no longer its primary",
        "Let the migration or the failover end, or repair it with `redis-cli --cluster fix`.",
    ),
    (
        &["LOADING"],
        "LOADING: the server is loading its data into memory",
        "Wait until it has finished.",
    ),
    (
        &["MASTERDOWN"],
        "MASTERDOWN: the server is a replica that has lost its primary",
        NAME_PRIMARY,
    ),
    (
        &["busy running a script"],
        "BUSY: the server is running a slow script",
        "Wait for the script, or end it with SCRIPT KILL.",
    ),
    (
        &["MISCONF"],
        "MISCONF: the server refuses writes, because it cannot save to disk",
        "Free its disk, or fix the permissions of its directory.",
    ),
    (
        &["NOREPLICAS"],
        "NOREPLICAS: the server has too few replicas to take writes",
        "Bring its replicas back, or lower its min-replicas-to-write.",
    ),
    (&["max number of clients"], "the server has its max number of clients", RAISE_MAXCLIENTS),
    (
        &["protected mode"],
        "DENIED: the server is in protected mode",
        "Give it a password, and put that in AUTHLETE_GRPC_STORE_URL.",
    ),
    (
        &["CertificateRequired"],
        "the server wants a client certificate",
        "This service sends none to Redis, so set `tls-auth-clients no` or `optional` there.",
    ),
    (
        &["UnknownIssuer"],
        "the server's certificate is signed by an unknown CA",
        "Give that CA's certificate in --store-ca.",
    ),
    (
        &[WRONG_NAME],
        "the server's certificate does not name its host",
        "Put a name that the certificate has in AUTHLETE_GRPC_STORE_URL. Sentinels must announce such \
         a name for the primary.",
    ),
    (
        &["invalid peer certificate"],
        "the server's certificate is expired or invalid",
        "Issue it again.",
    ),
];

/// The failures that mean something else when they come from a sentinel.
const KNOWN_OF_SENTINELS: &[Known] = &[
    (
        &["unknown command `SENTINEL", "unknown command 'SENTINEL"],
        "the server is not a sentinel",
        "List the sentinels' ports in AUTHLETE_GRPC_STORE_URL, or start it with redis://.",
    ),
    (
        &["No such master"],
        "the sentinels know no primary of that name",
        "Compare the name in AUTHLETE_GRPC_STORE_URL with what SENTINEL MASTERS lists.",
    ),
    (
        &["NOPERM", "no permissions"],
        "NOPERM: a sentinel's ACL denies the commands that name the primary",
        "Give the user +sentinel|master and +sentinel|get-master-addr-by-name on the sentinels, as \
         their ACL line in docs/store.md does.",
    ),
    (
        &["WRONGPASS", "invalid username-password", "authentication failed"],
        "WRONGPASS: a sentinel refuses the login",
        CHECK_SENTINEL_LOGIN,
    ),
    (&["NOAUTH"], "NOAUTH: a sentinel requires a password", CHECK_SENTINEL_LOGIN),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Cause {
    pub text: String,
    /// What `check` tells the operator to do.
    pub advice: &'static str,
}

impl Cause {
    pub fn new(text: impl Into<String>) -> Self {
        Self::with_advice(text, "The server was reached, so look at its log and its load.")
    }

    pub(super) fn with_advice(text: impl Into<String>, advice: &'static str) -> Self {
        Self { text: text.into(), advice }
    }

    pub(super) fn replica() -> Self {
        Self::with_advice("the server is a replica, though it takes writes", NAME_PRIMARY)
    }

    pub(super) fn unserved_slots() -> Self {
        Self::with_advice("some hash slots of the cluster have no primary", CHECK_CLUSTER)
    }

    /// Describes the `error` of a command. Its own text is used only as a last resort, because Redis
    /// quotes the arguments of an unknown command, and one of them can be the password in `login`.
    pub(super) fn of(error: &RedisError, login: &RedisConnectionInfo) -> Self {
        if let Some(known) = Self::look_up(KNOWN, error) {
            return known;
        }
        if error.kind() == ErrorKind::AuthenticationFailed {
            return Self { text: "the login is refused".into(), advice: CHECK_LOGIN };
        }
        let text = error.to_string();
        let may_quote = login.password().is_some_and(|password| overlaps(&text, password));
        match (may_quote, error.is_io_error()) {
            (false, _) => Self::new(clip(&text, MAX_TEXT_BYTES)),
            (true, true) => Self::new("the connection failed"),
            (true, false) => Self::new("the server's error is withheld: it may quote the password"),
        }
    }

    /// Describes a failure to connect. Unless Redis itself answered, the URL may be wrong.
    pub(super) fn of_connecting(error: &RedisError, login: &RedisConnectionInfo) -> Self {
        let cause = Self::of(error, login);
        let has_answered = !(error.is_io_error() || error.kind() == ErrorKind::Parse);
        match has_answered || Self::look_up(KNOWN, error).is_some() {
            true => cause,
            false => Self { advice: CHECK_URL, ..cause },
        }
    }

    pub(super) fn of_sentinel(error: &RedisError, login: &RedisConnectionInfo) -> Self {
        Self::look_up(KNOWN_OF_SENTINELS, error)
            .unwrap_or_else(|| Self::of_connecting(error, login))
    }

    pub(super) fn is_unreachable(&self) -> bool {
        self.advice == CHECK_URL
    }

    /// Whether Redis refuses only new connections, so that other servers may still be using it.
    pub(super) fn spares_others(&self) -> bool {
        [CHECK_LOGIN, CHECK_SENTINEL_LOGIN, RAISE_MAXCLIENTS].contains(&self.advice)
    }

    fn look_up(table: &[Known], error: &RedisError) -> Option<Self> {
        let text = error.to_string();
        // A short code such as ASK could be a part of any text.
        let says =
            |word: &&str| error.code() == Some(word) || (word.len() > 5 && text.contains(word));
        let (_, text, advice) = table.iter().find(|(words, ..)| words.iter().any(says))?;
        Some(Self { text: (*text).into(), advice })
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
    use crate::store::Address;

    fn described(reply: &str, password: &str) -> String {
        let address = Address::parse(&format!("redis://:{password}@cache"), &[]).unwrap();
        let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
        Cause::of(&value.extract_error().unwrap_err(), &address.login).text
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
        assert!(described("ERR the quota is used up", "s3cr3t").contains("quota is used up"));
    }
}
