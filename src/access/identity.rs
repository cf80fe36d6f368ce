//! Finds the caller that a key or a certificate stands for.

use std::{net::SocketAddr, sync::Arc};

use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use rustls::pki_types::CertificateDer;
use subtle::ConstantTimeEq;

use super::{Policy, rules::Rules};
use crate::crypto::sha256;

/// The other end of a connection.
pub struct Peer {
    pub address: String,
    /// The URI and DNS names in its verified certificate, if it showed one.
    pub(super) certificate_names: Option<Vec<String>>,
}

impl Peer {
    pub fn new(address: SocketAddr, verified: Option<&CertificateDer>) -> Self {
        let certificate = verified.and_then(|der| webpki::EndEntityCert::try_from(der).ok());
        let certificate_names = certificate.map(|certificate| {
            let uris = certificate.valid_uri_names().map(String::from);
            uris.chain(certificate.valid_dns_names().map(str::to_ascii_lowercase)).collect()
        });
        Self { address: address.to_string(), certificate_names }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Unidentified {
    #[error(
        "the call has no key; send the metadata `authorization: Bearer <key>`, or a client certificate"
    )]
    Nothing,
    #[error("the call has no client certificate; connect with one that this server's CA signed")]
    NoCertificate,
    #[error("the `authorization` metadata must be sent once, as `Bearer <key>`")]
    Malformed,
    #[error("the key is not in the policy")]
    UnknownKey,
    #[error("no name in the client certificate is in the policy")]
    UnknownCertificate,
    #[error("the client certificate names more than one caller in the policy")]
    AmbiguousCertificate,
}

/// A key decides alone, so that a wrong one never falls back to a certificate,
/// which may be a shared proxy's.
pub fn find(policy: &Policy, headers: &HeaderMap, peer: &Peer) -> Result<Arc<Rules>, Unidentified> {
    let mut authorization = headers.get_all(AUTHORIZATION).iter();
    match (authorization.next(), authorization.next(), &peer.certificate_names) {
        (Some(header), None, _) => {
            by_key(policy, bearer_key(header).ok_or(Unidentified::Malformed)?)
        }
        (Some(_), Some(_), _) => Err(Unidentified::Malformed),
        (None, _, Some(names)) => by_certificate(policy, names),
        (None, _, None) => Err(Unidentified::Nothing),
    }
    .cloned()
}

fn bearer_key(header: &HeaderValue) -> Option<&str> {
    let (scheme, key) = header.to_str().ok()?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim_start())
}

/// Compares with every key, each in constant time.
fn by_key<'a>(policy: &'a Policy, key: &str) -> Result<&'a Arc<Rules>, Unidentified> {
    let hash = sha256(key);
    let matches = policy.keys.iter().filter(|(known, _)| known.ct_eq(&hash).into());
    matches.last().map(|(_, rules)| rules).ok_or(Unidentified::UnknownKey)
}

fn by_certificate<'a>(
    policy: &'a Policy,
    names: &[String],
) -> Result<&'a Arc<Rules>, Unidentified> {
    let mut matches = names.iter().filter_map(|name| policy.certificates.get(name));
    let first = matches.next().ok_or(Unidentified::UnknownCertificate)?;
    matches
        .all(|other| Arc::ptr_eq(other, first))
        .then_some(first)
        .ok_or(Unidentified::AmbiguousCertificate)
}
