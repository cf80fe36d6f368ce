//! The circuit breaker.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use futures_util::future::join_all;
use serde_json::json;
use tokio_util::sync::CancellationToken;
use tonic_health::pb::health_check_response::ServingStatus::{self, NotServing, Serving};

use crate::support::{client::SERVICE, *};

async fn health_becomes(server: &Server, wanted: ServingStatus) {
    eventually(wanted.as_str_name(), async || {
        (server.health(SERVICE).await.unwrap() == wanted).then_some(())
    })
    .await;
}

#[tokio::test]
async fn it_opens_in_an_outage_and_closes_with_no_traffic() {
    let down = Arc::new(AtomicBool::new(true));
    let is_down = Arc::clone(&down);
    let upstream =
        Upstream::new(move |_| if is_down.load(SeqCst) { Step::status(503) } else { Step::ok() })
            .await;
    let server = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    join_all((0..25).map(|_| server.update(update()))).await;
    health_becomes(&server, NotServing).await;
    assert_eq!(server.health("").await.unwrap(), Serving);
    assert_eq!(server.metric("breaker_open").await, Some(1.0));

    let callers_requests = || upstream.seen().iter().filter(|seen| !seen.is_probe()).count();
    let before = callers_requests();
    for request in [update(), rotation()] {
        let status =
            assert_error(server.update(request).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
        assert_has(status.message(), "circuit breaker");
    }
    assert_eq!(callers_requests(), before);

    down.store(false, SeqCst);
    health_becomes(&server, Serving).await;
    server.update(update()).await.unwrap();
    assert_eq!(server.metric("breaker_open").await, Some(0.0));
}

#[tokio::test]
async fn it_opens_when_authlete_hangs() {
    let upstream = Upstream::script([Step::Hang]).await;
    let server = Setup::v3(&upstream.url).args(["--timeout", "500ms"]).start().await;
    join_all((0..30).map(|_| server.update(update()))).await;
    health_becomes(&server, NotServing).await;
}

#[tokio::test]
async fn a_few_failures_and_any_number_of_refusals_raise_no_suspicion() {
    let failures = vec![Step::status(503); 15].into_iter().chain(vec![Step::status(400); 50]);
    let (upstream, server) = scripted(failures.chain([Step::ok()])).await;
    for _ in 0..55 {
        server.update(update()).await.unwrap_err();
    }
    server.update(update()).await.unwrap();
    assert!(!upstream.seen().iter().any(|seen| seen.is_probe()));
}

#[tokio::test]
async fn one_callers_short_deadlines_or_poisonous_requests_do_not_open_it() {
    for (token, millis) in [("slow", 300), ("poison", 10_000)] {
        let upstream = Upstream::new(|seen| match seen.json()["accessToken"].as_str().unwrap() {
            "slow" => Step::Hang,
            "poison" => Step::status(500),
            "the-token" => Step::ok(),
            _ => Step::json(200, json!({"action": "NOT_FOUND"})),
        })
        .await;
        let server = Setup::v3(&upstream.url).start().await;
        let client = server.deadline(millis);
        // Wait for a second probe, which proves that the breaker has acted on the first one.
        eventually("two probes", async || {
            for result in
                join_all((0..30).map(|_| client.update(json!({"accessToken": token})))).await
            {
                assert!(!result.unwrap_err().message().contains("circuit breaker"));
            }
            upstream.seen().into_iter().filter(|seen| seen.is_probe()).nth(1)
        })
        .await;
        assert_eq!(server.health(SERVICE).await.unwrap(), Serving);
        server.update(update()).await.unwrap();
    }
}

#[tokio::test]
async fn each_operation_has_its_own_and_health_follows_updates() {
    let token = json!({"accessTokenIdentifier": "t"});
    let calls = [
        ("Update", update()),
        ("List", json!({})),
        ("Revoke", token.clone()),
        ("Delete", token),
        ("Create", creation()),
    ];
    for (failing, request) in &calls {
        let path = format!("/{}", failing.to_lowercase());
        let upstream = Upstream::new(move |seen| match seen.line.contains(&path) {
            true => Step::status(503),
            false => Step::json(
                200,
                json!({"action": "OK", "accessToken": "new", "count": 1, "totalCount": 0}),
            ),
        })
        .await;
        let server =
            Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await;
        join_all((0..25).map(|_| server.call(failing, request.clone()))).await;
        assert_eq!(server.logged("the circuit breaker opened").await["method"], *failing);
        assert_has(
            server.call(failing, request.clone()).await.unwrap_err().message(),
            "circuit breaker",
        );
        assert_eq!(
            server.metric(&format!(r#"method_breaker_open{{method="{failing}"}}"#)).await,
            Some(1.0)
        );
        for (method, request) in calls.iter().filter(|(method, _)| method != failing) {
            server.call(method, request.clone()).await.unwrap();
        }
        health_becomes(&server, if *failing == "Update" { NotServing } else { Serving }).await;
        assert!(
            upstream.seen().iter().all(|seen| !seen.is_probe() || !seen.body.contains("client"))
        );
        for probe in upstream.seen().iter().filter(|seen| seen.is_probe() && !seen.body.is_empty())
        {
            let body = probe.json();
            let members = Vec::from_iter(body.as_object().unwrap().keys().map(String::as_str));
            assert!(
                matches!(members[..], ["accessToken" | "accessTokenIdentifier" | "grantType"]),
                "{body}"
            );
        }
    }
}

#[tokio::test]
async fn a_probe_follows_the_20th_failure_in_a_row_and_any_answer_ends_a_run() {
    let internal = Step::json(200, json!({"action": "INTERNAL_SERVER_ERROR"}));
    let mut script = Vec::new();
    for answer in [Step::ok(), Step::status(400), Step::status(401), Step::status(429), internal] {
        script.extend(vec![Step::status(503); 19]);
        script.push(answer);
    }
    script.push(Step::status(503));
    let upstream = Upstream::script(script).await;
    let server = Setup::v3(&upstream.url).args(["--max-attempts", "1"]).start().await;
    // The call that gets the 429 also makes the attempt after it.
    for _ in 0..119 {
        let _ = server.update(update()).await;
    }
    server.logged("the circuit breaker opened").await;
    assert_eq!(upstream.seen().iter().position(|seen| seen.is_probe()), Some(120));
}

#[tokio::test]
async fn it_opens_when_no_request_can_be_delivered() {
    let closed = upstream::reserved_port();
    let files = Files::new();
    let acceptor = pki::Authority::new().issue(&["127.0.0.1"]).acceptor();
    let untrusted = Upstream::on(upstream::reserved_port(), Some(acceptor), async |_| Step::ok());
    let misdirected = Upstream::script([Step::status(421)]).await;
    let ca = files.write("ca", pki::Authority::new().pem());
    for setup in [
        Setup::v3(&upstream::url_of(&closed)),
        Setup::v3(&untrusted.url).args(["--upstream-ca", &ca]),
        Setup::v3(&misdirected.url),
    ] {
        let server = setup.args(["--max-attempts", "1"]).start().await;
        join_all((0..20).map(|_| server.update(rotation()))).await;
        server.logged("the circuit breaker opened").await;
    }
}

#[tokio::test]
async fn a_success_while_the_probe_is_out_keeps_it_closed() {
    let gate = CancellationToken::new();
    let failing_probe = Step::status(503).gated(&gate);
    let first_probe = std::sync::Mutex::new(Some(failing_probe));
    let upstream = Upstream::new(move |seen| match seen.headers["request-id"].as_str() {
        "good" => Step::ok(),
        _ if seen.is_probe() => first_probe.lock().unwrap().take().unwrap_or(Step::Hang),
        _ => Step::status(503),
    })
    .await;
    let flags = ["--max-attempts", "1", "--timeout", "1h"];
    let server = Setup::v3(&upstream.url).args(flags).start().await;
    join_all((0..20).map(|_| server.update(rotation()))).await;
    upstream.received(21).await;
    server.id("good").update(update()).await.unwrap();
    gate.cancel();
    // A second probe proves that the breaker has acted on the first one.
    eventually("a second probe", async || {
        let status = server.update(update()).await.unwrap_err();
        assert!(!status.message().contains("circuit breaker"));
        upstream.seen().into_iter().filter(|seen| seen.is_probe()).nth(1)
    })
    .await;
}
