//! Neither a caller nor the server itself may break an HTTP/2 connection that another call uses.

use std::collections::HashSet;

use futures_util::future::join_all;

use crate::support::{
    http2::{Answer, Http2, Order},
    *,
};

/// Starts a server with warm-up disabled, so that it opens connections only for calls.
async fn cold(upstream: &Http2) -> Server {
    upstream.setup.clone().args(["--no-warm-up"]).start().await
}

#[tokio::test]
async fn calls_that_run_out_of_time_reset_no_stream_beside_a_rotation() {
    let mut script = vec![Answer::Held; 20];
    // The mock withholds its reply to the rotation and to most other requests. It answers one in
    // 21, which is enough to keep the breaker closed.
    script.push(Answer::Ok);
    let upstream = Http2::start(100, &script.repeat(20));
    let server = cold(&upstream).await;
    let rotated = server.spawn("Update", rotation());
    upstream.hears("the rotation", |heard| heard.posts.len() == 1).await;
    let hasty = server.deadline(1000);
    let answers = join_all((0..300).map(|_| hasty.update(update()))).await;
    assert!(answers.iter().filter(|answer| answer.is_err()).count() > 250);

    // Connections that have only abandoned requests are closed, which frees their streams.
    let used: HashSet<_> = upstream.heard().posts.into_iter().filter(|used| *used != 0).collect();
    upstream
        .hears("closed connections", |heard| heard.hang_ups.iter().any(|one| used.contains(one)))
        .await;
    let heard = upstream.heard();
    assert!(!heard.hang_ups.contains(&0) && !heard.resets.contains(&0));
    upstream.order(Order::Release);
    assert_eq!(rotated.await.unwrap().unwrap()["accessToken"], "new");
    upstream.hears("the end of the retired connection", |heard| heard.hang_ups.contains(&0)).await;
}

#[tokio::test]
async fn a_few_abandoned_requests_finish_and_leave_the_connection_in_use() {
    let upstream = Http2::start(100, &[Answer::Held, Answer::Held, Answer::Ok]);
    let server = cold(&upstream).await;
    let cancelled = server.spawn("Update", update());
    upstream.hears("a request", |heard| heard.posts.len() == 1).await;
    cancelled.abort();
    server.audit(0).await;
    let late = server.deadline(500).update(update()).await;
    assert_error(late, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    upstream.order(Order::Release);
    server.update(rotation()).await.unwrap();
    let heard = upstream.heard();
    assert_eq!((heard.posts, heard.resets), (vec![0; 3], vec![]));
}

#[tokio::test]
async fn a_stalled_connection_gets_no_new_calls_but_keeps_its_rotation() {
    let upstream = Http2::start(100, &[Answer::Held, Answer::Ok]);
    let server = upstream.setup.start().await;
    upstream.hears("a warm-up", |heard| heard.gets == [0]).await;
    let rotated = server.spawn("Update", rotation());
    upstream.hears("the rotation", |heard| heard.posts.len() == 1).await;
    upstream.order(Order::Freeze);
    upstream.hears("a warm-up on a new connection", |heard| heard.gets.last() > Some(&0)).await;
    server.update(rotation()).await.unwrap();
    upstream.order(Order::Release);
    assert_eq!(rotated.await.unwrap().unwrap()["accessToken"], "new");
}

#[tokio::test]
async fn a_421_sends_a_rotation_again_on_a_new_connection() {
    let upstream = Http2::start(100, &[Answer::FirstConnection(421)]);
    let server = upstream.setup.clone().args(["--max-attempts", "1"]).start().await;
    upstream.hears("a warm-up", |heard| heard.gets == [0]).await;
    assert_eq!(warnings(&server.update(rotation()).await.unwrap()), [""; 0]);
    assert_eq!(upstream.heard().posts.len(), 2);

    let (upstream, server) = scripted([Step::status(421), Step::ok()]).await;
    server.update(rotation()).await.unwrap();
    assert_eq!(Vec::from_iter(upstream.seen().iter().map(|seen| seen.connection)), [0, 1]);
}

#[tokio::test]
async fn a_failed_probe_moves_calls_to_a_new_connection() {
    let upstream = Http2::start(100, &[Answer::FirstConnection(503)]);
    let server = upstream.setup.start().await;
    upstream.hears("a warm-up", |heard| heard.gets == [0]).await;
    eventually("a success", async || server.update(update()).await.ok()).await;
    upstream.hears("the bad connection's end", |heard| heard.hang_ups.contains(&0)).await;
}

#[tokio::test]
async fn a_handshake_that_hangs_holds_up_no_call() {
    let upstream = Http2::start(100, &[Answer::Ok]);
    upstream.hang_handshake(0);
    let server = upstream.setup.clone().args(["--max-attempts", "1"]).start().await;
    upstream.hears("the first dial", |heard| heard.connections == 1).await;
    // A call that waited for that dial would fail with it.
    for _ in 0..3 {
        server.update(rotation()).await.unwrap();
    }
    assert_eq!(upstream.heard().posts, [1; 3]);
}

#[tokio::test]
async fn a_call_opens_only_a_few_connections_whatever_the_server_answers() {
    for answer in [Answer::Calm, Answer::Retire, Answer::Status(421)] {
        let upstream = Http2::start(100, &[answer]);
        let result = cold(&upstream).await.update(rotation()).await;
        let status = assert_error(result, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
        assert_eq!(error_metadata(&status, "may_be_applied"), None);
        // The limit allows three connections for the first attempt, one for each of the two
        // retries, and one that reads the server's stream limit.
        assert!(upstream.heard().connections <= 6, "{answer:?}");
    }
}

#[tokio::test]
async fn the_stream_limit_is_asked_for_again_after_a_failure() {
    let upstream = Http2::start(2, &[Answer::Held]);
    upstream.hang_handshake(1);
    let server = upstream.setup.start().await;
    upstream.hears("a second try", |heard| heard.hang_ups.contains(&2)).await;
    let _held: Vec<_> = (0..6).map(|_| server.spawn("Update", rotation())).collect();
    upstream.hears("every call at once", |heard| heard.posts.len() == 6).await;
}

#[tokio::test]
async fn every_rotation_on_a_connection_that_breaks_has_an_unknown_outcome() {
    let upstream = Http2::start(100, &[Answer::Held, Answer::Held, Answer::Held, Answer::Ok]);
    let server = cold(&upstream).await;
    let held: Vec<_> = (0..3).map(|_| server.spawn("Update", rotation())).collect();
    upstream.hears("the rotations", |heard| heard.posts.len() == 3).await;
    upstream.order(Order::Close);
    for call in held {
        assert_error(call.await.unwrap(), Code::Unknown, "OUTCOME_UNKNOWN");
    }
    assert_eq!(upstream.heard().posts.len(), 3);
}
