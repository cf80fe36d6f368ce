//! Responses and locks while Redis is paused, full, restarting or cut off.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::support::{
    network::{Network, State},
    redis::{LOGIN, Redis},
    relay::Relay,
    store::{Replicas, until_the_store_is_up},
    *,
};

/// An outage this long outlasts the lease of a lock or a reservation.
const OUTAGE: Duration = Duration::from_secs(9);

/// Two replicas, of which the first reaches Redis over a network that can fail.
async fn behind_network(redis: &Redis, setup: Setup, lag_millis: u64) -> (Network, Replicas) {
    let network = Network::to(redis.address(), Duration::from_millis(lag_millis)).await;
    let url = format!("redis://{LOGIN}{}", network.address);
    (network, Replicas::start(setup, [&url, &redis.url()]).await)
}

/// Sends a rotation whose caller gives up while Authlete's reply is held back.
async fn miss_the_response(relay: &Relay, server: &Client) {
    let call = server.id("held").spawn("Update", idempotent_rotation());
    relay.has_heard("held").await;
    call.abort();
}

async fn assert_replayed(relay: &Relay, server: &Client) {
    let token = until_the_store_is_up(server.clone(), idempotent_rotation()).await.unwrap();
    assert_eq!((&token["replayed"], relay.upstream.count()), (&json!(true), 1));
    let live = relay.sandbox.post("update", &json!({"accessToken": token["accessToken"]})).await;
    assert_eq!(live.1["action"], "OK");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_response_outlasts_a_pause_of_writes() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    miss_the_response(&relay, replicas.nth(0)).await;
    redis.query::<()>("CLIENT", ("PAUSE", OUTAGE.as_millis(), "WRITE")).await;
    relay.gate.cancel();
    assert_replayed(&relay, replicas.nth(1)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_response_outlasts_a_long_restart() {
    let relay = Relay::start().await;
    let mut redis = Redis::start(&["--appendonly", "yes", "--appendfsync", "always"]).await;
    let replicas = redis.replicas(relay.setup()).await;
    miss_the_response(&relay, replicas.nth(0)).await;
    redis.child.kill().await.unwrap();
    relay.gate.cancel();
    sleep(OUTAGE).await;
    redis.restart().await;
    assert_replayed(&relay, replicas.nth(1)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_replica_that_saw_no_outage_waits_for_a_late_response() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let (network, replicas) = behind_network(&redis, relay.setup(), 0).await;
    miss_the_response(&relay, replicas.nth(0)).await;
    network.set(State::Cut);
    relay.gate.cancel();
    let has_lease = async || redis.keys().await.iter().any(|key| key.ends_with(":lease"));
    eventually("a lapsed lease", async || (!has_lease().await).then_some(())).await;
    let reconnect = async {
        eventually("a second lease", async || has_lease().await.then_some(())).await;
        network.set(State::Open);
    };
    tokio::join!(assert_replayed(&relay, replicas.nth(1)), reconnect);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_response_that_redis_has_just_lost_is_stored_again() {
    let relay = Relay::start().await;
    let mut redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    replicas.nth(0).update(idempotent_rotation()).await.unwrap();
    redis.restart().await;
    assert_replayed(&relay, replicas.nth(1)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_response_is_restored_over_an_earlier_reservation_that_came_back() {
    let gate = CancellationToken::new();
    let upstream = Upstream::script([Step::status(400).gated(&gate), Step::ok()]).await;
    let redis = Redis::start(&[]).await;
    // Because of the lag, the first replica releases the idempotency key only after the second has
    // tried to restore its response.
    let (_network, replicas) = behind_network(&redis, Setup::v3(&upstream.url), 50).await;
    let failing = replicas.nth(0).spawn("Update", idempotent_rotation());
    upstream.received(1).await;
    let key = redis.keys().await.into_iter().find(|key| key.ends_with(":record")).unwrap();
    let earlier: Vec<u8> = redis.query("GET", &key).await;
    gate.cancel();
    failing.await.unwrap().unwrap_err();
    assert_eq!(redis.keys().await, [""; 0]);
    replicas.nth(1).update(idempotent_rotation()).await.unwrap();

    redis.query::<()>("SET", (&key, earlier)).await;
    redis.query::<()>("CLIENT", ("KILL", "TYPE", "normal")).await;
    replicas.0[1].nth_logged("the store is connected", 1).await;
    let token = replicas.nth(1).update(idempotent_rotation()).await.unwrap();
    assert_eq!((&token["replayed"], upstream.count()), (&json!(true), 2));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_response_that_another_record_blocks_is_stored_later_or_logged() {
    for is_freed in [true, false] {
        let relay = Relay::start().await;
        let redis = Redis::start(&[]).await;
        let server = relay.setup().store(&redis.url()).start().await;
        let call = server.id("held").spawn("Update", idempotent_rotation());
        relay.has_heard("held").await;
        let key = redis.keys().await.into_iter().find(|key| key.ends_with(":record")).unwrap();
        redis.query::<()>("SET", (&key, "the record of another call")).await;
        relay.gate.cancel();
        call.await.unwrap().unwrap();
        if is_freed {
            redis.query::<()>("DEL", &key).await;
            eventually("the response", async || redis.keys().await.contains(&key).then_some(()))
                .await;
            assert_replayed(&relay, &server).await;
            assert!(!server.stop().await.contains("ERROR"));
        } else {
            assert_eq!(server.logged("outcome could not be stored").await["request_id"], "held");
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_full_server_takes_responses_and_locks() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    miss_the_response(&relay, replicas.nth(0)).await;
    redis.query::<()>("CONFIG", &["SET", "maxmemory", "1"]).await;
    relay.gate.cancel();
    assert_replayed(&relay, replicas.nth(1)).await;
    assert_eq!(warnings(&replicas.nth(1).update(add("email")).await.unwrap()), [""; 0]);
    let check = Setup::sandbox().store(&redis.url()).run("check").await;
    assert_has(&check.stderr, "Raise its maxmemory");
}

/// Loads the Lua scripts into Redis's cache, so that the next EVALSHA succeeds at its first try.
async fn load_scripts(server: &Client) {
    server.update(by_id(json!({"idempotencyKey": "a key to load the scripts"}))).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_reservation_whose_call_never_ran_is_freed_after_a_long_outage() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let (network, replicas) = behind_network(&redis, relay.setup(), 0).await;
    load_scripts(replicas.nth(1)).await;
    network.set(State::CutAfter(":record"));
    let first = replicas.nth(0).update(idempotent_rotation()).await;
    assert_error(first, Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(redis.keys().await.iter().filter(|key| key.ends_with(":record")).count(), 2);
    sleep(OUTAGE).await;
    network.set(State::Open);
    let token = replicas.nth(1).update(idempotent_rotation()).await.unwrap();
    assert_eq!((&token["replayed"], relay.upstream.count()), (&Value::Null, 2));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_reservation_that_arrives_after_it_was_freed_does_nothing() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let (network, replicas) = behind_network(&redis, relay.setup(), 0).await;
    load_scripts(replicas.nth(1)).await;
    network.set(State::HoldAt(":record"));
    let first = replicas.nth(0).update(idempotent_rotation()).await;
    assert_error(first, Code::Unavailable, "STORE_UNAVAILABLE");
    redis.says("KEYS", &["*"], ":status:").await;
    // Kill the first replica, so that it cannot release the late reservation a second time.
    replicas.0[0].signal(Signal::KILL);
    redis.query::<()>("CONFIG", "RESETSTAT").await;
    network.set(State::Open);
    redis.says("INFO", &["commandstats"], "cmdstat_get:").await;
    let token = replicas.nth(1).update(idempotent_rotation()).await.unwrap();
    assert_eq!((&token["replayed"], relay.upstream.count()), (&Value::Null, 2));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_shutdown_logs_the_response_that_it_abandons() {
    let relay = Relay::start().await;
    let mut redis = Redis::start(&[]).await;
    let server = relay.setup().args(["--shutdown-timeout", "2s"]).store(&redis.url()).start().await;
    miss_the_response(&relay, &server).await;
    redis.child.kill().await.unwrap();
    relay.gate.cancel();
    server.audit(0).await;
    let log = server.stop().await;
    let line =
        log.lines().find(|line| line.contains("a response could not be stored")).expect(&log);
    let line: Value = serde_json::from_str(line).unwrap();
    assert_eq!([&line["level"], &line["request_id"]], ["ERROR", "held"]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_the_stores_own_log_lines_hide_a_secret_request_id() {
    let gate = CancellationToken::new();
    let upstream = Upstream::script([Step::ok().gated(&gate)]).await;
    let mut redis = Redis::start(&[]).await;
    let setup = Setup::v3(&upstream.url).args(["--shutdown-timeout", "2s"]);
    let server = setup.store(&redis.url()).start().await;
    let secret = "an-idempotency-key-that-is-secret";
    let request = with(idempotent_rotation(), json!({"idempotencyKey": secret}));
    let _call = server.id(secret).spawn("Update", request);
    upstream.received(1).await;
    redis.child.kill().await.unwrap();
    gate.cancel();
    server.audit(0).await;
    let log = server.stop().await;
    assert_has(&log, "a response could not be stored");
    assert!(!log.contains(secret), "{log}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_edit_does_not_write_what_it_read_under_a_lapsed_lock() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    // The lag puts the lease renewal and the edit's own lock confirmation in flight together.
    let setup = relay.setup().env("TOKIO_WORKER_THREADS", "1");
    let (_network, replicas) = behind_network(&redis, setup, 75).await;
    let stale = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    replicas.0[0].signal(Signal::STOP);
    replicas.nth(1).update(add("read_profile")).await.unwrap();
    relay.gate.cancel();
    replicas.0[0].signal(Signal::CONT);
    let status = assert_error(stale.await.unwrap(), Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(error_metadata(&status, "result_code"), None);
    assert_eq!(relay.token().await["scopes"], json!(["openid", "read_profile"]));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_write_is_not_retried_once_its_lock_has_lapsed() {
    let limited = Step::status(429).header("retry-after", "3");
    let upstream = Upstream::script([Step::ok(), limited, Step::ok()]).await;
    let redis = Redis::start(&[]).await;
    let setup = Setup::v3(&upstream.url).args(["--timeout", "1m"]);
    let (_network, replicas) = behind_network(&redis, setup, 75).await;
    let edit = replicas.nth(0).spawn("Update", add("email"));
    upstream.received(2).await;
    sleep(Duration::from_millis(300)).await;
    replicas.0[0].signal(Signal::STOP);
    sleep(OUTAGE).await;
    replicas.0[0].signal(Signal::CONT);
    assert_error(edit.await.unwrap(), Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_lock_that_is_lost_while_the_write_is_out_is_reported() {
    for is_cut_off in [true, false] {
        let gate = CancellationToken::new();
        let redis = Redis::start(&[]).await;
        let written = Step::scopes(&["openid", "email"]);
        let upstream =
            Upstream::script([Step::scopes(&["openid"]), written.clone().gated(&gate), written])
                .await;
        let setup = Setup::v3(&upstream.url).args(["--timeout", "1m"]);
        let (network, replicas) = behind_network(&redis, setup, 0).await;
        let edit = replicas.nth(0).spawn("Update", add("email"));
        upstream.received(2).await;
        if is_cut_off {
            network.set(State::Cut);
            assert_eq!(warnings(&replicas.nth(1).update(add("openid")).await.unwrap()), [""; 0]);
        } else {
            redis.query::<()>("FLUSHALL", "SYNC").await;
        }
        gate.cancel();
        assert_eq!(warnings(&edit.await.unwrap().unwrap()), ["LOCK_LOST"]);
        assert_eq!(replicas.0[0].audit(0).await["warnings"], "LOCK_LOST");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_silent_store_is_down_even_for_a_short_deadline() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let server = relay.setup().store(&redis.url()).start().await;
    server.logged("the store is connected").await;
    // This opens the connection to Authlete, which the short deadline then need not cover.
    server.update(by_id(json!({}))).await.unwrap();
    redis.signal(Signal::STOP);
    let hasty = server.deadline(800);
    let (whole_set, edit, with_key) = tokio::join!(
        hasty.update(by_id(json!({"scopes": {"allowEmpty": true}}))),
        hasty.update(add("email")),
        hasty.update(idempotent_rotation()),
    );
    whole_set.unwrap();
    assert_error(edit, Code::Unavailable, "STORE_UNAVAILABLE");
    assert_error(with_key, Code::Unavailable, "STORE_UNAVAILABLE");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_demoted_server_is_down_until_it_is_a_primary_again() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let other = Redis::start(&[]).await;
    let server = relay.setup().store(&redis.url()).start().await;
    server.update(add("email")).await.unwrap();
    redis.query::<()>("REPLICAOF", (&other.host, 1)).await;
    assert_error(server.update(add("openid")).await, Code::Unavailable, "STORE_UNAVAILABLE");
    assert_has(
        server.logged(r#""the store is down""#).await["cause"].as_str().unwrap(),
        "READONLY",
    );
    eventually("store_down", async || {
        server.metric("store_down").await.filter(|down| *down == 1.0)
    })
    .await;
    redis.query::<()>("REPLICAOF", ("NO", "ONE")).await;
    until_the_store_is_up(server.clone(), add("read_profile")).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_the_newest_responses_are_restored_when_not_all_fit() {
    let large = json!([{"key": "k", "value": "v".repeat(900_000)}]);
    let reply = json!({"action": "OK", "accessToken": "new", "properties": large});
    let upstream = Upstream::script([Step::json(200, reply)]).await;
    let mut redis = Redis::start(&[]).await;
    let server = Setup::v3(&upstream.url).store(&redis.url()).start().await;
    let call =
        |number| with(rotation(), json!({"idempotencyKey": format!("idempotency key {number}")}));
    for number in 0..40 {
        server.update(call(number)).await.unwrap();
    }
    redis.restart().await;
    server.nth_logged("the store is connected", 1).await;
    assert_eq!(server.update(call(39)).await.unwrap()["replayed"], true);
    assert_eq!(server.update(call(0)).await.unwrap()["replayed"], Value::Null);
}
