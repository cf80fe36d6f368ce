//! A write in doubt can still be applied, so its lock lingers after the call.

use std::{collections::HashSet, sync::Mutex, time::Duration};

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::support::{
    redis::Redis,
    relay::Relay,
    store::{Store, on_both_stores},
    *,
};

on_both_stores!(
    a_lock_lingers_after_any_write_in_doubt,
    a_lock_lingers_for_two_seconds_whichever_list_was_written,
    a_lock_does_not_linger_without_doubt,
    a_lock_does_not_linger_after_authletes_own_answer,
);

const LINGER: Duration = Duration::from_secs(2);

/// An Authlete that gives `failure` to the first write of each token whose id starts with `once`,
/// and to every write of any other token. Calls with the request id `next` always succeed.
async fn failing(failure: impl Fn(&str) -> Step + Send + Sync + 'static) -> Upstream {
    let failed = Mutex::new(HashSet::new());
    Upstream::new(move |seen| {
        let request = seen.json();
        let is_next = seen.headers["request-id"] == "next";
        let id = request["tokenId"].as_str().unwrap_or_default();
        let Some(scopes) = request.get("scopes") else {
            let token =
                json!({"action": "OK", "scopes": ["openid"], "properties": [{"key": "old"}]});
            return Step::json(200, token);
        };
        if is_next || (id.starts_with("once") && !failed.lock().unwrap().insert(id.to_owned())) {
            return Step::json(200, json!({"action": "OK", "scopes": scopes}));
        }
        failure(id)
    })
    .await
}

/// An edit, a whole set, and both together.
fn writes() -> [Value; 3] {
    [
        json!({"addScopes": ["admin"]}),
        json!({"scopes": {"values": ["admin"]}}),
        json!({"scopes": {"values": ["admin"]}, "setProperties": [{"key": "k"}]}),
    ]
}

fn removal(token_id: &str) -> Value {
    json!({"tokenId": token_id, "removeScopes": ["admin"]})
}

/// How long after the token's last other write the call `next` first reached Authlete.
fn gap(upstream: &Upstream, token_id: &str) -> Duration {
    let mut seen = upstream.seen();
    seen.retain(|seen| seen.json()["tokenId"] == token_id);
    let next = seen.iter().position(|seen| seen.headers["request-id"] == "next").unwrap();
    seen[next].at - seen[next - 1].at
}

async fn a_lock_lingers_after_any_write_in_doubt(store: Store) {
    let upstream = failing(|id| match id.split(' ').nth(1).unwrap() {
        "504" => Step::status(504),
        "coded-504" => Step::json(504, json!({"resultCode": "A001101"})),
        "gateway-500" => Step::json(500, json!({"resultCode": "500", "action": "RETRY"})),
        "cut-500" => Step::Raw(
            b"HTTP/1.1 500 X\r\ncontent-length: 99\r\n\r\n{\"resultCode\":\"A001101\"".into(),
        ),
        "broken" => Step::close(),
        "garbled" => Step::bytes(200, "garbled"),
        _ => Step::Hang,
    })
    .await;
    let replicas = store.replicas(Setup::v3(&upstream.url)).await;
    let failures = [
        "once 504",
        "once broken",
        "always 504",
        "always broken",
        "once garbled",
        "once silent",
        "once coded-504",
        "once gateway-500",
        "once cut-500",
    ];
    let cases = failures.into_iter().flat_map(|failure| {
        writes().into_iter().enumerate().map(move |(n, write)| (format!("{failure} {n}"), write))
    });
    join_all(cases.map(async |(id, write)| {
        let write = with(write, json!({"tokenId": id}));
        match replicas.nth(0).deadline(3000).update(write).await {
            Ok(token) => assert!(warnings(&token).contains(&"EARLIER_ATTEMPT_IN_DOUBT"), "{id}"),
            Err(status) => assert!(error_metadata(&status, "may_be_applied").is_some(), "{id}"),
        }
        let answered = Instant::now();
        replicas.nth(1).id("next").update(removal(&id)).await.unwrap();
        assert!(gap(&upstream, &id) >= LINGER, "{id}");
        // The removal waited, so the first call was answered before its lock was released.
        assert!(answered.elapsed() >= LINGER / 4, "{id}");
    }))
    .await;
}

async fn a_lock_lingers_for_two_seconds_whichever_list_was_written(store: Store) {
    let failed = Mutex::new(HashSet::new());
    let upstream = Upstream::new(move |seen| {
        if seen.body.contains("admin") && failed.lock().unwrap().insert(seen.body) {
            return Step::status(504);
        }
        Step::json(200, json!({"action": "OK", "scopes": ["a"], "properties": [{"key": "a"}]}))
    })
    .await;
    let replicas = store.replicas(Setup::v3(&upstream.url)).await;
    let cases = [
        ("first", json!({"scopes": {"values": ["admin"]}})),
        ("second", json!({"properties": {"values": [{"key": "admin"}]}})),
        ("third", json!({"setProperties": [{"key": "admin"}]})),
    ];
    let gaps: Vec<Duration> = join_all(cases.map(async |(id, write): (&str, Value)| {
        let token = replicas.nth(0).update(with(write, json!({"tokenId": id}))).await.unwrap();
        assert!(warnings(&token).contains(&"EARLIER_ATTEMPT_IN_DOUBT"), "{id}");
        replicas.nth(1).id("next").deadline(30_000).update(removal(id)).await.unwrap();
        gap(&upstream, id)
    }))
    .await;
    let shortest = gaps.iter().min().unwrap();
    assert!((LINGER..LINGER * 2).contains(shortest), "{gaps:?}");
}

async fn a_lock_does_not_linger_without_doubt(store: Store) {
    let upstream = failing(|id| Step::status(if id.contains("429") { 429 } else { 400 })).await;
    let replicas = store.replicas(Setup::v3(&upstream.url)).await;
    for (number, write) in writes().into_iter().enumerate() {
        for id in ["once 429", "always 400"].map(|failure| format!("{failure} {number}")) {
            let _ = replicas.nth(0).update(with(write.clone(), json!({"tokenId": id}))).await;
            // A lingering lock would outlast this deadline.
            replicas.nth(1).id("next").deadline(1900).update(removal(&id)).await.unwrap();
        }
    }
}

async fn a_lock_does_not_linger_after_authletes_own_answer(store: Store) {
    let upstream = failing(|id| match id.contains("action") {
        true => Step::json(200, json!({"action": "INTERNAL_SERVER_ERROR"})),
        false => Step::json(500, json!({"resultCode": "A001101"})),
    })
    .await;
    let replicas = store.replicas(Setup::v3(&upstream.url)).await;
    for (number, write) in writes().into_iter().enumerate() {
        for id in ["always action", "always code", "once code"].map(|how| format!("{how} {number}"))
        {
            match replicas.nth(0).update(with(write.clone(), json!({"tokenId": id}))).await {
                Ok(token) => assert_has(&token["warnings"].to_string(), "cannot land after"),
                Err(status) => assert!(error_metadata(&status, "may_be_applied").is_some(), "{id}"),
            }
            // A lingering lock would outlast this deadline.
            replicas.nth(1).id("next").deadline(1900).update(removal(&id)).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_later_answer_from_authlete_does_not_clear_an_attempt_that_may_still_land() {
    let internal = Step::json(200, json!({"action": "INTERNAL_SERVER_ERROR"}));
    let (upstream, server) = scripted([Step::status(504), internal, Step::ok()]).await;
    let [_, whole_set, _] = writes();
    server.update(with(whole_set, json!({"tokenId": "id"}))).await.unwrap_err();
    server.id("next").update(removal("id")).await.unwrap();
    assert!(gap(&upstream, "id") >= LINGER);
}

#[tokio::test]
async fn a_server_does_not_exit_while_a_lock_in_its_memory_lingers() {
    for write in writes() {
        let upstream = failing(|_| Step::status(504)).await;
        let server = Setup::v3(&upstream.url).start().await;
        server.update(with(write, json!({"tokenId": "once"}))).await.unwrap();
        let written = upstream.seen().into_iter().rfind(|seen| seen.body.contains("admin"));
        server.stop().await;
        assert!(written.unwrap().at.elapsed() >= LINGER);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_lock_lingers_through_a_shutdown() {
    let redis = Redis::start(&[]).await;
    // The write fails before the shutdown, or is still out when the shutdown can wait no longer.
    for (id, hangs) in [("once 504", false), ("once silent", true)] {
        let upstream = failing(move |_| if hangs { Step::Hang } else { Step::status(504) }).await;
        let setup = Setup::v3(&upstream.url).args(["--shutdown-timeout", "1s"]);
        let replicas = redis.replicas(setup).await;
        let _write =
            replicas.nth(0).spawn("Update", json!({"tokenId": id, "addScopes": ["admin"]}));
        upstream.received(2).await;
        if !hangs {
            replicas.0[0].audit(0).await;
        }
        replicas.0[0].signal(Signal::TERM);
        replicas.nth(1).id("next").deadline(30_000).update(removal(id)).await.unwrap();
        assert!(gap(&upstream, id) >= LINGER, "{id}");
    }
}

#[tokio::test]
async fn an_edit_that_gets_its_lock_with_under_250_ms_left_reads_but_does_not_write() {
    // On a busy machine the deadline may pass before the read, and then the try proves nothing.
    eventually("a read at the last moment", async || {
        let relay = Relay::start().await;
        let replicas = Store::Memory.replicas(relay.setup()).await;
        let holder = replicas.nth(0).id("held").spawn("Update", add("openid"));
        relay.has_heard("held").await;
        let edit = replicas.nth(0).id("late").deadline(2000).spawn("Update", add("email"));
        replicas.have_in_flight(2).await;
        // A deadline of 2 s gives the server 1,900 ms.
        sleep(Duration::from_millis(1660)).await;
        relay.gate.cancel();
        holder.await.unwrap().unwrap();

        let status = edit.await.unwrap().unwrap_err();
        assert_eq!(error_metadata(&status, "may_be_applied"), None);
        assert_eq!(relay.token().await["scopes"], json!(["openid"]));
        relay.requests_of("late").pop()
    })
    .await;
}
