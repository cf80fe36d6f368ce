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
    upstream.hears("a warm-up, and the question of the limit", |heard| heard.hang_ups == 1).await;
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
async fn a_ping_finds_a_dead_connection_before_a_call_does() {
    let upstream = Http2::start(100, &[Answer::Ok]);
    let server = upstream.setup.start().await;
    upstream.hears("a ping on the quiet connection", |heard| heard.pings > 1).await;
    upstream.order(Order::Freeze);
    upstream.hears("the dead connection's end", |heard| heard.hang_ups > 1).await;
    server.update(rotation()).await.unwrap();
}

#[tokio::test]
async fn a_few_http1_connections_are_warmed_with_no_credential() {
    let (authority, files) = (Authority::new(), Files::new());
    let acceptor = authority.issue(&["127.0.0.1"]).acceptor();
    let upstream = Upstream::on(reserved_port(), Some(acceptor), async |_| Step::ok());
    let setup = Setup::v3(&format!("{}/gateway", upstream.url));
    let server = setup.args(["--upstream-ca", &files.write("ca", authority.pem())]).start().await;
    // The first round is one request to learn the protocol, and four more.
    let warm_ups = eventually("a second round", async || {
        Some(upstream.warm_ups.lock().unwrap().clone()).filter(|seen| seen.len() >= 9)
    })
    .await;
    assert!(
        warm_ups.iter().all(|seen| seen.line == "GET /gateway/api/info"
            && !seen.headers.contains_key("authorization"))
    );
    assert_eq!(
        warm_ups.iter().map(|seen| seen.connection).collect::<HashSet<_>>(),
        (0..4).collect()
    );
    server.update(update()).await.unwrap();
}

#[tokio::test]
async fn a_plain_upstream_gets_no_warm_up() {
    let (upstream, server) = scripted([Step::ok().after(200)]).await;
    server.update(update()).await.unwrap();
    assert_eq!(upstream.warm_ups.lock().unwrap().len(), 0);
}
