//! HTTP/2 to Authlete.

use std::collections::HashSet;

use crate::support::{
    http2::{Answer, Http2, Order},
    *,
};

const REFUSED_STREAM: u32 = 7;

#[tokio::test]
async fn a_rotation_that_was_certainly_not_processed_goes_again_at_no_cost() {
    let script = [Answer::Reset(REFUSED_STREAM), Answer::Retire, Answer::Retire, Answer::Ok];
    let upstream = Http2::start(100, &script);
    let server = upstream.setup.clone().args(["--max-attempts", "1"]).start().await;
    let token = server.update(rotation()).await.unwrap();
    assert_eq!(token, serde_json::json!({"accessToken": "new"}));
    assert_eq!((upstream.heard().posts.len(), &server.audit(0).await["attempts"]), (4, &1.into()));
}

#[tokio::test]
async fn any_other_reset_leaves_a_rotation_in_doubt_and_sent_once() {
    for answer in [
        Answer::Reset(0),
        Answer::Reset(2),
        Answer::Reset(8),
        Answer::Abandon(0),
        Answer::Abandon(2),
        Answer::Abandon(REFUSED_STREAM),
    ] {
        let upstream = Http2::start(100, &[answer, Answer::Ok]);
        let server = upstream.setup.start().await;
        assert_error(server.update(rotation()).await, Code::Unknown, "OUTCOME_UNKNOWN");
        assert_eq!(upstream.heard().posts.len(), 1, "{answer:?}");
    }
}

#[tokio::test]
async fn a_server_that_refuses_everything_is_unavailable() {
    let upstream = Http2::start(100, &[Answer::Reset(REFUSED_STREAM)]);
    let status = assert_error(
        upstream.setup.start().await.update(rotation()).await,
        Code::Unavailable,
        "AUTHLETE_UNAVAILABLE",
    );
    assert_eq!(
        (error_metadata(&status, "may_be_applied"), upstream.heard().posts.len()),
        (None, 35)
    );
}

#[tokio::test]
async fn the_servers_stream_limit_does_not_cap_the_calls_in_flight() {
    for (streams, calls, most_connections) in [(100, 350, 12), (8, 60, 24)] {
        let upstream = Http2::start(streams, &[Answer::Held]);
        let server = upstream.setup.start().await;
        upstream
            .hears("the end of the connection that asks for the limit", |heard| {
                !heard.hang_ups.is_empty()
            })
            .await;
        let held: Vec<_> = (0..calls).map(|_| server.spawn("Update", rotation())).collect();
        upstream.hears("every call at once", |heard| heard.posts.len() == calls).await;
        upstream.order(Order::Release);
        for call in held {
            call.await.unwrap().unwrap();
        }
        let heard = upstream.heard();
        assert_eq!(heard.posts.len(), calls);
        assert!(
            HashSet::<&usize>::from_iter(&heard.posts).len() <= most_connections,
            "{:?}",
            heard.posts
        );
    }
}

#[tokio::test]
async fn http1_can_be_chosen_where_both_are_offered() {
    let authority = pki::Authority::new();
    let files = Files::new();
    let acceptor = authority.issue(&["127.0.0.1"]).offering(&["h2", "http/1.1"]);
    let upstream = Upstream::on(upstream::reserved_port(), Some(acceptor), async |_| Step::ok());
    let flags =
        ["--upstream-ca", &files.write("ca", authority.pem()), "--upstream-protocol", "http1"];
    Setup::v3(&upstream.url).args(flags).start().await.update(rotation()).await.unwrap();
    assert_eq!(upstream.last().line, "POST /api/1000/auth/token/update");
}
