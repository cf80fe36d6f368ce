//! The gRPC port's TLS settings.

use std::sync::Arc;

use rustls::{
    InconsistentKeys, ServerConfig,
    crypto::aws_lc_rs::default_provider,
    server::{NoServerSessionStorage, WebPkiClientVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::client_trust::ClientTrust;
use crate::certificate::{self, Certificate, VERSION_1};

pub struct Tls {
    pub config: Arc<ServerConfig>,
    /// When the server's certificate chain expires, in seconds since the epoch.
    pub expires_at: i64,
    /// `None` if clients are not asked for a certificate.
    pub(super) clients: Option<Arc<ClientTrust>>,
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

        let clients = client_ca.map(|pem| ClientTrust::from_pem(pem, Arc::clone(&provider)));
        let clients = clients.transpose()?.map(Arc::new);
        let verifier = match &clients {
            Some(trust) => Arc::clone(trust) as _,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
        // HTTP/1.1 is offered only so that its clients can be told to use gRPC.
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        // A resumed session keeps the client's old certificate, and is not verified again.
        if client_ca.is_some() {
            config.session_storage = Arc::new(NoServerSessionStorage {});
        }
        let expires_at = certificate::chain_expiry(&chain).unwrap_or(own.not_after);
        Ok(Self { config: config.into(), expires_at, clients })
    }
}
