//! Certificates and private keys made for one test.

use std::{io, sync::Arc, time::Duration};

use aws_lc_rs::{
    encoding::AsBigEndian,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair as _},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType,
    date_time_ymd,
};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use serde_json::json;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client::TlsStream};

use super::{Client, Files, Setup};

/// A time in the year 2096, in seconds since the epoch.
pub const DISTANT: i64 = 4_000_000_000;

pub struct Authority(CertifiedIssuer<'static, KeyPair>, CertificateParams);

/// A certificate and its private key, as PEM.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new() -> Self {
        Self::until(DISTANT)
    }

    pub fn until(expiry: i64) -> Self {
        let params = expiring(authority_params(), expiry);
        Self(
            CertifiedIssuer::self_signed(params.clone(), KeyPair::generate().unwrap()).unwrap(),
            params,
        )
    }

    /// An intermediate CA that expires at this second since the epoch.
    pub fn intermediate(&self, expiry: i64) -> Self {
        let params = expiring(authority_params(), expiry);
        Self(
            CertifiedIssuer::signed_by(params.clone(), KeyPair::generate().unwrap(), &self.0)
                .unwrap(),
            params,
        )
    }

    /// Another certificate for the same name and private key as `intermediate`, as a renewal leaves.
    pub fn copy_of(&self, intermediate: &Self, expiry: i64) -> Self {
        let key = KeyPair::from_pem(&intermediate.0.key().serialize_pem()).unwrap();
        let params = intermediate.1.clone();
        Self(
            CertifiedIssuer::signed_by(expiring(params.clone(), expiry), key, &self.0).unwrap(),
            params,
        )
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Each name is a URI, a DNS name or an IP address.
    pub fn issue(&self, names: &[&str]) -> Identity {
        self.issue_until(names, DISTANT)
    }

    pub fn issue_until(&self, names: &[&str], expiry: i64) -> Identity {
        let (uris, hosts): (Vec<&str>, Vec<&str>) =
            names.iter().partition(|name| name.contains("://"));
        let mut params =
            CertificateParams::new(hosts.into_iter().map(String::from).collect::<Vec<_>>())
                .unwrap();
        params
            .subject_alt_names
            .extend(uris.into_iter().map(|uri| SanType::URI(uri.try_into().unwrap())));
        let key = KeyPair::generate().unwrap();
        Identity {
            certificate: expiring(params, expiry).signed_by(&key, &self.0).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }

    /// Connects to a server that this authority certified as `localhost`.
    pub async fn connect(&self, address: &str, identity: Option<&Identity>) -> io::Result<Client> {
        let connector = self.connector(identity, rustls::DEFAULT_VERSIONS);
        Ok(Client::over(handshake(&connector, address).await?).await)
    }

    /// A client that resumes its earlier sessions where the server lets it.
    pub fn connector(
        &self,
        identity: Option<&Identity>,
        versions: &[&'static SupportedProtocolVersion],
    ) -> TlsConnector {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(default_provider().into());
        let builder =
            builder.with_protocol_versions(versions).unwrap().with_root_certificates(roots);
        let mut config = match identity.map(Identity::der) {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).unwrap(),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".into()];
        Arc::new(config).into()
    }
}

fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, format!("test CA {}", fastrand::u64(..)));
    params
}

pub fn expiring(mut params: CertificateParams, expiry: i64) -> CertificateParams {
    params.not_after = date_time_ymd(1970, 1, 1) + Duration::from_secs(expiry.unsigned_abs());
    params
}

pub async fn handshake(
    connector: &TlsConnector,
    address: &str,
) -> io::Result<TlsStream<TcpStream>> {
    connector.connect("localhost".try_into().unwrap(), TcpStream::connect(address).await?).await
}

impl Identity {
    /// Adds the certificate of `authority` to the chain.
    pub fn followed_by(mut self, authority: &Authority) -> Self {
        self.certificate += &authority.pem();
        self
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.offering(&[])
    }

    pub fn offering(&self, protocols: &[&str]) -> TlsAcceptor {
        let (chain, key) = self.der();
        let builder = ServerConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let mut config = builder.with_single_cert(chain, key).unwrap();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        Arc::new(config).into()
    }

    fn der(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        let chain = CertificateDer::pem_slice_iter(self.certificate.as_bytes()).map(Result::unwrap);
        (chain.collect(), PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap())
    }
}

/// The setup for a sandbox server with a TLS certificate that `authority` signed.
pub fn secured(authority: &Authority, files: &Files) -> Setup {
    let identity = authority.issue(&["localhost"]);
    let certificate = files.write("cert", identity.certificate);
    let key = files.write("key", identity.key);
    Setup::sandbox().args(["--tls-cert", &certificate, "--tls-key", &key])
}

/// A new private key for DPoP, as a JWK.
pub fn dpop_key() -> String {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
    let d = BASE64.encode(pair.private_key().as_be_bytes().unwrap().as_ref());
    json!({"kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y), "d": d})
        .to_string()
}
