//! Redis behind a proxy, and what an error from there proves.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use serde_json::Value;

use crate::support::{
    redis::Redis,
    redis_proxy::{Action, redis_proxy},
    store_checks::{assert_verdict, assert_works, check, connected_to, store_down_becomes},
    *,
};

/// A server behind a proxy that takes the actions in the returned list, the last one first, on the
/// next scripts about an idempotency key. Redis already has those scripts.
async fn behind_proxy(redis: &Redis) -> (Arc<Mutex<Vec<Action>>>, Upstream, Server) {
    let actions = Arc::new(Mutex::new(Vec::new()));
    let planned = Arc::clone(&actions);
    let url = redis_proxy(redis, move |command| {
        let action = command.contains(":record").then(|| planned.lock().unwrap().pop());
        action.flatten().unwrap_or(Action::Forward)
    })
    .await;
    let (upstream, server) = connected_to(&url).await;
    server.update(idempotent_edit(0)).await.unwrap();
    (actions, upstream, server)
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_idempotency_key_is_freed_if_its_script_ran_despite_an_error() {
    let redis = Redis::start(&[]).await;
    let (actions, upstream, server) = behind_proxy(&redis).await;
    for (number, error) in (1..).zip(["upstream failure", "ERR Connection timed out"]) {
        // The first try to free the key fails as well.
        actions.lock().unwrap().extend([Action::Refuse(error), Action::FailAndForward(error)]);
        let before = upstream.count();
        assert_error(
            server.update(idempotent_edit(number)).await,
            Code::Unavailable,
            "STORE_UNAVAILABLE",
        );
        eventually("both errors", async || actions.lock().unwrap().is_empty().then_some(())).await;
        assert_eq!(upstream.count(), before);
        let token = server.deadline(30_000).update(idempotent_edit(number)).await.unwrap();
        assert_eq!(token["replayed"], Value::Null);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_reservation_that_a_proxy_sends_twice_is_still_the_calls_own() {
    let redis = Redis::start(&[]).await;
    let (actions, _upstream, server) = behind_proxy(&redis).await;
    actions.lock().unwrap().push(Action::Repeat);
    assert_eq!(server.update(idempotent_edit(1)).await.unwrap()["replayed"], Value::Null);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_refused_reservation_leaves_nothing_behind() {
    let redis = Redis::start(&[]).await;
    let (_upstream, server) = connected_to(&redis.url()).await;
    redis.query::<()>("CONFIG", &["SET", "maxmemory", "1"]).await;
    assert_error(server.update(idempotent_edit(0)).await, Code::Unavailable, "STORE_UNAVAILABLE");
    server.stop().await;
    assert_eq!(redis.keys().await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_call_outlasts_a_passing_refusal() {
    let redis = Redis::start(&[]).await;
    let (actions, _upstream, server) = behind_proxy(&redis).await;
    let refusals = [
        "CLUSTERDOWN down",
        "LOADING data",
        "MASTERDOWN link",
        "READONLY replica",
        "TRYAGAIN later",
    ];
    for (number, refusal) in (1..).zip(refusals) {
        actions.lock().unwrap().extend([Action::Refuse(refusal), Action::Refuse(refusal)]);
        assert_eq!(warnings(&server.update(idempotent_edit(number)).await.unwrap()), [""; 0]);
    }
    assert!(!server.stop().await.contains("WARN"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_store_that_only_redirects_is_down() {
    let redis = Redis::start(&[]).await;
    let is_redirecting = Arc::new(AtomicBool::new(false));
    let switch = Arc::clone(&is_redirecting);
    let url =
        redis_proxy(&redis, move |command| match command.contains('{') && switch.load(SeqCst) {
            true => Action::Refuse("MOVED 1 127.0.0.1:1"),
            false => Action::Forward,
        })
        .await;
    let (_upstream, server) = connected_to(&url).await;
    is_redirecting.store(true, SeqCst);
    store_down_becomes(&server, 1).await;
    assert_verdict(check(&url).await, 1, "no longer its primary");
    is_redirecting.store(false, SeqCst);
    store_down_becomes(&server, 0).await;
    server.update(idempotent_edit(0)).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_proxy_need_not_pass_commands_that_have_no_key() {
    let redis = Redis::start(&[]).await;
    let url = redis_proxy(&redis, |command| {
        match ["HELLO", "ROLE", "SCRIPT", "CLUSTER"].contains(&command.lines().nth(2).unwrap()) {
            true => Action::Refuse("ERR unknown command"),
            false => Action::Forward,
        }
    })
    .await;
    assert_works(&url).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_proxy_that_calls_itself_standalone_is_not_bypassed_after_a_redirect() {
    let node = Redis::cluster_of_one(None, &[]).await;
    let redirects = Arc::new(Mutex::new(Vec::new()));
    let planned = Arc::clone(&redirects);
    let url = redis_proxy(&node, move |command| match command.lines().nth(2).unwrap() {
        "HELLO" => Action::Answer("*2\r\n$4\r\nmode\r\n$10\r\nstandalone\r\n"),
        "EVALSHA" => planned.lock().unwrap().pop().unwrap_or(Action::Forward),
        _ => Action::Forward,
    })
    .await;
    let (_upstream, server) = connected_to(&url).await;
    redirects.lock().unwrap().push(Action::Refuse("MOVED 1 127.0.0.1:1"));
    server.update(idempotent_edit(0)).await.unwrap();
    // The primary is probed a few times, so discovery has had its chance.
    node.is_asked(24).await;
    server.update(idempotent_edit(1)).await.unwrap();
    assert!(!server.stop().await.contains(&node.address()));
}
