//! Limits on connections.

use authlete_grpc::v1::{TokenUpdateRequest, token_service_client::TokenServiceClient};
use futures_util::future::join_all;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn a_connection_over_the_limit_is_closed_until_a_slot_is_free() {
    let server = Setup::sandbox()
        .args(["--max-connections", "2", "--handshake-timeout", "1h"])
        .start()
        .await;
    let second = Client::connect(&server.address).await;
    second.health("").await.unwrap();
    wait_for_hang_up(&server.address, b"").await;
    assert_has(server.logged("cannot accept").await["cause"].as_str().unwrap(), "limit");
    server.health("").await.unwrap();

    drop(second);
    let address = format!("http://{}", server.address);
    eventually("a free connection permit", async || {
        let status = TokenServiceClient::connect(address.clone())
            .await
            .ok()?
            .update(TokenUpdateRequest::default())
            .await;
        status.err().filter(|status| status.code() == Code::InvalidArgument)
    })
    .await;
}

#[tokio::test]
async fn a_silent_socket_is_closed_but_a_quiet_client_is_not() {
    let server = Setup::sandbox().args(["--handshake-timeout", "1s"]).start().await;
    let greetings: [&[u8]; 2] = [b"", b"PRI * HT"];
    for waited in join_all(greetings.map(|text| wait_for_hang_up(&server.address, text))).await {
        // The default limit is ten seconds.
        assert!((1..10).contains(&waited.as_secs()), "{waited:?}");
    }
    server.health("").await.unwrap();
}

#[tokio::test]
async fn an_idle_connection_is_closed_but_not_during_a_call() {
    let upstream = Upstream::script([Step::ok().after(2500)]).await;
    let server = Setup::v3(&upstream.url).args(["--idle-timeout", "1s"]).start().await;
    server.update(rotation()).await.unwrap();
    server.health("").await.unwrap();
    eventually("an idle connection's end", async || server.is_closed().then_some(())).await;
}

#[tokio::test]
async fn a_client_moves_to_a_new_connection_at_the_maximum_age_with_no_failed_call() {
    let upstream = Upstream::script([Step::ok().after(450)]).await;
    let server = Setup::v3(&upstream.url).args(["--max-connection-age", "1s"]).start().await;
    let client = TokenServiceClient::connect(format!("http://{}", server.address)).await.unwrap();
    let request = TokenUpdateRequest {
        token_id: Some("id".into()),
        access_token_value_updated: Some(true),
        ..Default::default()
    };
    for _ in 0..5 {
        for result in
            join_all((0..4).map(async |_| client.clone().update(request.clone()).await)).await
        {
            result.unwrap();
        }
    }
    assert_eq!(upstream.count(), 20);
    assert_ne!(server.audit(0).await["peer"], server.audit(19).await["peer"]);
}

#[tokio::test]
async fn out_of_file_descriptors_it_warns_and_recovers() {
    let server = Setup::sandbox().after_shell("ulimit -n 32").start().await;
    let crowd = join_all((0..40).map(|_| TcpStream::connect(&server.address))).await;
    assert_has(
        server.logged("cannot accept").await["cause"].as_str().unwrap(),
        "Too many open files",
    );
    drop(crowd);
    Client::connect(&server.address).await.health("").await.unwrap();
    assert!(server.log().matches("cannot accept").count() < 20);
}
