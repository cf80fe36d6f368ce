//! Which client certificates a certificate in `--tls-client-ca` vouches for.

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rustls::version::TLS13;
use serde_json::json;

use crate::support::{
    pki::{Authority, DISTANT, Identity, expiring, handshake, secured},
    *,
};

const LONG_AGO: i64 = 1_000_000_000;

/// A private key, and the parameters of a certificate for it.
struct Holder {
    key: KeyPair,
    params: CertificateParams,
}

impl Holder {
    fn new(subject: &str, names: &[&str], is_ca: IsCa) -> Self {
        let mut params =
            CertificateParams::new(Vec::from_iter(names.iter().map(|name| name.to_string())))
                .unwrap();
        params.distinguished_name.push(DnType::CommonName, subject);
        params.is_ca = is_ca;
        Self { key: KeyPair::generate().unwrap(), params: expiring(params, DISTANT) }
    }

    fn caller(name: &str) -> Self {
        Self::new(name, &[name], IsCa::ExplicitNoCa)
    }

    fn ca(subject: &str, constraints: BasicConstraints) -> Self {
        Self::new(subject, &[], IsCa::Ca(constraints))
    }

    /// The same private key, with another certificate.
    fn but(&self, change: impl FnOnce(CertificateParams) -> CertificateParams) -> Self {
        let key = KeyPair::from_pem(&self.key.serialize_pem()).unwrap();
        Self { key, params: change(self.params.clone()) }
    }

    fn until(&self, expiry: i64) -> Self {
        self.but(|params| expiring(params, expiry))
    }

    fn signed_by(&self, signer: &Self) -> Identity {
        let issuer = Issuer::from_params(&signer.params, &signer.key);
        let certificate = self.params.signed_by(&self.key, &issuer).unwrap().pem();
        Identity { certificate, key: self.key.serialize_pem() }
    }

    fn pem(&self) -> String {
        self.signed_by(self).certificate
    }
}

async fn listing(authority: &Authority, files: &Files, listed: &str) -> Server {
    secured(authority, files).args(["--tls-client-ca", &files.write("ca", listed)]).start().await
}

async fn is_accepted(listed: &str, identity: &Identity) -> bool {
    let (authority, files) = (Authority::new(), Files::new());
    let server = listing(&authority, &files, listed).await;
    // In TLS 1.3, a client learns only after its handshake that its certificate was refused.
    let stream = handshake(&authority.connector(Some(identity), &[&TLS13]), &server.address).await;
    let is_accepted = Client::over(stream.unwrap()).await.call("List", json!({})).await.is_ok();
    if !is_accepted {
        server.logged("the certificate in --tls-client-ca that signed").await;
    }
    is_accepted
}

#[tokio::test]
async fn a_listed_certificate_that_is_no_ca_vouches_only_for_itself() {
    for constraints in [IsCa::ExplicitNoCa, IsCa::NoCa] {
        let reader = Holder::new("reader", &["reader.test"], constraints);
        let admin = Holder::new("admin", &["admin.test"], constraints);
        let renamed = reader.but(|mut params| {
            params.subject_alt_names.clone_from(&admin.params.subject_alt_names);
            params
        });
        let listed = reader.pem() + &admin.pem();
        for (case, identity, expected) in [
            ("itself", reader.signed_by(&reader), true),
            ("its renewal", reader.until(DISTANT + 1).signed_by(&reader), true),
            ("another's name", Holder::caller("admin.test").signed_by(&reader), false),
            ("another's name on its own key", renamed.signed_by(&reader), false),
            ("its name on another key", Holder::caller("reader.test").signed_by(&reader), false),
        ] {
            assert_eq!(is_accepted(&listed, &identity).await, expected, "{case}");
        }
        assert!(is_accepted(&reader.until(LONG_AGO).pem(), &reader.signed_by(&reader)).await);
    }
}

#[tokio::test]
async fn a_listed_ca_vouches_within_its_own_limits() {
    let caller = Holder::caller("shop.test");
    let root = Holder::ca("root", BasicConstraints::Unconstrained);
    let expired = root.until(LONG_AGO).pem();
    let with_usage = |usage| {
        root.but(|mut params| {
            params.key_usages = vec![usage];
            params
        })
    };
    let old_root = Holder::new("old root", &[], IsCa::NoCa);
    let mut named_root = Holder::new("named root", &["ca.test"], IsCa::NoCa);
    named_root.params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    for (case, listed, signer, expected) in [
        ("a root known by its key usage", named_root.pem(), &named_root, true),
        ("an old root", old_root.pem(), &old_root, true),
        ("expired", expired.clone(), &root, false),
        ("expired, before its renewal", expired.clone() + &root.pem(), &root, true),
        ("expired, after its renewal", root.pem() + &expired, &root, true),
        ("expired, beside another CA", expired + &old_root.pem(), &root, false),
        ("may sign", with_usage(KeyUsagePurpose::KeyCertSign).pem(), &root, true),
        ("may not sign", with_usage(KeyUsagePurpose::CrlSign).pem(), &root, false),
    ] {
        assert_eq!(is_accepted(&listed, &caller.signed_by(signer)).await, expected, "{case}");
    }
    for (max_intermediates, expected) in [(0, false), (1, true)] {
        let root = Holder::ca("root", BasicConstraints::Constrained(max_intermediates));
        let intermediate = Holder::ca("intermediate", BasicConstraints::Unconstrained);
        let mut chain = caller.signed_by(&intermediate);
        chain.certificate += &intermediate.signed_by(&root).certificate;
        assert_eq!(is_accepted(&root.pem(), &chain).await, expected);
    }
}

#[tokio::test]
async fn an_open_connection_loses_its_rights_when_its_ca_expires() {
    let (authority, files) = (Authority::new(), Files::new());
    let [expiring, shortened, renewed] = ["expiring", "shortened", "renewed"]
        .map(|name| Holder::ca(name, BasicConstraints::Unconstrained));
    let soon = now_millis() / 1000 + 6;
    let others = expiring.until(soon).pem() + &renewed.until(soon).pem() + &renewed.pem();
    let server = listing(&authority, &files, &(shortened.pem() + &others)).await;
    let mut clients = Vec::new();
    for ca in [&expiring, &shortened, &renewed] {
        let connector =
            authority.connector(Some(&Holder::caller("shop.test").signed_by(ca)), &[&TLS13]);
        let client =
            Client::ignoring_goaway(handshake(&connector, &server.address).await.unwrap()).await;
        client.call("List", json!({})).await.unwrap();
        clients.push(client);
    }
    files.write("ca", shortened.until(soon).pem() + &others);

    let refusal = async |client: &Client| {
        let status =
            eventually("a refusal", async || client.call("List", json!({})).await.err()).await;
        assert!(now_millis() / 1000 > soon);
        reason(&status)
    };
    let reasons = tokio::join!(refusal(&clients[0]), refusal(&clients[1]));
    assert_eq!(<[_; 2]>::from(reasons), ["CALLER_UNKNOWN"; 2]);
    clients[2].call("List", json!({})).await.unwrap();
}

#[tokio::test]
async fn check_warns_of_a_listed_ca_that_can_vouch_for_nobody() {
    let (authority, files) = (Authority::new(), Files::new());
    let mut unable = Holder::ca("root", BasicConstraints::Unconstrained);
    unable.params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    for (listed, is_warned) in [
        (unable, true),
        (Holder::new("nameless", &[], IsCa::ExplicitNoCa), false),
        (Holder::new("old root", &[], IsCa::NoCa), false),
        (Holder::caller("shop.test"), false),
    ] {
        let flag = ["--tls-client-ca", &files.write("ca", listed.pem())];
        let finished = secured(&authority, &files).args(flag).run("check").await;
        assert_eq!(finished.stderr.contains("may not sign certificates"), is_warned);
    }
}
