//! What servers restore when Redis has lost it, and the pause that gives them the time.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::support::{
    redis::{Cluster, Redis, Timings, sentinel_url},
    relay::Relay,
    store_checks::{connected_to, store_down_becomes},
    *,
};

const CONNECTED: &str = "the store is connected";
const PAUSE: Duration = Duration::from_secs(2);

/// A call that has an idempotency key, and takes no lock.
fn rotation_number(number: usize) -> Value {
    with(rotation(), json!({"idempotencyKey": format!("idempotency key {number}")}))
}

/// Makes a call of each kind that uses the store, and asserts that each reaches Authlete only after a
/// pause that began after `before`.
async fn assert_pauses(upstream: &Upstream, server: &Client, before: Instant) {
    let calls = [
        ("idempotency-key", rotation_number(0)),
        ("edit", json!({"tokenId": "edited", "addScopes": ["email"]})),
        ("whole-set", json!({"tokenId": "replaced", "scopes": {"allowEmpty": true}})),
    ];
    let sent = Instant::now();
    for call in calls.map(|(id, request)| server.id(id).spawn("Update", request)) {
        call.await.unwrap().unwrap();
    }
    assert_eq!(upstream.count(), 4);
    for seen in upstream.seen() {
        let id = &seen.headers["request-id"];
        assert!(seen.at >= before + PAUSE, "{id} came after {:?}", seen.at - before);
        assert!(seen.at < sent + PAUSE * 2, "{id} waited for {:?}", seen.at - sent);
    }
}

fn patient(upstream: &Upstream) -> Setup {
    Setup::v3(&upstream.url).args(["--timeout", "1m"])
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_new_locks_and_idempotency_keys_wait_2_s_after_an_outage() {
    let upstream = Upstream::granting().await;
    let redis = Redis::start(&[]).await;
    let server = patient(&upstream).store(&redis.url()).start().await;
    server.logged(CONNECTED).await;
    redis.query::<()>("ACL", &["SETUSER", "default", "-evalsha"]).await;
    server.logged("the store is down").await;
    let before = Instant::now();
    redis.query::<()>("ACL", &["SETUSER", "default", "+evalsha"]).await;
    server.nth_logged(CONNECTED, 1).await;
    assert_pauses(&upstream, &server, before).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_that_started_during_an_outage_pauses_too() {
    let upstream = Upstream::granting().await;
    let mut redis = Redis::start(&[]).await;
    redis.child.kill().await.unwrap();
    let server = patient(&upstream).store(&redis.url()).start().await;
    server.logged("the store is down").await;
    let before = Instant::now();
    redis.restart().await;
    server.logged(CONNECTED).await;
    assert_pauses(&upstream, &server, before).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_url_that_shares_a_sentinel_applies_at_once_and_its_new_primary_pauses() {
    let upstream = Upstream::granting().await;
    let files = Files::new();
    let old = Redis::start(&[]).await;
    let new = Redis::start(&[]).await;
    let shared = Redis::stale_sentinel(&old.host, 0).await;
    let added = Redis::stale_sentinel(&new.host, 1).await;
    let file = files.write("url", sentinel_url([&shared]));
    let server = patient(&upstream).env("AUTHLETE_GRPC_STORE_URL_FILE", &file).start().await;
    server.logged(CONNECTED).await;
    let before = Instant::now();
    files.write("url", sentinel_url([&shared, &added]));
    server.logged(&format!(r#""node":"{}""#, new.address())).await;
    assert_pauses(&upstream, &server, before).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_new_lock_waits_2_s_after_its_hash_slot_has_moved() {
    let cluster = Cluster::start(Timings::Short).await;
    let (upstream, server) = connected_to(&cluster.primaries[0].url()).await;
    server.nth_logged(CONNECTED, 2).await;
    let tag = sha256_hex("token_id\0sandbox-token-id");
    let slot: u16 = cluster.primaries[0].query("CLUSTER", ("KEYSLOT", tag)).await;
    let shard = Cluster::BOUNDS.iter().rposition(|first| *first <= slot).unwrap();
    let [from, to] = [shard, (shard + 1) % 3].map(|index| &cluster.primaries[index]);
    let before = Instant::now();
    cluster.move_slot(slot, from, to).await;
    store::until_the_store_is_up(server.clone(), add("email")).await.unwrap();
    assert!(upstream.seen()[0].at >= before + PAUSE);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_whole_set_update_pauses_for_a_quarter_of_its_deadline() {
    let redis = Redis::start(&[]).await;
    let (upstream, server) = connected_to(&redis.url()).await;
    redis.query::<()>("CLIENT", ("KILL", "TYPE", "normal")).await;
    server.nth_logged(CONNECTED, 1).await;
    let sent = Instant::now();
    server.deadline(4000).update(by_id(json!({"scopes": {"allowEmpty": true}}))).await.unwrap();
    let waited = upstream.last().at - sent;
    assert!((800..1800).contains(&waited.as_millis()), "{waited:?}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_newly_started_server_skips_the_pause() {
    let redis = Redis::start(&[]).await;
    let (_upstream, server) = connected_to(&redis.url()).await;
    server.deadline(1500).update(idempotent_edit(0)).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_responses_are_restored_for_15_s() {
    let mut redis = Redis::start(&[]).await;
    let (_upstream, server) = connected_to(&redis.url()).await;
    server.update(rotation_number(0)).await.unwrap();
    sleep(Duration::from_millis(3500)).await;
    server.update(rotation_number(1)).await.unwrap();
    // The server then has 2.5 s left in which to notice the restart.
    sleep(Duration::from_millis(12_500)).await;
    redis.restart().await;
    server.nth_logged(CONNECTED, 1).await;
    assert_eq!(server.update(rotation_number(1)).await.unwrap()["replayed"], true);
    assert_eq!(server.update(rotation_number(0)).await.unwrap()["replayed"], Value::Null);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_response_and_an_unknown_outcome_are_restored_after_each_restart() {
    let upstream = Upstream::script([Step::ok(), Step::close(), Step::ok()]).await;
    let mut redis = Redis::start(&[]).await;
    let server = patient(&upstream).store(&redis.url()).start().await;
    server.update(rotation_number(0)).await.unwrap();
    server.update(rotation_number(1)).await.unwrap_err();
    for restarts in 1..=2 {
        redis.restart().await;
        server.nth_logged(CONNECTED, restarts).await;
        assert_eq!(server.update(rotation_number(0)).await.unwrap()["replayed"], true);
        assert_error(server.update(rotation_number(1)).await, Code::Unknown, "OUTCOME_UNKNOWN");
    }
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_running_whole_set_update_gets_its_idempotency_key_and_its_place_back() {
    let relay = Relay::start().await;
    let mut redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    let request = with_idempotency_key(by_id(json!({"scopes": {"allowEmpty": true}})));
    let _held = replicas.nth(0).id("held").spawn("Update", request.clone());
    relay.has_heard("held").await;

    // The edit joins the new queue first, so the lock must be restored ahead of it.
    replicas.0[0].signal(Signal::STOP);
    redis.restart().await;
    replicas.0[1].nth_logged(CONNECTED, 1).await;
    let edit = replicas.nth(1).deadline(3500).spawn("Update", add("email"));
    redis.says("KEYS", &["*"], ":queue").await;
    replicas.0[0].signal(Signal::CONT);
    assert_error(edit.await.unwrap(), Code::Aborted, "TOKEN_BUSY");
    let repeat = replicas.nth(1).deadline(1500).update(request).await;
    assert_error(repeat, Code::Aborted, "TOKEN_BUSY");
    assert_eq!(relay.upstream.count(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_edit_whose_lock_was_lost_before_its_write_writes_nothing() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let server = relay.setup().store(&redis.url()).start().await;
    let edit = server.id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    redis.query::<()>("FLUSHALL", "SYNC").await;
    relay.gate.cancel();
    assert_error(edit.await.unwrap(), Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(relay.upstream.count(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_lock_that_lapsed_or_was_overtaken_during_the_write_is_reported() {
    let redis = Redis::start(&[]).await;
    // Each row spoils the Redis key of that part. `None` stands for the edit's own entry.
    let rows = [
        ("absent", None, &[][..]),
        ("leases", None, &["LOCK_LOST"]),
        ("queue", Some("another"), &["LOCK_LOST"]),
    ];
    for (part, entry, expected) in rows {
        let gate = CancellationToken::new();
        let written = Step::scopes(&["openid", "email"]).gated(&gate);
        let upstream = Upstream::script([Step::scopes(&["openid"]), written]).await;
        let server = patient(&upstream).store(&redis.url()).start().await;
        let edit = server.spawn("Update", json!({"accessToken": part, "addScopes": ["email"]}));
        upstream.received(2).await;
        for key in redis.keys().await.iter().filter(|key| key.ends_with(part)) {
            let entries: Vec<String> = redis.query("ZRANGE", (key, 0, 0)).await;
            redis.query::<()>("ZADD", (key, 0, entry.unwrap_or(&entries[0]))).await;
        }
        gate.cancel();
        assert_eq!(warnings(&edit.await.unwrap().unwrap()), expected, "{part}");
        server.stop().await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_second_of_silence_fails_an_edit() {
    let redis = Redis::start(&[]).await;
    let (_upstream, server) = connected_to(&redis.url()).await;
    let before = Instant::now();
    redis.signal(Signal::STOP);
    assert_error(server.update(add("email")).await, Code::Unavailable, "STORE_UNAVAILABLE");
    let waited = before.elapsed();
    assert!((900..3000).contains(&waited.as_millis()), "{waited:?}");
    store_down_becomes(&server, 1).await;
}
