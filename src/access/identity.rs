//! Identifies the caller by its caller key or its client certificate.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use rustls::pki_types::CertificateDer;

use super::{Caller, policy::Policy, rules::CallerRules};
use crate::{certificate, clock::now_millis, crypto::sha256};

/// The other end of a connection.
pub struct Peer {
    pub address: String,
    /// The URI and DNS names in the verified client certificate, if the peer presented one.
    certificate_names: Option<Vec<String>>,
    /// The last second since the epoch in which that certificate and its chain are valid.
    pub certificate_expiry: Option<i64>,
    is_distrusted: AtomicBool,
    /// The caller's name in audit lines, when there is no policy to give it one.
    pub(super) name: Arc<str>,
    /// What tells this peer from other callers when there is no policy: the name in its certificate,
    /// or else the connection.
    pub identity: Arc<str>,
}

impl Peer {
    pub fn new(
        address: SocketAddr,
        verified_chain: &[CertificateDer],
        certificate_expiry: Option<i64>,
    ) -> Self {
        let certificate_names = verified_chain.first().and_then(certificate::caller_names);
        let name = Arc::from(match &certificate_names {
            Some(names) => names.first().map_or("unnamed certificate", String::as_str),
            None => "anonymous",
        });
        let address = address.to_string();
        let first_name = certificate_names.iter().flatten().next();
        Self {
            identity: first_name.unwrap_or(&address).as_str().into(),
            address,
            name,
            certificate_names,
            certificate_expiry,
            is_distrusted: AtomicBool::new(false),
        }
    }

    /// Takes away the certificate's rights, because its CA has been removed.
    pub fn distrust(&self) {
        self.is_distrusted.store(true, Relaxed);
    }

    /// The names in the client certificate. It is checked for each call, because a client can keep its
    /// connection open after it was asked to close it.
    pub(super) fn certificate_names(&self) -> Result<Option<&[String]>, Unidentified> {
        match self.certificate_expiry {
            Some(expiry) if expiry < now_millis() / 1000 => Err(Unidentified::ExpiredCertificate),
            _ if self.is_distrusted.load(Relaxed) => Err(Unidentified::DistrustedCertificate),
            _ => Ok(self.certificate_names.as_deref()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Unidentified {
    #[error(
        "the call has no caller key; send the metadata `authorization: Bearer <key>`, or a client certificate"
    )]
    Nothing,
    #[error("the call has no client certificate; connect with one that this server's CA signed")]
    NoCertificate,
    #[error("the `authorization` metadata must be sent once, as `Bearer <key>`")]
    Malformed,
    #[error("the caller key is not in the policy")]
    UnknownKey,
    #[error("no name in the client certificate is in the policy")]
    UnknownCertificate,
    #[error("the client certificate names more than one caller in the policy")]
    AmbiguousCertificate,
    #[error("the client certificate has expired; connect again with a renewed one")]
    ExpiredCertificate,
    #[error(
        "the client certificate's CA is no longer trusted; connect again with another certificate"
    )]
    DistrustedCertificate,
}

/// Identifies the caller. If the call has a caller key, the certificate is ignored: it may belong
/// to a shared proxy, so a wrong caller key must not fall back to it.
pub fn find(policy: &Policy, headers: &HeaderMap, peer: &Peer) -> Result<Caller, Unidentified> {
    let mut authorization = headers.get_all(AUTHORIZATION).iter();
    let (rules, key_hash) = match (authorization.next(), authorization.next()) {
        (Some(header), None) => {
            let hash = sha256(bearer_key(header).ok_or(Unidentified::Malformed)?);
            // The look-up need not take constant time. Its timing could reveal only part of a hash,
            // and a caller key cannot be recovered from that.
            (policy.keys.get(&hash).ok_or(Unidentified::UnknownKey)?, Some(hash))
        }
        (Some(_), Some(_)) => return Err(Unidentified::Malformed),
        (None, _) => {
            (by_certificate(policy, peer.certificate_names()?.ok_or(Unidentified::Nothing)?)?, None)
        }
    };
    Ok(Caller { name: Arc::clone(&rules.name), key_hash, rules: Some(Arc::clone(rules)) })
}

fn bearer_key(header: &HeaderValue) -> Option<&str> {
    let (scheme, key) = header.to_str().ok()?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim_start())
}

fn by_certificate<'a>(
    policy: &'a Policy,
    names: &[String],
) -> Result<&'a Arc<CallerRules>, Unidentified> {
    let mut matches = names.iter().filter_map(|name| policy.certificates.get(name));
    let first = matches.next().ok_or(Unidentified::UnknownCertificate)?;
    let is_one_caller = matches.all(|other| Arc::ptr_eq(other, first));
    is_one_caller.then_some(first).ok_or(Unidentified::AmbiguousCertificate)
}
