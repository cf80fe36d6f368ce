//! Connections to Authlete that are open before a call needs them.

use std::collections::HashSet;

use futures_util::future::join_all;

use crate::support::{
    http2::{Answer, Http2, Order},
    pki::Authority,
    upstream::reserved_port,
    *,
};

#[tokio::test]
async fn an_http2_connection_is_opened_at_the_start_and_after_a_loss() {
    let upstream = Http2::start(100, &[Answer::Ok]);
    let server = upstream.setup.start().await;
    upstream
        .hears("a warm-up, and the question of the limit", |heard| {
            heard.hang_ups.len() == 1 && !heard.gets.is_empty()
        })
        .await;
    join_all((0..80).map(async |_| server.update(rotation()).await.unwrap())).await;
    let heard = upstream.heard();
    assert_eq!((heard.connections, heard.posts), (2, vec![heard.gets[0]; 80]));

    upstream.order(Order::Close);
    upstream.hears("a new warm-up", |heard| heard.gets.last() > Some(&1)).await;
    server.update(rotation()).await.unwrap();
    let heard = upstream.heard();
    assert_eq!(heard.posts.last(), heard.gets.last());
}

#[tokio::test]
async fn a_warm_up_finds_a_dead_connection_before_a_call_does() {
    let upstream = Http2::start(100, &[Answer::Ok]);
    let server = upstream.setup.start().await;
    upstream.hears("a second warm-up", |heard| heard.gets.len() > 1).await;
    upstream.order(Order::Freeze);
    upstream.hears("the dead connection's end", |heard| heard.hang_ups.contains(&0)).await;
    server.update(rotation()).await.unwrap();
}

#[tokio::test]
async fn a_few_http1_connections_are_warmed_with_no_credential() {
    let authority = Authority::new();
    let files = Files::new();
    let acceptor = authority.issue(&["127.0.0.1"]).acceptor();
    let upstream = Upstream::on(reserved_port(), Some(acceptor), async |_| Step::ok());
    let setup = Setup::v3(&format!("{}/gateway", upstream.url));
    let server = setup.args(["--upstream-ca", &files.write("ca", authority.pem())]).start().await;
    // The first round is a single trial request and then four at once. The second is four more.
    let warm_ups = eventually("a second round", async || {
        Some(upstream.warm_ups.lock().unwrap().clone()).filter(|seen| seen.len() >= 9)
    })
    .await;
    assert!(warm_ups.iter().all(|seen| seen.line == "GET /gateway/api/info"
        && seen.headers["request-id"].starts_with("authlete-grpc-")
        && !seen.headers.contains_key("authorization")));
    assert_eq!(
        warm_ups.iter().map(|seen| seen.connection).collect::<HashSet<_>>(),
        (0..4).collect()
    );
    server.update(update()).await.unwrap();
}

#[tokio::test]
async fn a_plain_upstream_gets_no_warm_up() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let_warm_ups_fall_due(0).await;
    server.update(update()).await.unwrap();
    assert_eq!(upstream.warm_ups.lock().unwrap().len(), 0);
}

/// Starts another server, and waits until it has repeated its warm-up request `times` times. By
/// then the server under test has had as many chances to send one.
async fn let_warm_ups_fall_due(times: usize) {
    let upstream = Http2::start(100, &[Answer::Ok]);
    let _server = upstream.setup.start().await;
    upstream.hears("repeated warm-ups", |heard| heard.gets.len() > times).await;
}

#[tokio::test]
async fn a_warm_up_that_is_refused_or_cut_backs_off_and_is_logged_once() {
    let cases = [(Answer::Status(403), 1), (Answer::Status(429), 1), (Answer::Abandon(0), 4)];
    join_all(cases.map(async |(answer, most)| {
        let upstream = Http2::start(100, &[Answer::Ok]);
        upstream.answer_gets(answer);
        let server = upstream.setup.start().await;
        assert_eq!(server.logged("the warm-up request").await["level"], "WARN");
        let_warm_ups_fall_due(2).await;
        server.update(rotation()).await.unwrap();
        let heard = upstream.heard();
        assert!(heard.gets.len() <= most && !heard.gets.contains(&heard.posts[0]), "{answer:?}");
        assert_eq!(server.log().matches("the warm-up request").count(), 1);
    }))
    .await;
}

#[tokio::test]
async fn a_warm_up_and_a_rotation_never_share_a_connection() {
    let upstream = Http2::start(100, &[Answer::Held]);
    upstream.answer_gets(Answer::Held);
    let server = upstream.setup.start().await;
    upstream.hears("a warm-up", |heard| heard.gets == [0]).await;
    let call = server.spawn("Update", rotation());
    upstream.hears("the rotation", |heard| heard.posts.len() == 1).await;
    let_warm_ups_fall_due(1).await;
    let heard = upstream.heard();
    assert!(!heard.gets.contains(&heard.posts[0]));
    upstream.order(Order::Release);
    call.await.unwrap().unwrap();
}

#[tokio::test]
async fn warm_ups_can_be_turned_off() {
    let upstream = Http2::start(100, &[Answer::Ok]);
    let server = upstream.setup.clone().args(["--no-warm-up"]).start().await;
    server.update(rotation()).await.unwrap();
    let_warm_ups_fall_due(1).await;
    assert_eq!(upstream.heard().gets.len(), 0);
}
