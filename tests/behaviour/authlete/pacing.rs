//! How fast requests go to Authlete.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{limited::*, *};

const UPDATE_RATE: &str = r#"upstream_rate_limit{method="Update"}"#;

#[tokio::test(flavor = "multi_thread")]
async fn a_wide_job_finishes_at_the_limit_and_wastes_no_read() {
    let refusals = [throttled().header("retry-after", "1"), throttled()];
    join_all(refusals.map(async |refusal| {
        let upstream = with_rate_limit(30.0, refusal).await;
        let server = patient(&upstream).start().await;
        assert_eq!(server.metric(UPDATE_RATE).await, None);
        let edits = Vec::from_iter((0..120).map(|number| server.spawn("Update", edit_of(number))));
        eventually("a learned rate", async || {
            server.metric(UPDATE_RATE).await.filter(|rate| *rate > 0.0)
        })
        .await;
        assert_eq!(server.metric(r#"upstream_rate_limit{method="List"}"#).await, None);
        for edit in edits {
            assert_eq!(edit.await.unwrap().unwrap()["scopes"], json!(["openid", "new"]));
        }

        // The first burst is not paced, so most of its reads and their writes are refused.
        let refused = server.metric(r#"retries_total{method="Update"}"#).await.unwrap() as usize;
        assert!(refused < 150, "{refused}");
        assert_eq!(upstream.count() - refused, 240);
        assert!(server.audit(119).await["queued_ms"].as_f64().unwrap() > 0.0);
        eventually("the end of pacing", async || {
            server.metric(UPDATE_RATE).await.is_none().then_some(())
        })
        .await;
    }))
    .await;
}

#[tokio::test]
async fn a_lone_refusal_slows_no_later_burst() {
    for refusal in [throttled().header("retry-after", "1"), throttled()] {
        let upstream = Upstream::script([refusal, Step::ok()]).await;
        let server = patient(&upstream).start().await;
        server.update(expiry_of("first")).await.unwrap();
        join_all((0..100).map(async |number| server.update(expiry_of(number)).await.unwrap()))
            .await;
        for line in 1..=100 {
            assert_eq!(server.audit(line).await.get("queued_ms"), None);
        }
        assert_eq!(server.metric(UPDATE_RATE).await, None);
    }
}

#[tokio::test]
async fn a_moment_of_refusals_on_a_quiet_server_slows_no_later_burst() {
    let refusal = throttled().header("retry-after", "1").after(500);
    let upstream = Upstream::script([vec![refusal; 6], vec![Step::ok()]].concat()).await;
    let server = patient(&upstream).start().await;
    for calls in [6, 100] {
        join_all((0..calls).map(async |number| server.update(expiry_of(number)).await.unwrap()))
            .await;
    }
    for line in 6..106 {
        assert_eq!(server.audit(line).await.get("queued_ms"), None);
    }
}

#[tokio::test]
async fn the_ceiling_counts_every_attempt_of_every_method_and_an_edits_read() {
    let upstream = Upstream::new(|seen| match &*seen.headers["request-id"] {
        "failing" => Step::status(503),
        _ => granted(&seen),
    })
    .await;
    let server = patient(&upstream).args(["--upstream-rate", "600/m"]).start().await;
    assert_eq!(server.metric(UPDATE_RATE).await, Some(10.0));
    let started = tokio::time::Instant::now();
    let calls = [
        server.spawn("Update", edit_of("a")),
        server.spawn("Update", edit_of("b")),
        server.spawn("Get", json!({"accessToken": "c"})),
        server.spawn("List", json!({})),
        server.spawn("Revoke", json!({"accessTokenIdentifier": "d"})),
        server.spawn("Delete", json!({"accessTokenIdentifier": "e"})),
        server.spawn("Create", creation()),
        server.id("failing").spawn("Update", expiry_of("f")),
    ];
    let successes = join_all(calls).await.into_iter().flatten().flatten().count();
    assert_eq!((successes, upstream.count()), (7, 12));
    for (earlier, seen) in (0..).zip(upstream.seen()) {
        assert!(
            seen.at + Duration::from_millis(10) >= started + Duration::from_millis(100) * earlier
        );
    }
}

#[tokio::test]
async fn a_request_that_authlete_did_not_take_needs_no_second_turn() {
    let upstream = Upstream::script([Step::status(421), Step::ok()]).await;
    let server = patient(&upstream).args(["--upstream-rate", "1/m"]).start().await;
    server.deadline(20_000).update(rotation()).await.unwrap();
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn a_wrong_ceiling_is_refused() {
    for rate in ["50", "0/s", "5/h"] {
        let refusal = Setup::sandbox().args(["--upstream-rate", rate]).refusal().await;
        assert_has(&refusal, "--upstream-rate is not valid; use 1 to 1000000 requests");
    }
}
