//! The store's URL. Every part of it is either used or refused, and no message
//! quotes it, because any part could be a misplaced password.

use std::sync::atomic::AtomicBool;

use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use redis::{ProtocolVersion, RedisConnectionInfo, TlsCertificates};
use reqwest::Url;
use rustls::pki_types::CertificateDer;

const FORM: &str = "write redis[s]://[USER]:PASSWORD@HOST:PORT[/DATABASE]";
const SENTINEL_FORM: &str =
    "write redis[s]+sentinel://[USER:PASSWORD@]HOST:PORT[,HOST:PORT...]/PRIMARY-NAME[/DATABASE]";

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

/// The host and port of one Redis server.
pub type Node = (String, u16);

/// Where Redis is, and how to log in. It has no `Debug`, since it holds a password.
pub struct Address {
    /// One server, or every sentinel.
    pub(super) nodes: Vec<Node>,
    /// The name under which the sentinels know the primary, if `nodes` are sentinels.
    pub(super) primary_name: Option<String>,
    pub(super) login: RedisConnectionInfo,
    pub(super) uses_tls: bool,
    /// The root certificates to trust, or `None` to trust only the system's.
    pub(super) roots: Option<TlsCertificates>,
    /// Set by a `MOVED` error, which suggests that this is a cluster.
    pub(super) has_redirected: AtomicBool,
}

impl Address {
    /// Parses `url`. `extra_roots` are trusted in addition to the system's root certificates.
    pub fn parse(url: &str, extra_roots: &[CertificateDer<'static>]) -> Result<Self, String> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let (transport, is_sentinel) =
            scheme.strip_suffix("+sentinel").map_or((&*scheme, false), |rest| (rest, true));
        let form = if is_sentinel { SENTINEL_FORM } else { FORM };
        let uses_tls = match transport {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(format!("it is not a Redis URL; {form}")),
        };
        if !uses_tls && !extra_roots.is_empty() {
            return Err("it has no TLS, but --store-ca is given; start it with rediss://".into());
        }

        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // A standard URL parser would stop at any of these, and read part of the
        // password as the host.
        if credentials.contains(['/', '?', '#']) {
            return Err("it has /, ? or # before its @; percent-encode the password".into());
        } else if rest.contains('#') {
            return Err("it has a fragment, such as #insecure. Certificates are always \
                        verified; for a private CA, give --store-ca"
                .into());
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));

        let default_port = if is_sentinel { SENTINEL_PORT } else { REDIS_PORT };
        let nodes: Option<Vec<_>> = hosts.split(',').map(|host| node(host, default_port)).collect();
        let nodes = nodes.ok_or_else(|| format!("its host or port is not valid; {form}"))?;
        if nodes.len() > 1 && !is_sentinel {
            return Err("it has several hosts; give one node of a cluster, or use \
                        redis+sentinel:// for sentinels"
                .into());
        }

        let mut segments = path.split('/').filter(|segment| !segment.is_empty());
        let primary_name = is_sentinel
            .then(|| segments.next().and_then(decode).ok_or("it names no primary"))
            .transpose()
            .map_err(|cause| format!("{cause}; {form}"))?;
        let database = match (segments.next().map_or(Ok(0), str::parse::<u32>), segments.next()) {
            (Ok(database), None) => database,
            _ => return Err(format!("its path is not a database's number; {form}")),
        };

        let login =
            login(credentials)?.set_db(database.into()).set_protocol(protocol(query, uses_tls)?);
        let roots = (!extra_roots.is_empty()).then(|| with_system_roots(extra_roots));
        Ok(Self { nodes, primary_name, login, uses_tls, roots, has_redirected: false.into() })
    }

    /// Whether `other` certainly leads to the same data, though perhaps with another login. A primary's
    /// name proves little, since many are called `mymaster`, so the URLs must share a sentinel too.
    pub(super) fn is_same_store(&self, other: &Self) -> bool {
        (&self.primary_name, self.login.db()) == (&other.primary_name, other.login.db())
            && self.nodes.iter().any(|node| other.nodes.contains(node))
    }

    /// The URL's host, which the certificate of any node of its cluster may name instead of the node.
    pub(super) fn cluster_name(&self) -> Option<&str> {
        self.nodes.first().filter(|_| !self.has_sentinels()).map(|(host, _)| host.as_str())
    }

    pub fn has_sentinels(&self) -> bool {
        self.primary_name.is_some()
    }
}

fn node(text: &str, default_port: u16) -> Option<Node> {
    let url = Url::parse(&format!("redis://{text}")).ok()?;
    let host = url.host_str()?.trim_matches(['[', ']']);
    let is_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:".contains(&byte));
    (is_name && !["", "0.0.0.0", "::"].contains(&host))
        .then(|| (host.into(), url.port().unwrap_or(default_port)))
}

fn decode(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().map(Into::into)
}

fn login(credentials: &str) -> Result<RedisConnectionInfo, &'static str> {
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (user, password) =
        decode(user).zip(decode(password)).ok_or("its user or password is not UTF-8")?;
    let login = RedisConnectionInfo::default();
    match (user.as_str(), password.as_str()) {
        ("" | "default", "") => Ok(login),
        (_, "") => Err("it has a user but no password; write USER:PASSWORD@, or :PASSWORD@ alone"),
        ("", password) => Ok(login.set_password(password)),
        (user, password) => Ok(login.set_username(user).set_password(password)),
    }
}

/// Reads the query, in which `protocol` is the only setting. Providers also add
/// parameters that restate the scheme, and those must agree with it.
fn protocol(query: &str, uses_tls: bool) -> Result<ProtocolVersion, &'static str> {
    let mut protocol = ProtocolVersion::RESP2;
    for pair in query.to_ascii_lowercase().split('&').filter(|pair| !pair.is_empty()) {
        match (pair.split_once('=').unwrap_or((pair, "")), uses_tls) {
            (("protocol", "2" | "resp2"), _) => protocol = ProtocolVersion::RESP2,
            (("protocol", "3" | "resp3"), _) => protocol = ProtocolVersion::RESP3,
            (("ssl" | "tls", "true" | "1"), true)
            | (("ssl" | "tls", "false" | "0"), false)
            | (("ssl_cert_reqs", "required" | "cert_required"), true) => {}
            ((name, _), _) if name.starts_with("ssl") || name.starts_with("tls") => {
                return Err("its query has a TLS parameter; remove it. The scheme rediss:// \
                            turns TLS on, and --store-ca names a private CA");
            }
            _ => {
                return Err("its query has a parameter that would have no effect; remove it. A \
                            password goes before the host, and a database's number after it");
            }
        }
    }
    Ok(protocol)
}

/// Combines the system's root certificates with `extra_roots` as PEM. redis-rs accepts only PEM,
/// and uses the given roots instead of the system's.
fn with_system_roots(extra_roots: &[CertificateDer<'static>]) -> TlsCertificates {
    let system = rustls_native_certs::load_native_certs().certs;
    let pem: String = (system.iter().chain(extra_roots))
        .filter(|root| webpki::anchor_from_trusted_cert(root).is_ok())
        .map(|root| BASE64_STANDARD.encode(root))
        .map(|root| format!("-----BEGIN CERTIFICATE-----\n{root}\n-----END CERTIFICATE-----\n"))
        .collect();
    TlsCertificates { client_tls: None, root_cert: Some(pem.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(url: &str) -> String {
        let Address { nodes, primary_name, login, uses_tls, .. } =
            Address::parse(url, &[]).unwrap();
        let nodes: Vec<_> = nodes.iter().map(|(host, port)| format!("{host} {port}")).collect();
        let [user, password, name] = [login.username(), login.password(), primary_name.as_deref()]
            .map(|part| part.unwrap_or("-"));
        let tls = if uses_tls { "tls" } else { "plain" };
        let database = login.db();
        format!("{tls} {user} {password} {} {name} {database}", nodes.join(", "))
    }

    #[test]
    fn urls_are_read_as_providers_print_them() {
        let cases = [
            ("redis://cache", "plain - - cache 6379 - 0"),
            ("valkey://default@cache:7000/", "plain - - cache 7000 - 0"),
            ("valkeys://default:pw@a.example:25061", "tls default pw a.example 25061 - 0"),
            ("REDISS://:a%2Fb+c=@cache:6380/2?ssl=True", "tls - a/b+c= cache 6380 - 2"),
            ("rediss://:p@s:s@[::1]?ssl_cert_reqs=CERT_REQUIRED", "tls - p@s:s ::1 6379 - 0"),
            ("redis://cache?ssl=false&protocol=resp3", "plain - - cache 6379 - 0"),
            ("redis+sentinel://a,b:5000/main", "plain - - a 26379, b 5000 main 0"),
            ("rediss+sentinel://u:pw@[::1]:1/my%20db/3", "tls u pw ::1 1 my db 3"),
        ];
        for (url, expected) in cases {
            assert_eq!(summary(url), expected);
        }
        for (url, protocol) in [
            ("redis://cache", ProtocolVersion::RESP2),
            ("redis://cache?protocol=3", ProtocolVersion::RESP3),
            ("redis://cache?protocol=resp3", ProtocolVersion::RESP3),
        ] {
            assert_eq!(Address::parse(url, &[]).unwrap().login.protocol(), protocol, "{url}");
        }
    }

    #[test]
    fn a_part_that_would_be_ignored_is_refused_and_not_quoted() {
        let cases = [
            ("redis://:MARKER@cache:6380?ssl=true", "rediss://"),
            ("rediss://:MARKER@cache?ssl=false", "TLS parameter"),
            ("rediss://:MARKER@cache?ssl_cert_reqs=none", "--store-ca"),
            ("rediss://:MARKER@cache/#insecure", "--store-ca"),
            ("redis://cache?password=MARKER", "no effect"),
            ("redis://cache?db=2", "no effect"),
            ("redis://cache?protocol=4", "no effect"),
            ("redis://MARKER@cache", "no password"),
            ("redis://:MARKER/x@cache", "percent-encode"),
            ("redis://:MARKER#x@cache", "percent-encode"),
            ("redis://:MARKER%FF@cache", "UTF-8"),
            ("redis://cache/0/MARKER", "database"),
            ("redis://cache/-1", "database"),
            ("redis://:MARKER", "host or port"),
            ("redis://cache:6380,password=MARKER,ssl=True", "host or port"),
            ("redis://a,b", "several hosts"),
            ("redis+sentinel://:MARKER@a,b", "names no primary"),
            ("cache:6380,password=MARKER", "not a Redis URL"),
            ("redis-cli --tls -u redis://:MARKER@cache", "not a Redis URL"),
        ];
        for (url, cause) in cases {
            let message = Address::parse(url, &[]).err().unwrap();
            assert!(message.contains(cause) && !message.contains("MARKER"), "{url}: {message}");
        }
    }

    #[test]
    fn the_same_store_has_a_host_the_primarys_name_and_the_database_in_common() {
        for (old, new, is_same) in [
            ("redis://:old@a", "redis://user:new@a:6379/0", true),
            ("redis://a", "redis://b", false),
            ("redis://a", "redis://a:6380", false),
            ("redis://a", "redis://a/1", false),
            ("redis+sentinel://a,b/main", "redis+sentinel://c,b/main", true),
            ("redis+sentinel://a,b/main", "redis+sentinel://c,d/main", false),
            ("redis+sentinel://a,b/main", "redis+sentinel://a,b/other", false),
            ("redis+sentinel://a,b/main", "redis+sentinel://a,b/main/1", false),
        ] {
            let [one, other] = [old, new].map(|url| Address::parse(url, &[]).unwrap());
            assert_eq!(one.is_same_store(&other), is_same, "{old} {new}");
        }
    }

    #[test]
    fn a_sentinels_name_does_not_stand_in_for_the_primarys_in_a_certificate() {
        for (url, name) in [("rediss://a", Some("a")), ("rediss+sentinel://a/main", None)] {
            assert_eq!(Address::parse(url, &[]).unwrap().cluster_name(), name);
        }
    }
}
