//! Changes to the TLS files while callers with certificates are connected.

use rustls::version::TLS13;
use tokio_util::sync::CancellationToken;

use crate::support::{
    pki::{Authority, handshake},
    *,
};

#[tokio::test]
async fn removing_a_ca_ends_its_callers_connections_and_no_other_change_ends_any() {
    let [kept, removed, added] = [(); 3].map(|()| Authority::new());
    let files = Files::new();
    let gate = CancellationToken::new();
    let upstream = Upstream::script([Step::ok().gated(&gate), Step::ok()]).await;
    let renew_certificate = || {
        let identity = kept.issue(&["localhost"]);
        files.write("pair", identity.certificate + &identity.key)
    };
    let pair = renew_certificate();
    let server = Setup::v3(&upstream.url)
        .args(["--tls-cert", &pair, "--tls-key", &pair, "--timeout", "1m"])
        .args(["--tls-client-ca", &files.write("ca", kept.pem() + &removed.pem())])
        .start()
        .await;
    let identity = removed.issue(&["leaked.test"]);
    let polite = kept.connect(&server.address, Some(&identity)).await.unwrap();
    let stream = handshake(&kept.connector(Some(&identity), &[&TLS13]), &server.address).await;
    let rude = Client::ignoring_goaway(stream.unwrap()).await;
    let other = kept.connect(&server.address, Some(&kept.issue(&["other.test"]))).await.unwrap();
    let anonymous = kept.connect(&server.address, None).await.unwrap();
    let in_flight = polite.spawn("Update", rotation());
    upstream.received(1).await;

    renew_certificate();
    server.nth_logged("reloaded", 0).await;
    files.write("ca", kept.pem() + &removed.pem() + &added.pem());
    server.nth_logged("reloaded", 1).await;
    for client in [&polite, &rude, &other] {
        client.update(rotation()).await.unwrap();
    }

    files.write("ca", kept.pem() + &added.pem());
    server.nth_logged("reloaded", 2).await;
    let refusal =
        assert_error(rude.update(rotation()).await, Code::Unauthenticated, "CALLER_UNKNOWN");
    assert_has(refusal.message(), "no longer trusted");
    eventually("GOAWAY", async || polite.health("").await.err()).await;
    gate.cancel();
    assert_eq!(in_flight.await.unwrap().unwrap()["accessToken"], "new-token");
    other.update(rotation()).await.unwrap();
    anonymous.health("").await.unwrap();
}

#[tokio::test]
async fn a_client_that_stays_after_goaway_still_loses_its_rights_with_its_ca() {
    let authority = Authority::new();
    let files = Files::new();
    let setup = pki::secured(&authority, &files).args(["--max-connection-age", "100ms"]);
    let server = setup.args(["--tls-client-ca", &files.write("ca", authority.pem())]).start().await;
    let connector = authority.connector(Some(&authority.issue(&["leaked.test"])), &[&TLS13]);
    let rude = Client::ignoring_goaway(handshake(&connector, &server.address).await.unwrap()).await;
    let polite = Client::over(handshake(&connector, &server.address).await.unwrap()).await;
    eventually("GOAWAY", async || polite.health("").await.err()).await;

    files.write("ca", Authority::new().pem());
    let list = async || rude.call("List", serde_json::json!({})).await.err();
    assert_has(eventually("a refusal", list).await.message(), "no longer trusted");
}
