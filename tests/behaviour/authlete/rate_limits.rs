//! Authlete's 429s.

use std::{collections::HashSet, sync::Mutex, time::Duration};

use futures_util::future::join_all;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::support::{limited::throttled, *};

#[tokio::test]
async fn the_wait_is_sat_out() {
    for reply in [
        throttled().header("retry-after", "1").header("ratelimit-reset", "200"),
        throttled().header("ratelimit-reset", "1"),
        throttled().header("retry-after", "0").header("ratelimit-reset", "1"),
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
async fn a_429_that_names_no_wait_is_tried_until_the_deadline_and_still_has_retry_info() {
    let (upstream, server) = scripted([throttled()]).await;
    let result = server.deadline(3000).update(rotation()).await;
    let status = assert_error(result, Code::ResourceExhausted, "RATE_LIMITED");
    assert_eq!(retry_delay(&status), Duration::from_secs(1));
    assert!((2..=7).contains(&upstream.count()), "{}", upstream.count());
}

#[tokio::test]
async fn a_429_uses_up_no_attempt_and_no_retry_budget() {
    let refused = Mutex::new(HashSet::new());
    let upstream = Upstream::new(move |seen| match refused.lock().unwrap().insert(seen.body) {
        true => throttled().header("retry-after", "0.01"),
        false => Step::ok(),
    })
    .await;
    let server =
        Setup::v3(&upstream.url).args(["--max-attempts", "1", "--timeout", "1m"]).start().await;
    // The budget would allow about 30 retries.
    let named = |number: u8| with(rotation(), json!({"accessToken": number.to_string()}));
    for answer in join_all((0..60).map(|number| server.update(named(number)))).await {
        answer.unwrap();
    }
    assert_eq!((upstream.count(), &server.audit(0).await["attempts"]), (120, &json!(2)));
}

#[tokio::test]
async fn a_wait_applies_to_other_calls_to_that_endpoint_alone() {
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
async fn a_call_goes_on_when_the_wait_is_over() {
    let (upstream, server) = scripted([throttled().header("retry-after", "1"), Step::ok()]).await;
    assert_error(
        server.deadline(1000).update(update()).await,
        Code::ResourceExhausted,
        "RATE_LIMITED",
    );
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
async fn a_wait_holds_back_the_retry_of_a_call_that_failed_otherwise() {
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
