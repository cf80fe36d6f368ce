//! No caller or method starves another.

use futures_util::future::select_all;
use serde_json::{Value, json};

use crate::support::*;

fn revocation() -> Value {
    json!({"accessTokenIdentifier": "t"})
}

/// A mock Authlete that answers requests for `the-token` with `trouble`, and all others normally.
async fn troubled(trouble: Step) -> Upstream {
    let fine = Step::json(200, json!({"action": "OK", "count": 1, "totalCount": 0}));
    Upstream::new(
        move |seen| if seen.body.contains("the-token") { trouble.clone() } else { fine.clone() },
    )
    .await
}

#[tokio::test]
async fn revoke_works_while_updates_fill_every_slot() {
    let upstream = troubled(Step::Hang).await;
    let server =
        Setup::v3(&upstream.url).args(["--max-in-flight", "8", "--timeout", "5m"]).start().await;
    let _held: Vec<_> = (0..8).map(|_| server.spawn("Update", update())).collect();
    upstream.received(8).await;
    assert_error(server.call("List", json!({})).await, Code::Unavailable, "OVERLOADED");
    server.call("Revoke", revocation()).await.unwrap();
}

#[tokio::test]
async fn revokes_own_pool_is_as_large_as_the_main_one() {
    let upstream = troubled(Step::Hang).await;
    let server =
        Setup::v3(&upstream.url).args(["--max-in-flight", "8", "--timeout", "5m"]).start().await;
    let stuck = |number: u8| json!({"accessTokenIdentifier": format!("the-token-{number}")});
    let _held: Vec<_> = (0..8).map(|number| server.spawn("Revoke", stuck(number))).collect();
    upstream.received(8).await;
    assert_error(server.call("Revoke", revocation()).await, Code::Unavailable, "OVERLOADED");
    server.call("List", json!({})).await.unwrap();
}

#[tokio::test]
async fn calls_that_wait_leave_a_slot_for_others() {
    let edit = json!({"accessToken": "the-token", "addScopes": ["a"]});
    let cases = [
        (Step::status(429).header("retry-after", "200"), update(), 8, "RATE_LIMITED"),
        (Step::status(503).header("retry-after", "200"), update(), 8, "AUTHLETE_UNAVAILABLE"),
        // One of these edits holds the lock and does not wait, so it takes a higher limit for the
        // waiting calls to exceed their seven eighths of the slots.
        (Step::Hang, edit, 16, "TOKEN_BUSY"),
    ];
    for (trouble, request, limit, refusal) in cases {
        let upstream = troubled(trouble).await;
        let flags = ["--max-in-flight", &limit.to_string(), "--timeout", "5m"];
        let server = Setup::v3(&upstream.url).args(flags).start().await;
        let calls = select_all((0..limit).map(|_| server.spawn("Update", request.clone())));
        let (first_answer, _, _waiting) =
            tokio::time::timeout(PATIENCE, calls).await.expect("a refusal with no wait");
        assert_eq!(reason(&first_answer.unwrap().unwrap_err()), refusal);
        server.call("List", json!({})).await.unwrap();
        server.call("Revoke", revocation()).await.unwrap();
    }
}

#[tokio::test]
async fn a_callers_limits_bind_it_alone_spare_its_revoke_and_outlast_a_reload() {
    for limit in ["max_in_flight = 1", "max_rate = '1/m'"] {
        let upstream = troubled(Step::Hang).await;
        let files = Files::new();
        let rules = format!("methods = ['Update', 'List', 'Revoke']\n{limit}");
        let policy = caller("greedy", &rules) + &caller("other", &rules);
        let flags = ["--policy", &files.write("policy", &policy), "--timeout", "5m"];
        let server = Setup::v3(&upstream.url).args(flags).start().await;
        let greedy = server.key("greedy");
        let held = greedy.spawn("Update", json!({"accessToken": "the-token"}));
        upstream.received(1).await;

        files.write("policy", policy + "# changed");
        server.logged("reloaded").await;
        let status = assert_error(
            greedy.call("List", json!({})).await,
            Code::ResourceExhausted,
            "CALLER_LIMITED",
        );
        assert_has(status.message(), limit.split(' ').next().unwrap());
        assert!((1..=60_000).contains(&retry_delay(&status).as_millis()));
        greedy.call("Revoke", revocation()).await.unwrap();
        server.key("other").call("List", json!({})).await.unwrap();
        assert_eq!(upstream.count(), 3);

        held.abort();
        server.logged("abandoned").await;
        assert_eq!(
            greedy.call("List", json!({})).await.is_ok(),
            limit.starts_with("max_in_flight")
        );
    }
}

#[tokio::test]
async fn idle_connections_lock_out_neither_a_probe_nor_a_scrape() {
    let flags = [
        "--health-listen",
        "127.0.0.1:0",
        "--metrics-listen",
        "127.0.0.1:0",
        "--handshake-timeout",
        "1h",
    ];
    let server = Setup::sandbox().args(flags).start().await;
    let health = server.port("health").await;
    let metrics = server.port("metrics").await;
    let mut probes = Vec::new();
    let mut sockets = Vec::new();
    for _ in 0..80 {
        for port in [&health, &metrics] {
            sockets.push(tokio::net::TcpStream::connect(port).await.unwrap());
        }
        let probe = Client::connect(&health).await;
        probe.health("").await.unwrap();
        probes.push(probe);
    }
    assert!(server.metric("connections").await.unwrap() <= 65.0);
}
