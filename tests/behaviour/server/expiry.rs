//! Certificates that expire while the server runs.

use futures_util::future::join_all;
use rustls::version::{TLS12, TLS13};
use tokio_util::sync::CancellationToken;

use crate::support::{
    pki::{Authority, DISTANT, Identity, handshake},
    *,
};

const NAME: &[&str] = &["spiffe://test/billing"];

/// Enough time for a busy machine to make a first call, in seconds.
const LIFE: i64 = 5;

async fn start(
    authority: &Authority,
    files: &Files,
    upstream: &Upstream,
    flags: &[&str],
) -> Server {
    let Identity { certificate, key } = authority.issue(&["localhost"]);
    let setup = Setup::v3(&upstream.url)
        .args([
            "--tls-cert",
            &files.write("cert", certificate),
            "--tls-key",
            &files.write("key", key),
        ])
        .args(["--tls-client-ca", &files.write("ca", authority.pem()), "--timeout", "1m"]);
    flags.iter().fold(setup, |setup, flag| setup.args([flag])).start().await
}

async fn has_expired(expiry: i64) {
    eventually("the expiry", async || (now_millis() / 1000 > expiry).then_some(())).await;
}

#[tokio::test]
async fn an_expired_certificate_cannot_resume_its_session() {
    let authority = Authority::new();
    let files = Files::new();
    let upstream = Upstream::script([Step::ok()]).await;
    let server = start(&authority, &files, &upstream, &[]).await;
    let expiry = now_millis() / 1000 + LIFE;
    let identity = authority.issue_until(NAME, expiry);
    join_all([&TLS12, &TLS13].map(async |version| {
        let connector = authority.connector(Some(&identity), &[version]);
        let rotate = async || {
            let stream =
                handshake(&connector, &server.address).await.map_err(|error| error.to_string())?;
            Client::over(stream)
                .await
                .update(rotation())
                .await
                .map_err(|status| status.message().to_owned())
        };
        rotate().await.unwrap();
        has_expired(expiry).await;
        rotate().await.unwrap_err();
    }))
    .await;
    assert_eq!(upstream.count(), 2);
    // The handshakes themselves failed, so a client that has a new certificate will present that one.
    server.nth_logged("certificate expired", 1).await;
}

#[tokio::test]
async fn a_connection_ends_gracefully_when_its_certificate_or_an_intermediate_expires() {
    let authority = Authority::new();
    let files = Files::new();
    let gate = CancellationToken::new();
    let upstream = Upstream::script([Step::ok().gated(&gate)]).await;
    let server = start(&authority, &files, &upstream, &[]).await;
    let expiry = now_millis() / 1000 + LIFE;
    let [brief, lasting, expired] =
        [expiry, DISTANT, expiry - 1000].map(|expiry| authority.intermediate(expiry));
    let identities = [
        authority.issue_until(NAME, expiry),
        brief.issue(NAME).followed_by(&brief),
        lasting.issue_until(NAME, expiry).followed_by(&lasting),
        // This client sends an expired certificate that it does not need.
        authority.issue(NAME).followed_by(&expired),
    ];
    let clients = join_all(
        identities.iter().map(|identity| authority.connect(&server.address, Some(identity))),
    );
    let clients: Vec<_> = clients.await.into_iter().map(Result::unwrap).collect();
    let calls: Vec<_> = clients.iter().map(|client| client.spawn("Update", rotation())).collect();
    upstream.received(4).await;

    for client in &clients[..3] {
        eventually("GOAWAY", async || client.health("").await.err()).await;
        assert!(now_millis() / 1000 >= expiry);
    }
    has_expired(expiry).await;
    gate.cancel();
    for call in calls {
        assert_eq!(call.await.unwrap().unwrap()["accessToken"], "new-token");
    }
    clients[3].update(rotation()).await.unwrap();
}

#[tokio::test]
async fn an_old_copy_of_an_intermediate_may_expire_and_cost_no_call() {
    let authority = Authority::new();
    let files = Files::new();
    let upstream = Upstream::script([Step::ok()]).await;
    let server = start(&authority, &files, &upstream, &[]).await;
    let expiry = now_millis() / 1000 + LIFE;
    let valid = authority.intermediate(DISTANT);
    let old = authority.copy_of(&valid, expiry);
    let identities = [
        valid.issue(NAME).followed_by(&valid).followed_by(&old),
        valid.issue(NAME).followed_by(&old).followed_by(&valid),
    ];
    let connect =
        async |identity| authority.connect(&server.address, Some(identity)).await.unwrap();
    let earlier = join_all(identities.iter().map(&connect)).await;
    has_expired(expiry).await;
    let later = join_all(identities.iter().map(&connect)).await;
    for client in earlier.iter().chain(&later) {
        client.update(rotation()).await.unwrap();
    }
}

#[tokio::test]
async fn a_client_that_ignores_goaway_has_no_rights_from_its_expired_certificate() {
    let authority = Authority::new();
    let files = Files::new();
    let upstream = Upstream::script([Step::ok()]).await;
    let rules = format!("certificate = {NAME:?}\nmethods = ['Update']\nchanges = ['rotate']");
    let policy = format!("--policy={}", files.write("policy", caller("billing", &rules)));
    let servers = [
        start(&authority, &Files::new(), &upstream, &[]).await,
        start(&authority, &files, &upstream, &[&policy]).await,
    ];
    let expiry = now_millis() / 1000 + LIFE;
    let connector = authority.connector(Some(&authority.issue_until(NAME, expiry)), &[&TLS13]);
    let clients = join_all(servers.iter().map(async |server| {
        let stream = handshake(&connector, &server.address).await.unwrap();
        let client = Client::ignoring_goaway(stream).await;
        client.update(rotation()).await.unwrap();
        client
    }))
    .await;
    has_expired(expiry).await;
    for client in &clients {
        let status =
            assert_error(client.update(rotation()).await, Code::Unauthenticated, "CALLER_UNKNOWN");
        assert_has(status.message(), "has expired");
    }
    clients[1].key("billing").update(rotation()).await.unwrap();
}

#[tokio::test]
async fn the_expiry_metric_follows_the_certificates_that_clients_need() {
    let root = Authority::new();
    let files = Files::new();
    let soon = DISTANT - 1000;
    let [brief, lasting] = [soon, DISTANT + 1000].map(|expiry| root.intermediate(expiry));
    let below_brief = brief.intermediate(DISTANT + 1000);
    let issue = |issuer: &Authority| issuer.issue(&["localhost"]).followed_by(issuer);
    for (identity, expected) in [
        (issue(&brief), soon),
        (issue(&below_brief).followed_by(&brief).followed_by(&root), soon),
        (issue(&lasting).followed_by(&brief), DISTANT),
        (issue(&Authority::until(soon)), DISTANT),
    ] {
        let cert = files.write("cert", identity.certificate);
        let key = files.write("key", identity.key);
        let setup = Setup::sandbox().args([
            "--tls-cert",
            &cert,
            "--tls-key",
            &key,
            "--metrics-listen",
            "127.0.0.1:0",
        ]);
        let shown =
            setup.start().await.metric(r#"certificate_expiry_timestamp_seconds{file="tls"}"#).await;
        assert_eq!(shown, Some(expected as f64));
    }
}
