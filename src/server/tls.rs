//! TLS settings from PEM text. No error here quotes the text.

use std::sync::Arc;

use rustls::{
    RootCertStore, ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

pub fn server_config(
    chain: &str,
    key: &str,
    client_ca: Option<&str>,
) -> Result<ServerConfig, String> {
    let chain = certificates(chain)
        .ok_or("the certificate file holds no PEM certificate; convert it to PEM")?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| "the key file holds no unencrypted PEM private key; convert or decrypt it")?;
    let provider = Arc::new(default_provider());
    let verifier = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(pem) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(authorities(pem)?);
            // Health needs no identity, so it is each call that demands one.
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider));
            builder.allow_unauthenticated().build().map_err(|error| error.to_string())?
        }
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, key))
        .map_err(|error| format!("the certificate and the key are not a usable pair ({error}); give the certificate's own key"))?;
    // HTTP/1.1 is offered only so that its clients can be told to use gRPC.
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

/// The certificates in a CA file, each of which can serve as a root.
pub fn authorities(pem: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    certificates(pem)
        .filter(|roots| roots.iter().all(|root| webpki::anchor_from_trusted_cert(root).is_ok()))
        .ok_or("the CA file holds no PEM certificate, or a broken one; give the CA's certificate as PEM")
}

fn certificates(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    certificates.ok().filter(|certificates| !certificates.is_empty())
}
