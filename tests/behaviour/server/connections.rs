//! Limits on connections.

use authlete_grpc::v1::{TokenUpdateRequest, token_service_client::TokenServiceClient};
use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::Instant,
};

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

#[tokio::test]
async fn an_old_connection_ends_even_if_its_client_stays_but_not_during_a_long_call() {
    // The call outlasts the five seconds that a client gets to leave.
    let upstream = Upstream::script([Step::ok().after(6500)]).await;
    let flags = ["--max-connection-age", "1s", "--timeout", "1m"];
    let server = Setup::v3(&upstream.url).args(flags).start().await;
    let started = Instant::now();
    let busy = Client::connect(&server.address).await;
    let quiet = Client::connect(&server.address).await;
    let (rotated, _, age) = tokio::join!(
        busy.update(rotation()),
        wait_for_hang_up(&server.address, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
        eventually("GOAWAY", async || quiet.is_closed().then(|| started.elapsed())),
    );
    assert_eq!(rotated.unwrap()["accessToken"], "new-token");
    assert!(age.as_millis() >= 900, "{age:?}");
}

#[tokio::test]
async fn the_health_port_keeps_64_connections_and_closes_the_oldest() {
    let server = Setup::sandbox().args(["--health-listen", "127.0.0.1:0"]).start().await;
    let address = server.port("health").await;
    let mut probes = Vec::<Client>::new();
    for count in 1..=65 {
        let probe = Client::connect(&address).await;
        probe.health("").await.unwrap();
        probes.push(probe);
        assert_eq!(probes[0].health("").await.is_ok(), count <= 64, "{count}");
    }
    for probe in &probes[1..] {
        probe.health("").await.unwrap();
    }
}

#[tokio::test]
async fn the_metrics_port_keeps_64_connections_and_closes_the_oldest() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let address = server.port("metrics").await;
    let mut sockets = Vec::new();
    for _ in 0..65 {
        sockets.push(TcpStream::connect(&address).await.unwrap());
    }
    // The newest goes first, because its answer proves that the server has accepted them all.
    for (index, is_open) in [(64, true), (0, false), (1, true)] {
        let mut reply = Vec::new();
        let _ = sockets[index].write_all(b"GET /metrics HTTP/1.1\r\nhost: x\r\n\r\n").await;
        let _ = sockets[index].read_to_end(&mut reply).await;
        assert_eq!(reply.starts_with(b"HTTP/1.1 200"), is_open, "{index}");
    }
}
