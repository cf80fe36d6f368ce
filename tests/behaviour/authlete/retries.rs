//! Which requests are retried, and what the caller is told if an earlier attempt may have been
//! applied.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::support::{
    upstream::{reserved_port, url_of},
    *,
};

fn doubtful_failures() -> [Step; 5] {
    [Step::close(), Step::cut(), Step::status(500), Step::status(504), Step::status(408)]
}

#[tokio::test]
async fn a_repeatable_call_is_retried_with_the_same_body_after_a_pause() {
    for failure in doubtful_failures().into_iter().chain([Step::status(429)]) {
        let (upstream, server) = scripted([failure.clone(), failure, Step::ok()]).await;
        server.update(update()).await.unwrap();
        let seen = upstream.seen();
        assert_eq!([&seen[1].body, &seen[2].body], [&seen[0].body; 2]);
        assert_eq!(seen[2].headers["request-id"], seen[0].headers["request-id"]);
        assert!(seen[1].at - seen[0].at >= Duration::from_millis(50));
        assert!(seen[2].at - seen[1].at >= Duration::from_millis(100));
    }
}

#[tokio::test]
async fn retries_stop_at_max_attempts() {
    for failure in doubtful_failures() {
        let (upstream, server) = scripted([failure]).await;
        assert_error(server.update(update()).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
        assert_eq!(upstream.count(), 3);
    }
}

#[tokio::test]
async fn a_rotation_or_a_create_that_may_have_been_applied_is_never_sent_again() {
    for (method, request, advice) in
        [("Update", rotation(), "try the old value"), ("Create", creation(), "List")]
    {
        // A success precedes each failure, so that every failure happens on a reused connection.
        let (upstream, server) =
            scripted(doubtful_failures().into_iter().flat_map(|failure| [Step::ok(), failure]))
                .await;
        for _ in doubtful_failures() {
            server.update(update()).await.unwrap();
            let status = assert_error(
                server.call(method, request.clone()).await,
                Code::Unknown,
                "OUTCOME_UNKNOWN",
            );
            assert_has(status.message(), advice);
        }
        assert_eq!(upstream.count(), 10);
    }
}

#[tokio::test]
async fn a_rotation_is_retried_after_a_429() {
    let (upstream, server) = scripted([Step::status(429), Step::ok()]).await;
    assert_eq!(server.update(rotation()).await.unwrap()["accessToken"], "new-token");
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn a_rotation_is_retried_while_there_is_no_connection() {
    let port = reserved_port();
    let server = Setup::v3(&url_of(&port)).start().await;
    assert_error(server.update(rotation()).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
    assert_eq!(server.audit(0).await["attempts"], 3);

    let server = Setup::v3(&url_of(&port))
        .args(["--max-attempts", "15", "--metrics-listen", "127.0.0.1:0"])
        .start()
        .await;
    let call = server.deadline(60_000).spawn("Update", rotation());
    eventually("a retry", async || {
        server.metric(r#"retries_total{method="Update"}"#).await.filter(|count| *count > 0.0)
    })
    .await;
    let upstream = Upstream::on(port, None, async |_| Step::ok());
    call.await.unwrap().unwrap();
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn the_budget_keeps_retries_to_about_a_fifth_of_the_calls() {
    // The probe succeeds, so the breaker stays closed and only the retry budget limits retries.
    let upstream = Upstream::new(|seen| match seen.is_probe() {
        true => Step::json(200, json!({"action": "NOT_FOUND"})),
        false => Step::status(503),
    })
    .await;
    let server = Setup::v3(&upstream.url).start().await;
    let calls = stream::iter(0..2000).map(|_| server.update(update())).buffer_unordered(100);
    calls
        .for_each(async |result| {
            drop(assert_error(result, Code::Unavailable, "AUTHLETE_UNAVAILABLE"))
        })
        .await;
    assert!((2200..2500).contains(&upstream.count()), "{}", upstream.count());

    server.call("List", json!({})).await.unwrap_err();
    let lists = upstream.seen().iter().filter(|seen| seen.line.contains("/list")).count();
    assert_eq!(lists, 3, "each method has its own budget");
}

#[tokio::test]
async fn pushback_names_the_wait_or_stops_a_retry_on_top_of_ours() {
    let wait = |status, seconds| Step::status(status).header("retry-after", seconds);
    let cases = [
        (wait(429, "120"), Some("120000")),
        (wait(503, "120"), Some("120000")),
        (Step::status(429), Some("1000")),
        (Step::status(503), Some("-1")),
        (wait(503, "0"), Some("-1")),
        (Step::status(400), None),
    ];
    for (reply, expected) in cases {
        let (_upstream, server) = scripted([reply]).await;
        let status = server.deadline(3000).update(update()).await.unwrap_err();
        assert_eq!(
            status.metadata().get("grpc-retry-pushback-ms").map(|millis| millis.to_str().unwrap()),
            expected
        );
    }
}

#[tokio::test]
async fn a_success_after_a_doubtful_attempt_warns() {
    let script = [
        Step::status(504),
        Step::scopes(&["email"]),
        Step::status(429),
        Step::scopes(&["email"]),
        Step::close(),
        Step::bytes(204, ""),
    ];
    let (_upstream, server) = scripted(script).await;
    assert_eq!(warnings(&server.update(update()).await.unwrap()), ["EARLIER_ATTEMPT_IN_DOUBT"]);
    assert_eq!(warnings(&server.update(update()).await.unwrap()), [""; 0]);
    server.call("Delete", json!({"accessTokenIdentifier": "t"})).await.unwrap();
    for (index, expected) in
        [Some("EARLIER_ATTEMPT_IN_DOUBT"), None, Some("EARLIER_ATTEMPT_IN_DOUBT")]
            .into_iter()
            .enumerate()
    {
        assert_eq!(server.audit(index).await["warnings"].as_str(), expected);
    }
}

#[tokio::test]
async fn any_error_after_a_doubtful_attempt_says_that_it_may_be_applied() {
    let throttled = Step::status(429).header("retry-after", "200");
    let internal = Step::json(200, json!({"action": "INTERNAL_SERVER_ERROR"}));
    let owner = json!({"owner": {"subject": "bob"}});
    let cases = [
        ("Update", update(), vec![Step::cut(), throttled.clone()], "RATE_LIMITED", true),
        ("Update", update(), vec![Step::cut(), Step::status(400)], "AUTHLETE_BAD_REQUEST", true),
        ("Update", update(), vec![internal.clone()], "AUTHLETE_ERROR", true),
        ("Update", rotation(), vec![internal.clone()], "OUTCOME_UNKNOWN", true),
        ("Create", creation(), vec![internal], "OUTCOME_UNKNOWN", true),
        (
            "Revoke",
            owner,
            vec![Step::json(200, json!({"count": 20})), throttled.clone()],
            "RATE_LIMITED",
            true,
        ),
        ("Update", update(), vec![throttled], "RATE_LIMITED", false),
        ("List", json!({}), vec![Step::cut()], "AUTHLETE_UNAVAILABLE", false),
    ];
    for (method, request, script, expected, doubt) in cases {
        let (_upstream, server) = scripted(script).await;
        let status = server.call(method, request).await.unwrap_err();
        assert_eq!(reason(&status), expected);
        assert_eq!(
            error_metadata(&status, "may_be_applied").as_deref(),
            doubt.then_some("true"),
            "{expected}"
        );
        assert_eq!(server.audit(0).await["may_be_applied"].as_bool(), doubt.then_some(true));
    }
}

#[tokio::test]
async fn each_kind_of_call_is_retried_after_the_failures_that_the_manual_lists() {
    let token = json!({"accessTokenIdentifier": "t"});
    // The last two columns are whether the call may be repeated, and whether it writes.
    let calls = [
        ("Update", rotation(), false, true),
        ("Create", creation(), false, true),
        ("Update", update(), true, true),
        ("Revoke", token.clone(), true, true),
        ("Revoke", json!({"owner": {"subject": "bob"}}), true, true),
        ("Delete", token, true, true),
        ("Get", json!({"accessToken": "t"}), true, false),
        ("List", json!({}), true, false),
    ];
    let internal = Step::json(200, json!({"action": "INTERNAL_SERVER_ERROR"}));
    // The last three columns are whether it leaves doubt, and a repeatable call's attempts and reason.
    let failures = [
        (Step::status(503), true, 3, "AUTHLETE_UNAVAILABLE"),
        (internal, true, 1, "AUTHLETE_ERROR"),
        (Step::status(200), true, 1, "AUTHLETE_BAD_RESPONSE"),
    ];
    for (method, request, ..) in calls.clone() {
        let endless = Step::status(429).header("retry-after", "200");
        let (upstream, server) =
            scripted(vec![Step::status(429); 3].into_iter().chain([endless])).await;
        let status = assert_error(
            server.call(method, request).await,
            Code::ResourceExhausted,
            "RATE_LIMITED",
        );
        assert_eq!(
            (upstream.count(), error_metadata(&status, "may_be_applied")),
            (4, None),
            "{method}"
        );
    }
    for (failure, leaves_doubt, attempts, usual_reason) in failures {
        let (upstream, server) = scripted([failure]).await;
        for (method, request, is_repeatable, writes) in calls.clone() {
            let before = upstream.count();
            let status = server.call(method, request).await.unwrap_err();
            let expected: (usize, &str) = match leaves_doubt && !is_repeatable {
                true => (1, "OUTCOME_UNKNOWN"),
                false => (attempts, usual_reason),
            };
            assert_eq!((upstream.count() - before, reason(&status).as_str()), expected, "{method}");
            assert_eq!(
                error_metadata(&status, "may_be_applied").is_some(),
                leaves_doubt && writes,
                "{method} {usual_reason}"
            );
        }
    }
}

#[tokio::test]
async fn a_421_is_retried_and_leaves_no_doubt() {
    for (method, request) in [("Update", update()), ("Create", creation())] {
        let (upstream, server) = scripted([Step::status(421), Step::scopes(&["email"])]).await;
        assert_eq!(warnings(&server.call(method, request).await.unwrap()), [""; 0]);
        assert_eq!(upstream.count(), 2);
    }
}

#[tokio::test]
async fn each_421_uses_one_of_three_free_connections_even_a_pooled_one() {
    let upstream = Upstream::script([Step::ok(), Step::status(421)]).await;
    let server = Setup::v3(&upstream.url).args(["--max-attempts", "1"]).start().await;
    server.update(update()).await.unwrap();
    assert_error(server.update(update()).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
    assert_eq!(upstream.count(), 1 + 3);
}
