//! The settings for connecting to Authlete.

use std::{error::Error, net::SocketAddr, sync::Arc};

use reqwest::Url;

use super::{flags, proxy, source::Source};
use crate::{
    authlete::{
        ClientSettings, Credential, DpopKey, Protocol, Scheme, Transport, Upstream, endpoints,
        is_loopback,
    },
    reload::Watched,
    sandbox,
};

pub const BASE_URL: &str = "AUTHLETE_BASE_URL";
const API_VERSION: &str = "AUTHLETE_API_VERSION";
const API_KEY: &str = "AUTHLETE_SERVICE_APIKEY";
const API_SECRET: &str = "AUTHLETE_SERVICE_APISECRET";
const DPOP_KEY: &str = "AUTHLETE_DPOP_KEY";
const ACCESS_TOKEN: &str = "AUTHLETE_SERVICE_ACCESSTOKEN";

#[derive(Clone, Copy, PartialEq)]
enum Version {
    V2,
    V3,
}

pub fn load(source: &mut Source) -> Option<Upstream> {
    let base = base_url(source);
    let version = version(source);
    let key = api_key(source);
    let credential =
        version.and_then(|version| credential(source, version, key.clone().unwrap_or_default()));
    let dpop_key = source.secret(DPOP_KEY, DpopKey::parse);
    if version == Some(Version::V2) && source.has_secret(DPOP_KEY) {
        source.mistake(format!("{DPOP_KEY} is for a service access token, which API v2 does not have; unset it, or use v3"));
    }
    let protocol =
        source.parse(&flags::UPSTREAM_PROTOCOL, "use auto or http1", |text| text.parse().ok());
    let roots = source.extra_roots(&flags::UPSTREAM_CA, "upstream CA file")?;

    let base = base?;
    let proxy = proxy::to(&base, source);
    let settings = source.check(ClientSettings::new(base.clone(), protocol?, roots).map_err(|cause| {
        format!("TLS to Authlete cannot be set up ({cause}); install the system's CA certificates, or give --upstream-ca")
    }))?;
    let transport = Transport::new(settings.through(proxy));
    let service = key?;
    Some(Upstream {
        transport,
        endpoints: endpoints(&base, (version? == Version::V3).then_some(&service)),
        service,
        credential: credential?,
        dpop_key,
    })
}

/// Returns the upstream for a sandbox at `address`. It uses the same HTTP client as production.
pub fn of_sandbox(address: SocketAddr) -> Result<Upstream, Box<dyn Error>> {
    let base = Url::parse(&format!("http://{address}"))?;
    Ok(Upstream {
        transport: Transport::new(ClientSettings::new(base.clone(), Protocol::Http1, Vec::new())?),
        endpoints: endpoints(&base, Some(sandbox::SERVICE_ID)),
        service: sandbox::SERVICE_ID.into(),
        credential: Watched::fixed(Credential::new(&Scheme::Bearer, sandbox::SECRET)?),
        dpop_key: None,
    })
}

fn base_url(source: &mut Source) -> Option<Url> {
    let insecure_allowed = source.switch(&flags::ALLOW_INSECURE_UPSTREAM);
    let url = source.variable(BASE_URL).map(|text| Url::parse(&text));
    let mistake = match url {
        None => {
            "is not set; set it to your Authlete API server, as https://HOST. To try the service with no account, \
             pass --sandbox"
        }
        Some(Ok(url)) if matches!(url.scheme(), "http" | "https") => {
            if !url.username().is_empty() || url.password().is_some() {
                "holds credentials; put them in the AUTHLETE_SERVICE_* variables"
            } else if url.query().is_some() || url.fragment().is_some() {
                "has a query or a fragment; give only the scheme, the host and any path prefix"
            } else if url.scheme() == "http" && !is_loopback(&url) && !insecure_allowed {
                "is plain http, which exposes the credentials; use https, or pass --allow-insecure-upstream"
            } else {
                return Some(url);
            }
        }
        Some(_) => "is not an http or https URL; write it as https://HOST",
    };
    source.check(Err(format!("{BASE_URL} {mistake}")))
}

fn version(source: &mut Source) -> Option<Version> {
    // Both are read here, or a wrong version would leave them unread, and so reported as unknown.
    let [has_api_secret, _] = [API_SECRET, ACCESS_TOKEN].map(|name| source.has_secret(name));
    match source.variable(API_VERSION).map(|text| text.to_uppercase()).as_deref() {
        Some("V2" | "2") => Some(Version::V2),
        Some("V3" | "3") => Some(Version::V3),
        Some(_) => {
            source.check(Err(format!("{API_VERSION} is neither V2 nor V3; set it to one of them")))
        }
        None => Some(if has_api_secret { Version::V2 } else { Version::V3 }),
    }
}

/// Reads the service's API key. Its characters are restricted because it becomes part of a URL path
/// (v3), or the user name in Basic authentication (v2).
fn api_key(source: &mut Source) -> Option<String> {
    let mistake = match source.variable(API_KEY) {
        Some(key) if key.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_') => {
            return Some(key);
        }
        Some(_) => "may hold only letters, digits, - and _",
        None => "is not set",
    };
    source
        .check(Err(format!("{API_KEY} {mistake}; set it to the service's id (v3) or API key (v2)")))
}

fn credential(
    source: &mut Source,
    version: Version,
    key: String,
) -> Option<Arc<Watched<Credential>>> {
    let (name, scheme, fix) = match version {
        Version::V2 => (
            API_SECRET,
            Scheme::Basic(key),
            format!("the API secret (for v3, set {ACCESS_TOKEN} and {API_VERSION}=V3)"),
        ),
        Version::V3 => (
            ACCESS_TOKEN,
            if source.has_secret(DPOP_KEY) { Scheme::Dpop } else { Scheme::Bearer },
            format!("a service access token (for v2, set {API_SECRET} and {API_VERSION}=V2)"),
        ),
    };
    let (other, named) =
        if version == Version::V2 { (ACCESS_TOKEN, "V2") } else { (API_SECRET, "V3") };
    if source.has_secret(other) {
        source
            .warn(format!("{other} is not used with API {named}; unset it, or set {API_VERSION}"));
    }
    if !source.has_secret(name) {
        source.mistake(format!("{name} is not set; set it, or {name}_FILE, to {fix}"));
    }
    source.secret(name, move |secret| Credential::new(&scheme, secret))
}
