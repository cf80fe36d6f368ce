//! TLS on the gRPC port.

use serde_json::json;
use tonic_health::pb::health_check_response::ServingStatus;

use crate::support::{
    pki::{Authority, secured},
    *,
};

#[tokio::test]
async fn a_renewed_pair_is_picked_up_and_a_bad_one_is_not() {
    let old = Authority::new();
    let new = Authority::new();
    let files = Files::new();
    let server = secured(&old, &files).start().await;
    let first = old.connect(&server.address, None).await.unwrap();
    first.update(json!({"accessToken": "sandbox-token"})).await.unwrap();
    server.health("").await.expect_err("plain text on a TLS port");

    let renewed = new.issue(&["localhost"]);
    files.write("cert", format!("\u{feff}{}", renewed.certificate.replace('\n', "\r\n")));
    assert_has(
        server.logged("keeping the last good value").await["cause"].as_str().unwrap(),
        "not a usable pair",
    );
    old.connect(&server.address, None).await.unwrap().health("").await.unwrap();

    files.write("key", renewed.key);
    server.logged("reloaded").await;
    new.connect(&server.address, None).await.unwrap().health("").await.unwrap();
    assert!(old.connect(&server.address, None).await.is_err());
    first.health("").await.unwrap();
}

#[tokio::test]
async fn unusable_files_stop_the_start() {
    let authority = Authority::new();
    let files = Files::new();
    let cases = [
        ("cert", "text".into(), "no PEM certificate"),
        ("key", authority.pem(), "no unencrypted PEM private key"),
        ("key", authority.issue(&["localhost"]).key, "not a usable pair"),
        ("ca", "text".into(), "the CA file holds no PEM certificate"),
    ];
    for (name, contents, cause) in cases {
        let setup = secured(&authority, &files)
            .args(["--tls-client-ca", &files.write("ca", authority.pem())]);
        files.write(name, contents);
        assert_has(&setup.refusal().await, cause);
    }
    assert_has(&Setup::sandbox().args(["--tls-client-ca", "ca"]).refusal().await, "needs TLS");
}

#[tokio::test]
async fn a_handshake_has_a_time_limit() {
    let authority = Authority::new();
    let files = Files::new();
    let server = secured(&authority, &files).args(["--handshake-timeout", "300ms"]).start().await;
    let greetings: [&[u8]; 2] = [b"", b"\x16\x03\x01"];
    for greeting in greetings {
        let waited = wait_for_hang_up(&server.address, greeting).await;
        // The default limit is ten seconds.
        assert!((300..10_000).contains(&waited.as_millis()), "{waited:?}");
    }
}

#[tokio::test]
async fn with_a_client_ca_calls_need_its_certificate_and_health_does_not() {
    let authority = Authority::new();
    let stranger = Authority::new();
    let files = Files::new();
    let setup =
        secured(&authority, &files).args(["--tls-client-ca", &files.write("ca", authority.pem())]);
    let server = setup.start().await;
    let call = async |identity| {
        let client = authority.connect(&server.address, identity).await.unwrap();
        (
            client.health("").await.is_ok(),
            client.update(json!({"accessToken": "sandbox-token"})).await,
        )
    };
    let known = authority.issue(&["spiffe://test/billing"]);
    let of_another_ca = stranger.issue(&["spiffe://test/billing"]);

    call(Some(&known)).await.1.unwrap();
    assert_eq!(server.audit(0).await["caller"], "spiffe://test/billing");
    let (healthy, anonymous) = call(None).await;
    assert!(healthy);
    assert_error(anonymous, Code::Unauthenticated, "CALLER_UNKNOWN");
    assert_has(call(Some(&of_another_ca)).await.1.unwrap_err().message(), "transport");

    files.write("ca", stranger.pem());
    server.logged("reloaded").await;
    call(Some(&of_another_ca)).await.1.unwrap();
    assert_has(call(Some(&known)).await.1.unwrap_err().message(), "transport");
}

#[tokio::test]
async fn the_health_port_is_plain_and_serves_nothing_else() {
    let authority = Authority::new();
    let files = Files::new();
    let server = secured(&authority, &files).args(["--health-listen", "127.0.0.1:0"]).start().await;
    let probe = Client::connect(&server.port("health").await).await;
    assert_eq!(probe.health("").await.unwrap(), ServingStatus::Serving);
    assert_eq!(probe.update(update()).await.unwrap_err().code(), Code::Unimplemented);
}

#[tokio::test]
async fn a_bare_tcp_probe_is_not_logged() {
    let authority = Authority::new();
    let files = Files::new();
    let server = secured(&authority, &files).start().await;
    server.logged("a TLS handshake failed").await;
    for _ in 0..5 {
        drop(tokio::net::TcpStream::connect(&server.address).await.unwrap());
    }
    authority.connect(&server.address, None).await.unwrap().health("").await.unwrap();
    // The only failed handshake in the log is from the plain-text client that `Setup::start` opens.
    assert_eq!(server.stop().await.matches("handshake").count(), 1);
}
