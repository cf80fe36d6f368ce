//! Who gets the next turn to send, who may wait for one, and who is refused.

use std::{collections::HashSet, time::Duration};

use futures_util::future::{join_all, select_all};
use serde_json::json;

use crate::support::{limited::*, *};

/// A server whose next turn is a minute away, so that every call with time to wait stays queued.
async fn stalled(upstream: &Upstream, setup: impl FnOnce(Setup) -> Setup) -> Server {
    let server = setup(patient(upstream)).args(["--upstream-rate", "1/m"]).start().await;
    server.update(expiry_of("first")).await.unwrap();
    server
}

async fn granting() -> Upstream {
    Upstream::new(|seen| granted(&seen)).await
}

#[tokio::test]
async fn a_job_starves_neither_another_caller_nor_a_revocation() {
    let files = Files::new();
    let rules =
        "methods = ['Update', 'Revoke']\nchanges = ['edit_scopes', 'expiry']\nscopes = ['*']";
    let policy = files.write("policy", caller("job", rules) + &caller("other", rules));
    // With a policy, a caller is known by its name, and otherwise by its connection.
    for has_policy in [true, false] {
        let upstream = granting().await;
        let setup = patient(&upstream).args(["--upstream-rate", "20/s"]);
        let setup = if has_policy { setup.args(["--policy", &policy]) } else { setup };
        let server = setup.start().await;
        let other =
            if has_policy { server.key("other") } else { Client::connect(&server.address).await };
        let mut job = Vec::new();
        for number in 0..300 {
            let client =
                if has_policy { Client::connect(&server.address).await } else { server.clone() };
            job.push(client.key("job").spawn("Update", edit_of(number)));
        }
        eventually("a backlog", async || {
            server.metric("calls_queued").await.filter(|calls| *calls > 200.0)
        })
        .await;

        other.update(edit_of("other")).await.unwrap();
        server.key("job").call("Revoke", json!({"accessTokenIdentifier": "t"})).await.unwrap();
        assert!(server.metric("calls_queued").await.unwrap() > 100.0);
        // An edit's write goes before the backlog of reads.
        let seen = upstream.seen();
        let writes = seen.iter().filter(|seen| seen.body.contains("scopes")).count();
        assert!(writes * 3 > seen.len() - 5, "{writes} of {}", seen.len());
    }
}

#[tokio::test]
async fn a_call_whose_turn_would_come_too_late_is_refused_unsent_and_told_whose_limit_it_is() {
    let upstream = granting().await;
    let own = stalled(&upstream, |setup| setup).await;
    let (refusing, authletes) = scripted([throttled().header("retry-after", "60")]).await;
    authletes.update(update()).await.unwrap_err();

    for (server, whose) in [(&own, "--upstream-rate"), (&authletes, "Authlete's rate limit")] {
        let mut delays = HashSet::new();
        for request in [update(), rotation(), edit_of("a"), expiry_of("a")].iter().cycle().take(20)
        {
            // If it waited, the next turn would come just after its deadline, and the test's patience.
            let result = server.deadline(45_000).update(request.clone()).await;
            let status = assert_error(result, Code::ResourceExhausted, "RATE_LIMITED");
            assert_has(status.message(), whose);
            assert_eq!(error_metadata(&status, "may_be_applied"), None);
            assert!(retry_delay(&status) > Duration::from_secs(45));
            delays.insert(retry_delay(&status).as_millis() / 100);
        }
        assert!(delays.len() > 2, "{delays:?}");
    }
    assert_eq!((upstream.count(), refusing.count()), (1, 1));
}

#[tokio::test]
async fn a_call_that_waits_holds_no_lock_and_is_not_logged_as_sent() {
    let upstream = granting().await;
    let server = stalled(&upstream, |setup| setup).await;
    // If one held the token's lock, the others would wait for that, and not in the queue.
    let requests = [edit_of("the-token"), edit_of("the-token"), update(), rotation()];
    let calls = requests.map(|request| server.spawn("Update", request));
    has_queued(&server, 4).await;
    calls[0].abort();
    has_queued(&server, 3).await;

    let log = server.stop().await;
    assert!(!log.contains("about to send") && !log.contains("value_lost"), "{log}");
    for call in calls.into_iter().skip(1) {
        let status = assert_error(call.await.unwrap(), Code::Unavailable, "SHUTTING_DOWN");
        assert_eq!(error_metadata(&status, "may_be_applied"), None);
    }
}

#[tokio::test]
async fn at_shutdown_a_backlog_is_refused_and_begun_edits_finish() {
    let upstream = granting().await;
    let flags = ["--upstream-rate", "30/m", "--shutdown-timeout", "10m"];
    let server = patient(&upstream).args(flags).start().await;
    let begun = server.spawn("Update", edit_of("begun"));
    upstream.received(1).await;
    let backlog = Vec::from_iter((0..100).map(|number| server.spawn("Update", edit_of(number))));
    eventually("a backlog", async || {
        server.metric("calls_in_flight").await.filter(|calls| *calls >= 100.0)
    })
    .await;

    server.stop().await;
    assert_eq!(begun.await.unwrap().unwrap()["scopes"], json!(["openid", "new"]));
    let reasons = join_all(backlog).await.into_iter().flatten().filter_map(Result::err);
    assert!(reasons.filter(|status| reason(status) == "SHUTTING_DOWN").count() > 90);
}

#[tokio::test]
async fn a_caller_that_fills_the_queue_with_calls_or_bytes_must_make_room_for_another() {
    let large = json!({"properties": {"values": [{"key": "k", "value": "v".repeat(250_000)}]}});
    // The columns are `--max-in-flight`, a request, and how many of it the queue holds.
    for (limit, request, room) in
        [("16", expiry_of("t"), 12), ("1024", with(expiry_of("t"), large), 14)]
    {
        let upstream = granting().await;
        let server = stalled(&upstream, |setup| setup.args(["--max-in-flight", limit])).await;
        let send = |client: &Client| client.deadline(36_000_000).spawn("Update", request.clone());
        let job = Vec::from_iter((0..room).map(|_| send(&server)));
        has_queued(&server, room).await;
        let refused =
            assert_error(send(&server).await.unwrap(), Code::ResourceExhausted, "RATE_LIMITED");
        assert_has(refused.message(), "too many calls are waiting");

        let other = send(&Client::connect(&server.address).await);
        let (displaced, _, _waiting) = select_all(job).await;
        assert_error(displaced.unwrap(), Code::ResourceExhausted, "RATE_LIMITED");
        has_queued(&server, room).await;
        assert!(!other.is_finished());
    }
}
