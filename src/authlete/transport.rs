//! The HTTP client, with the defaults that would harm us switched off.

use std::{net::IpAddr, time::Duration};

use http::{HeaderMap, HeaderValue, header::HOST};
use reqwest::{Certificate, Url, redirect, retry};

/// Short enough for three attempts to fit the default deadline.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Below the usual 60 s of load balancers: a rotation written to a connection
/// that the other side is closing has an unknown outcome.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

const TCP_KEEPALIVE: Duration = Duration::from_secs(15);

pub fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

/// A client for `base` that trusts the system's roots and `extra_roots`.
///
/// It speaks HTTP/1.1 only. With HTTP/2, reqwest keeps one connection, whose
/// stream limit would cap the calls in flight, and whose loss would put every
/// rotation on it in doubt.
pub fn http_client(base: &Url, extra_roots: Vec<Certificate>) -> reqwest::Result<reqwest::Client> {
    // hyper would format this header anew for every request.
    let host =
        HeaderValue::try_from(base.authority()).ok().filter(|_| !base.authority().contains('@'));
    let mut builder = reqwest::Client::builder()
        .default_headers(HeaderMap::from_iter(host.map(|host| (HOST, host))))
        .user_agent(concat!("authlete-grpc/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .retry(retry::never())
        .http1_only()
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_TIMEOUT)
        .tcp_keepalive(TCP_KEEPALIVE);
    if is_loopback(base) {
        builder = builder.no_proxy();
    }
    match base.scheme() {
        "https" => builder.tls_certs_merge(extra_roots),
        // Plain HTTP must work on a machine with no root certificates.
        _ => builder.tls_certs_only(extra_roots),
    }
    .build()
}
