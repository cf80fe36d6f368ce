//! Certificates and keys from PEM text, as openssl's commands write it. No
//! message here quotes the text.

use rustls::{
    CertificateError,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use x509_parser::{parse_x509_certificate, prelude::X509Version};

use crate::clock::now_millis;

const VERSION_1: &str = "is X.509 version 1, as `openssl x509 -req` makes with no extensions; issue it again with a subjectAltName";

pub struct Certificate {
    pub der: CertificateDer<'static>,
    /// In seconds since the epoch.
    pub not_before: i64,
    pub not_after: i64,
    pub is_version_1: bool,
    pub has_names: bool,
    pub is_authority: bool,
}

impl Certificate {
    /// `None` if `der` does not start with a certificate.
    fn parse(der: &[u8]) -> Option<(Self, &[u8])> {
        let (rest, parsed) = parse_x509_certificate(der).ok()?;
        let certificate = Self {
            der: der.get(..der.len() - rest.len())?.to_vec().into(),
            not_before: parsed.validity().not_before.timestamp(),
            not_after: parsed.validity().not_after.timestamp(),
            is_version_1: parsed.version() == X509Version::V1,
            has_names: parsed.subject_alternative_name().is_ok_and(|names| names.is_some()),
            is_authority: parsed.is_ca(),
        };
        Some((certificate, rest))
    }

    pub fn version_fault(&self) -> Option<&'static str> {
        self.is_version_1.then_some(VERSION_1)
    }
}

/// The certificates in a file, of which there is at least one. `what` names the
/// file in an error, or in a warning about a certificate's dates.
pub fn read_all(pem: &str, what: &str) -> Result<Vec<Certificate>, String> {
    // `openssl x509 -trustout` and old tools give a certificate other labels.
    let pem = tidy(pem)
        .replace(" TRUSTED CERTIFICATE-", " CERTIFICATE-")
        .replace(" X509 CERTIFICATE-", " CERTIFICATE-");
    let mut certificates = Vec::new();
    for (der, number) in CertificateDer::pem_slice_iter(pem.as_bytes()).zip(1..) {
        let broken =
            || format!("certificate {number} in the {what} is broken; copy it again, whole");
        let der = der.map_err(|_| broken())?;
        let (certificate, trust) = Certificate::parse(&der).ok_or_else(broken)?;
        let now = now_millis() / 1000;
        // In openssl's trust settings, this tag starts the uses that are rejected.
        if trust.contains(&0xA0) {
            tracing::warn!(
                "certificate {number} in the {what} is marked as rejected for some use, and is left out"
            );
            continue;
        } else if certificate.not_after < now {
            tracing::warn!("certificate {number} in the {what} has expired; renew it");
        } else if certificate.not_before > now {
            tracing::warn!(
                "certificate {number} in the {what} is not valid yet; check it, and this machine's clock"
            );
        }
        certificates.push(certificate);
    }
    if certificates.is_empty() {
        return Err(format!("the {what} holds no PEM certificate{}", instead(&pem)));
    }
    Ok(certificates)
}

/// The certificates in a CA file, each of which can serve as a root.
pub fn authorities(pem: &str, what: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let roots: Vec<_> = read_all(pem, what)?.into_iter().map(|root| root.der).collect();
    match roots.iter().find_map(|root| webpki::anchor_from_trusted_cert(root).err()) {
        Some(error) => Err(format!("a certificate in the {what} cannot serve as a root ({error})")),
        None => Ok(roots),
    }
}

pub fn read_key(pem: &str) -> Result<PrivateKeyDer<'static>, String> {
    let pem = tidy(pem);
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .ok()
        .filter(|_| !pem.contains(",ENCRYPTED"))
        .ok_or_else(|| {
            format!("the key file holds no unencrypted PEM private key{}", instead(&pem))
        })
}

/// Undoes the indentation of YAML, and the escaped line ends of JSON.
fn tidy(pem: &str) -> String {
    pem.replace("\\n", "\n").lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// What a file holds in place of what it should, and the mend.
fn instead(pem: &str) -> &'static str {
    let known = [
        (" ENCRYPTED PRIVATE KEY-", ", but an encrypted key; decrypt it with `openssl pkey`"),
        (",ENCRYPTED", ", but an encrypted key; decrypt it with `openssl pkey`"),
        (
            "CERTIFICATE REQUEST-",
            ", but a signing request; give the certificate that was issued for it",
        ),
        (" PKCS7-", ", but a PKCS #7 bundle; convert it with `openssl pkcs7 -print_certs`"),
        (" OPENSSH PRIVATE KEY-", ", but an SSH key; make one with `openssl genpkey`"),
        (" PUBLIC KEY-", ", but a public key"),
        (" CERTIFICATE-", ", but a certificate; check that the files are not swapped"),
        (" PRIVATE KEY-", ", but a private key; check that the files are not swapped"),
    ];
    known
        .into_iter()
        .find(|(label, _)| pem.contains(label))
        .map_or("; convert it to PEM", |(_, said)| said)
}

/// Why a handshake failed, in plain words where rustls has only a name.
pub fn explain(error: &rustls::Error) -> String {
    let cause = match error {
        rustls::Error::InvalidCertificate(CertificateError::Other(other)) => other.0.downcast_ref(),
        _ => None,
    };
    match cause {
        Some(webpki::Error::UnsupportedCertVersion) => {
            format!("the peer's certificate {VERSION_1}")
        }
        Some(webpki::Error::CaUsedAsEndEntity) => {
            "the peer's certificate is a CA's, as `openssl req -x509` makes; issue it again with \
            `-addext basicConstraints=critical,CA:FALSE`"
                .into()
        }
        _ => error.to_string(),
    }
}
