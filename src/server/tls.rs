//! The gRPC port's TLS settings.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rustls::{
    InconsistentKeys, RootCertStore, ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, UnixTime},
    server::{NoServerSessionStorage, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};

use crate::certificate::{self, Certificate, VERSION_1};

pub struct Tls {
    pub config: Arc<ServerConfig>,
    /// When the server's certificate chain expires, in seconds since the epoch.
    pub expires_at: i64,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Tls {
    pub fn from_pem(chain: &str, key: &str, client_ca: Option<&str>) -> Result<Self, String> {
        let chain = certificate::read_all(chain, "certificate file")?;
        let provider = Arc::new(default_provider());
        let key = provider.key_provider.load_private_key(certificate::read_key(key)?).map_err(|_| {
            "this kind of private key is not supported; use RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519"
        })?;
        let own = chain.first().ok_or("the certificate file is empty")?;
        if own.is_version_1 {
            return Err(format!("the certificate {VERSION_1}"));
        }
        let pair_of = |chain: &[Certificate]| {
            CertifiedKey::new(chain.iter().map(|link| link.der.clone()).collect(), Arc::clone(&key))
        };
        let pair = pair_of(&chain);
        pair.keys_match().map_err(|error| match error {
            rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
                match chain.chunks(1).any(|link| pair_of(link).keys_match().is_ok()) {
                    true => "the chain is out of order; put the server's own certificate first".into(),
                    false => "the certificate and the private key are not a usable pair; give the certificate's own key".into(),
                }
            }
            error => format!("the certificate cannot be used ({error})"),
        })?;
        if !own.has_names {
            tracing::warn!(
                "the certificate has no subjectAltName, so most clients will refuse it; issue it again with one"
            );
        } else if own.is_authority {
            tracing::warn!(
                "the certificate is a CA's, which clients on rustls refuse; issue it again with CA:FALSE"
            );
        }

        let verifier = match client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificate::authorities(pem, "CA file")?);
                // The handshake does not require a client certificate, because health checks need
                // no identity. Admission identifies the caller of each call instead.
                let roots = roots.into();
                let provider = Arc::clone(&provider);
                let builder = WebPkiClientVerifier::builder_with_provider(roots, provider);
                builder.allow_unauthenticated().build().map_err(|error| error.to_string())?
            }
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(Arc::clone(&verifier))
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
        // HTTP/1.1 is offered only so that its clients can be told to use gRPC.
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        // A resumed session keeps the client's old certificate, and is not verified again.
        if client_ca.is_some() {
            config.session_storage = Arc::new(NoServerSessionStorage {});
        }
        let expires_at = certificate::chain_expiry(&chain).unwrap_or(own.not_after);
        Ok(Self { config: config.into(), expires_at, verifier })
    }

    /// The last second since the epoch in which a client's `chain`, which was just accepted, will still
    /// be. A chain may have certificates that it does not need, so each expiry in it is tried in turn.
    pub fn trusts_until(&self, chain: &[CertificateDer]) -> Option<i64> {
        let own = certificate::expiry(chain.first()?)?;
        // The handshake may have been in the previous second.
        let upcoming = UnixTime::now().as_secs().cast_signed() - 1..own;
        let expiries = chain.iter().skip(1).filter_map(certificate::expiry);
        let expiries: BTreeSet<_> = expiries.filter(|expiry| upcoming.contains(expiry)).collect();
        let is_fatal = |expiry: &i64| {
            let next_second = Duration::from_secs(expiry.unsigned_abs() + 1);
            !self.trusts(chain, UnixTime::since_unix_epoch(next_second))
        };
        Some(expiries.into_iter().find(is_fatal).unwrap_or(own))
    }

    /// Whether a handshake at `time` would accept a client's `chain`.
    pub fn trusts(&self, chain: &[CertificateDer], time: UnixTime) -> bool {
        chain.split_first().is_some_and(|(own, intermediates)| {
            self.verifier.verify_client_cert(own, intermediates, time).is_ok()
        })
    }
}
