//! The Redis keys of an idempotency key: their leases, their expiry, and the loss of one of them.

use rustix::process::Signal;

use crate::support::{redis::Redis, relay::Relay, *};

async fn key_ending(redis: &Redis, end: &str) -> String {
    eventually(end, async || redis.keys().await.into_iter().find(|key| key.ends_with(end))).await
}

/// Asserts that there are `count` Redis keys, which all have the documented prefix and expire.
async fn assert_all_expire(redis: &Redis, count: usize) {
    let keys = redis.keys().await;
    assert_eq!(keys.len(), count, "{keys:?}");
    for key in keys {
        assert!(key.starts_with("authlete-grpc:v1:1000:"), "{key}");
        let longest = if key.ends_with(":lease") { 6000 } else { 606_000 };
        let left: i64 = redis.query("PTTL", &key).await;
        assert!((1..=longest).contains(&left), "{key} has {left} ms left");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_running_call_renews_its_lease_and_its_redis_keys_expire() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let server = relay.setup().store(&redis.url()).start().await;
    let _held = server.id("held").spawn("Update", idempotent_rotation());
    relay.has_heard("held").await;
    assert_all_expire(&redis, 2).await;
    for _ in 0..2 {
        redis.query::<()>("DEL", key_ending(&redis, ":lease").await).await;
    }
    key_ending(&redis, ":lease").await;
    assert_all_expire(&redis, 2).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_the_redis_keys_of_an_unknown_outcome_expire() {
    let upstream = Upstream::script([Step::close()]).await;
    let redis = Redis::start(&[]).await;
    let server = Setup::v3(&upstream.url).store(&redis.url()).start().await;
    server.update(idempotent_rotation()).await.unwrap_err();
    server.stop().await;
    assert_all_expire(&redis, 2).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_dead_servers_call_is_unknown_if_its_record_or_its_lease_remains() {
    // The columns are the Redis key that is lost, Redis's `maxmemory`, and how many Redis keys remain.
    for (lost, maxmemory, remaining) in [(":record", "0", 1), (":lease", "1", 2)] {
        let relay = Relay::start().await;
        let redis = Redis::start(&[]).await;
        let mut replicas = redis.replicas(relay.setup()).await;
        let _held = replicas.nth(0).id("held").spawn("Update", idempotent_rotation());
        relay.has_heard("held").await;
        replicas.0[0].signal(Signal::KILL);
        replicas.0[0].child.wait().await.unwrap();
        redis.query::<()>("DEL", key_ending(&redis, lost).await).await;
        redis.query::<()>("CONFIG", &["SET", "maxmemory", maxmemory]).await;
        let repeat = replicas.nth(1).update(idempotent_rotation()).await;
        assert_error(repeat, Code::Unknown, "OUTCOME_UNKNOWN");
        assert_eq!(relay.upstream.count(), 1);
        assert_all_expire(&redis, remaining).await;
    }
}
