//! How to reach a server, with the defaults that would harm us switched off.

use std::{net::IpAddr, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, header::HOST};
use reqwest::{ClientBuilder, Proxy, Url, redirect, retry};
use rustls::{
    ClientConfig, RootCertStore, crypto::aws_lc_rs::default_provider, pki_types::CertificateDer,
};
use rustls_platform_verifier::Verifier;
use strum::EnumString;

use super::{pool::MAX_STREAMS, resolver::Resolver, state::MAX_KEPT_CONNECTIONS};

/// Short enough for three attempts to fit the default deadline.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Below the usual 60 s of load balancers: a rotation written to a connection
/// that the other side is closing has an unknown outcome.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

const USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("authlete-grpc/", env!("CARGO_PKG_VERSION")));

/// How much of a reply can arrive on HTTP/2 while it waits for room in the memory budget.
const STREAM_WINDOW: u32 = 128 * 1024;

/// Replies that wait can never fill this, so they hold up no other reply on their connection.
const CONNECTION_WINDOW: u32 = 2 * MAX_STREAMS as u32 * STREAM_WINDOW;

const TCP_KEEPALIVE: Duration = Duration::from_secs(15);

/// How long sent bytes may go unacknowledged. reqwest's 30 s would end a stalled
/// connection while a rotation on it is still awaited.
#[cfg(any(target_os = "android", target_os = "linux"))]
const TCP_USER_TIMEOUT: Duration = Duration::from_secs(75);

pub fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

#[derive(Clone, Copy, PartialEq, EnumString)]
#[strum(ascii_case_insensitive)]
pub enum Protocol {
    /// HTTP/2 where TLS negotiates it, else HTTP/1.1.
    Auto,
    Http1,
}

pub struct ClientSettings {
    pub(super) base: Url,
    pub(super) protocol: Protocol,
    pub resolver: Arc<Resolver>,
    /// The proxy, and the variable that names it.
    pub proxy: Option<(Proxy, String)>,
    /// Made once, as reading the system's roots is slow.
    tls: ClientConfig,
}

impl ClientSettings {
    /// Settings for `base` that trust the system's roots and `extra_roots`.
    pub fn new(
        base: Url,
        protocol: Protocol,
        extra_roots: Vec<CertificateDer<'static>>,
    ) -> Result<Self, rustls::Error> {
        let provider = Arc::new(default_provider());
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()?;
        let (builder, protocol) = if base.scheme() == "https" {
            let verifier = Arc::new(Verifier::new_with_extra_roots(extra_roots, provider)?);
            (builder.dangerous().with_custom_certificate_verifier(verifier), protocol)
        } else {
            // Plain HTTP must work on a machine with no root certificates.
            (builder.with_root_certificates(RootCertStore::empty()), Protocol::Http1)
        };
        let mut tls = builder.with_no_client_auth();
        tls.alpn_protocols = match protocol {
            Protocol::Auto => vec![b"h2".into(), b"http/1.1".into()],
            Protocol::Http1 => vec![b"http/1.1".into()],
        };
        Ok(Self { base, protocol, resolver: Arc::default(), proxy: None, tls })
    }

    pub fn through(self, proxy: Option<(Proxy, String)>) -> Self {
        Self { proxy, ..self }
    }

    pub fn client(&self) -> ClientBuilder {
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(self.tls.clone())
            .user_agent(USER_AGENT)
            .redirect(redirect::Policy::none())
            .retry(retry::never())
            .dns_resolver(Arc::clone(&self.resolver))
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_KEPT_CONNECTIONS)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_initial_connection_window_size(CONNECTION_WINDOW)
            .tcp_keepalive(TCP_KEEPALIVE);
        #[cfg(any(target_os = "android", target_os = "linux"))]
        let builder = builder.tcp_user_timeout(TCP_USER_TIMEOUT);
        let builder = self
            .proxy
            .iter()
            .fold(builder.no_proxy(), |builder, (proxy, _)| builder.proxy(proxy.clone()));
        if self.protocol == Protocol::Auto {
            return builder;
        }
        // hyper would format this header anew for every request.
        let authority = self.base.authority();
        let host = HeaderValue::try_from(authority).ok().filter(|_| !authority.contains('@'));
        builder.http1_only().default_headers(HeaderMap::from_iter(host.map(|host| (HOST, host))))
    }
}
