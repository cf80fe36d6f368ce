//! Authlete's 429s.

use std::time::Duration;

use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::support::*;

fn throttled() -> Step {
    Step::json(429, json!({"resultCode": "A001311"}))
}

#[tokio::test]
async fn the_wait_is_sat_out() {
    for reply in [
        throttled().header("retry-after", "1").header("ratelimit-reset", "200"),
        throttled().header("ratelimit-reset", "1"),
    ] {
        let (upstream, server) = scripted([reply, Step::ok()]).await;
        server.update(rotation()).await.unwrap();
        let seen = upstream.seen();
        assert!(seen[1].at - seen[0].at >= Duration::from_secs(1));
    }
}

#[tokio::test]
async fn a_wait_past_the_deadline_is_handed_to_the_caller_clamped() {
    for (asked, seconds) in [("120", 120), ("86400", 300)] {
        let (upstream, server) = scripted([throttled().header("retry-after", asked)]).await;
        let status =
            assert_error(server.update(update()).await, Code::ResourceExhausted, "RATE_LIMITED");
        assert_eq!(retry_delay(&status).as_secs(), seconds);
        assert_eq!(error_metadata(&status, "result_code").as_deref(), Some("A001311"));
        assert_eq!(upstream.count(), 1);
    }
}

#[tokio::test]
async fn an_epoch_time_is_waited_for_as_a_time() {
    let soon = now_millis() / 1000 + 3;
    let (_upstream, server) =
        scripted([throttled().header("retry-after", &soon.to_string()), Step::ok()]).await;
    server.update(update()).await.unwrap();
    assert!(now_millis() >= soon * 1000);
}

#[tokio::test]
async fn a_503_that_names_a_wait_binds_its_own_call_alone() {
    let unavailable = |seconds| Step::status(503).header("retry-after", seconds);
    let (upstream, server) = scripted([unavailable("200"), unavailable("1"), Step::ok()]).await;
    let status =
        assert_error(server.update(update()).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
    assert_eq!(retry_delay(&status).as_secs(), 200);
    server.update(update()).await.unwrap();
    let seen = upstream.seen();
    assert!(seen[2].at - seen[1].at >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_429_that_names_no_wait_still_has_retry_info() {
    let (upstream, server) = scripted([throttled()]).await;
    let status =
        assert_error(server.update(rotation()).await, Code::ResourceExhausted, "RATE_LIMITED");
    assert_eq!((retry_delay(&status), upstream.count()), (Duration::from_secs(1), 3));
}

#[tokio::test]
async fn a_cooldown_applies_to_other_calls_to_that_endpoint_alone() {
    let (upstream, server) = scripted([throttled().header("retry-after", "200"), Step::ok()]).await;
    for _ in 0..3 {
        let status =
            assert_error(server.update(update()).await, Code::ResourceExhausted, "RATE_LIMITED");
        assert!(retry_delay(&status) > Duration::from_secs(100));
    }
    assert_eq!(upstream.count(), 1);
    server.call("Create", creation()).await.unwrap();
}

#[tokio::test]
async fn a_call_goes_on_when_the_cooldown_is_over() {
    let upstream = Upstream::script([throttled().header("retry-after", "1"), Step::ok()]).await;
    let server = Setup::v3(&upstream.url).args(["--max-attempts", "1"]).start().await;
    assert_error(server.update(update()).await, Code::ResourceExhausted, "RATE_LIMITED");
    server.update(update()).await.unwrap();
    let seen = upstream.seen();
    assert!(seen[1].at - seen[0].at >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_rotation_does_not_wait_to_be_sent_at_the_last_moment() {
    let (upstream, server) = scripted([throttled().header("retry-after", "2"), Step::ok()]).await;
    let result = server.deadline(2300).update(rotation()).await;
    assert_error(result, Code::ResourceExhausted, "RATE_LIMITED");
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn a_cooldown_holds_back_the_retry_of_a_call_that_failed_otherwise() {
    let gate = CancellationToken::new();
    let script =
        [Step::status(503).gated(&gate), throttled().header("retry-after", "2"), Step::ok()];
    let (upstream, server) = scripted(script).await;
    let retrying = server.deadline(60_000).spawn("Update", json!({"accessToken": "another"}));
    upstream.received(1).await;
    let hasty = server.deadline(2000).update(rotation()).await;
    assert_error(hasty, Code::ResourceExhausted, "RATE_LIMITED");
    gate.cancel();
    retrying.await.unwrap().unwrap();
    let seen = upstream.seen();
    assert!(seen[2].at - seen[1].at >= Duration::from_secs(2));
}
