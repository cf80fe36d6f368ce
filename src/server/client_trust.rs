//! Decides which client certificates the file of `--tls-client-ca` vouches for.
//!
//! webpki reads only a trust anchor's name and key, so it would let any listed certificate sign for
//! any caller, for ever. This adds the limits that the listed certificate itself states.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
    client::danger::HandshakeSignatureValid,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, TrustAnchor, UnixTime},
    server::{
        WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use crate::certificate::{self, Certificate, NotVouchedFor};

#[derive(Debug)]
pub struct ClientTrust {
    listed: Vec<Certificate>,
    /// The trust anchor of each listed certificate, in the same order.
    anchors: Vec<TrustAnchor<'static>>,
    provider: Arc<CryptoProvider>,
    /// rustls's own verifier, for the handshake's signatures and for its errors.
    standard: Arc<dyn ClientCertVerifier>,
}

impl ClientTrust {
    pub fn from_pem(pem: &str, provider: Arc<CryptoProvider>) -> Result<Self, String> {
        let listed = certificate::authorities(pem, "CA file")?;
        let mut roots = RootCertStore::empty();
        for (certificate, number) in listed.iter().zip(1..) {
            if certificate.is_authority && !certificate.may_sign {
                tracing::warn!(
                    "certificate {number} in the CA file may not sign certificates, so it vouches for nobody; issue it again with the keyUsage keyCertSign"
                );
            }
            roots.add(certificate.der.clone()).map_err(|error| error.to_string())?;
        }
        let anchors = roots.roots.clone();
        let standard =
            WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider));
        let standard = standard.build().map_err(|error| error.to_string())?;
        Ok(Self { listed, anchors, provider, standard })
    }

    /// Whether this lists every certificate that `older` does, and so trusts whoever `older` trusts.
    pub fn includes(&self, older: &Self) -> bool {
        let listed: HashSet<_> = self.listed.iter().map(|listed| &listed.der).collect();
        older.listed.iter().all(|old| listed.contains(&old.der))
    }

    /// Whether a handshake at `time` would accept a client's `chain`.
    pub fn trusts(&self, chain: &[CertificateDer], time: UnixTime) -> bool {
        chain.split_first().is_some_and(|(own, others)| self.has_path(own, others, time))
    }

    /// The last second since the epoch in which a client's `chain`, which was just accepted, will still
    /// be. A chain may have certificates that it does not need, and a CA may be listed beside its
    /// renewal, so each expiry that could matter is tried in turn.
    pub fn trusts_until(&self, chain: &[CertificateDer]) -> Option<i64> {
        let links: Vec<_> = chain.iter().map(|der| Certificate::parse(der)).collect();
        let own = links.first()?.as_ref()?.not_after;
        let links = || links.iter().flatten();
        let issuers = self.listed.iter().filter(|ca| links().any(|link| link.issuer == ca.subject));
        // The handshake may have been in the previous second.
        let upcoming = UnixTime::now().as_secs().cast_signed() - 1..own;
        let expiries = links().chain(issuers).map(|certificate| certificate.not_after);
        let expiries: BTreeSet<_> = expiries.filter(|expiry| upcoming.contains(expiry)).collect();
        let is_fatal = |expiry: &i64| {
            let next_second = Duration::from_secs(expiry.unsigned_abs() + 1);
            !self.trusts(chain, UnixTime::since_unix_epoch(next_second))
        };
        Some(expiries.into_iter().find(is_fatal).unwrap_or(own))
    }

    fn has_path(&self, own: &CertificateDer, others: &[CertificateDer], time: UnixTime) -> bool {
        // webpki goes on to the next possible path if this refuses one.
        let check_anchor = |path: &VerifiedPath| {
            let mut listed = self.listed.iter().zip(&self.anchors);
            let is_vouched_for = listed
                .any(|(listed, anchor)| anchor == path.anchor() && vouches(listed, path, time));
            is_vouched_for.then_some(()).ok_or(webpki::Error::UnknownIssuer)
        };
        let algorithms = self.provider.signature_verification_algorithms.all;
        let usage = KeyUsage::client_auth();
        EndEntityCert::try_from(own).is_ok_and(|own| {
            own.verify_for_usage(
                algorithms,
                &self.anchors,
                others,
                time,
                usage,
                None,
                Some(&check_anchor),
            )
            .is_ok()
        })
    }
}

/// Whether `listed`, whose key has signed the last certificate of `path`, may vouch for that path.
fn vouches(listed: &Certificate, path: &VerifiedPath, time: UnixTime) -> bool {
    if listed.may_sign {
        // RFC 5280 does not count a CA's certificate for its own new key.
        let counted = path.intermediate_certificates().filter(|ca| ca.subject() != ca.issuer());
        return time.as_secs().cast_signed() <= listed.not_after
            && listed.max_intermediates.is_none_or(|max| counted.count() <= max as usize);
    }
    // A caller's own certificate stands for its key and its names. A renewal has the same ones, and
    // must outlive the listed copy.
    Certificate::parse(&path.end_entity().der()).is_some_and(|own| {
        own.public_key == listed.public_key
            && own.caller_names.iter().all(|name| listed.caller_names.contains(name))
    })
}

impl ClientCertVerifier for ClientTrust {
    /// Health checks need no identity, so admission identifies the caller of each call instead.
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        time: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.has_path(own, others, time) {
            return Ok(ClientCertVerified::assertion());
        }
        self.standard.verify_client_cert(own, others, time)?;
        Err(CertificateError::Other(OtherError(Arc::new(NotVouchedFor))).into())
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rustls::crypto::aws_lc_rs::default_provider;

    use super::*;

    #[test]
    fn only_a_removed_certificate_makes_it_necessary_to_verify_clients_again() {
        let [a, b, c] = ["a", "b", "c"]
            .map(|name| rcgen::generate_simple_self_signed([name.into()]).unwrap().cert.pem());
        let trust = |listed: &[&str]| {
            ClientTrust::from_pem(&listed.concat(), default_provider().into()).unwrap()
        };
        let newer = [trust(&[&a, &b]), trust(&[&b, &a]), trust(&[&a, &c, &b]), trust(&[&a, &c])];
        assert_eq!(newer.map(|new| new.includes(&trust(&[&a, &b]))), [true, true, true, false]);
    }
}
