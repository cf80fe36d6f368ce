//! Parses certificates and private keys from PEM text, in the forms that openssl writes. No message
//! here quotes the text, which may hold a private key.

use std::iter::successors;

use rustls::{
    CertificateError,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use x509_parser::{parse_x509_certificate, prelude::X509Version};

use crate::clock::now_millis;

pub const VERSION_1: &str = "is X.509 version 1, as `openssl x509 -req` makes with no extensions; issue it again with a subjectAltName";

#[derive(Debug)]
pub struct Certificate {
    pub der: CertificateDer<'static>,
    /// In seconds since the epoch.
    pub not_before: i64,
    pub not_after: i64,
    pub is_version_1: bool,
    pub has_names: bool,
    pub is_authority: bool,
    /// Whether it may sign other certificates, if it is trusted.
    pub may_sign: bool,
    /// The most intermediate CAs that may follow it in a chain, if it sets a limit.
    pub max_intermediates: Option<u32>,
    /// Its URI and DNS names, by which a caller is known.
    pub caller_names: Vec<String>,
    pub public_key: Vec<u8>,
    pub subject: Vec<u8>,
    pub issuer: Vec<u8>,
}

impl Certificate {
    /// Parses the certificate at the start of `der`, and also returns the bytes that follow it.
    fn parse_start(der: &[u8]) -> Option<(Self, &[u8])> {
        let (rest, parsed) = parse_x509_certificate(der).ok()?;
        let der = CertificateDer::from(der.get(..der.len() - rest.len())?.to_vec());
        let caller_names = caller_names(&der).unwrap_or_default();
        let constraints = parsed.basic_constraints().ok().flatten().map(|found| found.value);
        let usage = parsed.key_usage().ok().flatten().map(|found| found.value);
        let signs = usage.map(|usage| usage.key_cert_sign());
        let may_sign = match constraints {
            Some(constraints) => constraints.ca && signs != Some(false),
            // An old root says nothing of what it may do, but it has no names of a caller either.
            None => signs.unwrap_or(caller_names.is_empty()),
        };
        let certificate = Self {
            der,
            may_sign,
            max_intermediates: constraints.and_then(|constraints| constraints.path_len_constraint),
            caller_names,
            public_key: parsed.public_key().raw.into(),
            not_before: parsed.validity().not_before.timestamp(),
            not_after: parsed.validity().not_after.timestamp(),
            is_version_1: parsed.version() == X509Version::V1,
            has_names: parsed.subject_alternative_name().is_ok_and(|names| names.is_some()),
            is_authority: parsed.is_ca(),
            subject: parsed.subject().as_raw().into(),
            issuer: parsed.issuer().as_raw().into(),
        };
        Some((certificate, rest))
    }

    pub fn parse(der: &[u8]) -> Option<Self> {
        Some(Self::parse_start(der)?.0)
    }
}

/// The URI and DNS names in a certificate. DNS names are in lower case.
pub fn caller_names(der: &CertificateDer) -> Option<Vec<String>> {
    let certificate = webpki::EndEntityCert::try_from(der).ok()?;
    let uris = certificate.valid_uri_names().map(String::from);
    Some(uris.chain(certificate.valid_dns_names().map(str::to_ascii_lowercase)).collect())
}

/// When the first of the certificates that clients need from a server's `chain` expires. They do not
/// need a root, a certificate that signed none of the others, or an older copy of an intermediate.
pub fn chain_expiry(chain: &[Certificate]) -> Option<i64> {
    let issuer_of = |link: &&Certificate| {
        let issuers = chain.iter().filter(|other| other.subject == link.issuer);
        let latest = issuers.max_by_key(|issuer| issuer.not_after);
        latest.filter(|issuer| issuer.subject != issuer.issuer)
    };
    successors(chain.first(), issuer_of).take(chain.len()).map(|link| link.not_after).min()
}

/// Parses the certificates in a PEM file, and fails if there are none. `what` names the file in
/// errors and warnings.
pub fn read_all(pem: &str, what: &str) -> Result<Vec<Certificate>, String> {
    // `openssl x509 -trustout` and old tools write other PEM labels for a certificate.
    let pem = tidy(pem)
        .replace(" TRUSTED CERTIFICATE-", " CERTIFICATE-")
        .replace(" X509 CERTIFICATE-", " CERTIFICATE-");
    let mut certificates = Vec::new();
    for (der, number) in CertificateDer::pem_slice_iter(pem.as_bytes()).zip(1..) {
        let broken =
            || format!("certificate {number} in the {what} is broken; copy it again, whole");
        let der = der.map_err(|_| broken())?;
        let (certificate, trust) = Certificate::parse_start(&der).ok_or_else(broken)?;
        let now = now_millis() / 1000;
        // openssl appends its trust settings to the certificate. In them, the DER tag 0xA0 starts
        // the list of rejected uses.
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

/// Parses the certificates in a CA file, and fails unless each can serve as a trust anchor.
pub fn authorities(pem: &str, what: &str) -> Result<Vec<Certificate>, String> {
    let roots = read_all(pem, what)?;
    match roots.iter().find_map(|root| webpki::anchor_from_trusted_cert(&root.der).err()) {
        Some(error) => Err(format!("a certificate in the {what} cannot serve as a root ({error})")),
        None => Ok(roots),
    }
}

pub fn read_key(pem: &str) -> Result<PrivateKeyDer<'static>, String> {
    let pem = tidy(pem);
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok();
    key.filter(|_| !pem.contains(",ENCRYPTED")).ok_or_else(|| {
        format!("the key file holds no unencrypted PEM private key{}", instead(&pem))
    })
}

/// Removes the indentation and `\n` escapes that PEM text gets when copied from YAML or JSON.
fn tidy(pem: &str) -> String {
    pem.replace("\\n", "\n").lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// Returns the end of an error message, which says what the file holds instead and how to fix it.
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
    let found = known.into_iter().find(|(label, _)| pem.contains(label));
    found.map_or("; convert it to PEM", |(_, said)| said)
}

/// A client's chain is correctly signed, but by a listed certificate that may not vouch for it.
#[derive(Debug, thiserror::Error)]
#[error(
    "the certificate in --tls-client-ca that signed the peer's has expired, may not sign certificates, or allows fewer intermediate CAs"
)]
pub struct NotVouchedFor;

/// Explains why a TLS handshake failed. Common certificate mistakes get a full sentence,
/// because rustls reports only their names.
pub fn explain(error: &rustls::Error) -> String {
    let cause = match error {
        rustls::Error::InvalidCertificate(CertificateError::Other(other)) => &other.0,
        _ => return error.to_string(),
    };
    match cause.downcast_ref() {
        Some(webpki::Error::UnsupportedCertVersion) => {
            format!("the peer's certificate {VERSION_1}")
        }
        Some(webpki::Error::CaUsedAsEndEntity) => {
            "the peer's certificate is a CA's, as `openssl req -x509` makes; issue it again with \
            `-addext basicConstraints=critical,CA:FALSE`"
                .into()
        }
        _ if cause.is::<NotVouchedFor>() => cause.to_string(),
        _ => error.to_string(),
    }
}
