//! A store that is shared with replicas of an older release.

use serde_json::{Value, json};

use crate::support::{redis::Redis, relay::Relay, *};

/// The scripts that replicas of the first release use to take locks and reserve idempotency keys.
/// Never change these files, because the tests check compatibility with that release.
const OLD_LOCK: &str = include_str!("../../fixtures/scripts-v1/turn.lua");
const OLD_RESERVE: &str = include_str!("../../fixtures/scripts-v1/claim.lua");
const OLD_AMEND: &str = include_str!("../../fixtures/scripts-v1/amend.lua");

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_old_and_new_replicas_respect_each_others_locks() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let server = relay.setup().store(&redis.url()).start().await;
    let hash = sha256_hex("token_id\0sandbox-token-id");
    let keys = ["queue", "exclusives", "leases"]
        .map(|part| format!("authlete-grpc:v1:1000:turn:{{{hash}}}:{part}"));
    let ahead_of_old =
        async || redis.query::<i64>("EVAL", (OLD_LOCK, 3, &keys, "old", 6000, 1, 0)).await;

    let first = server.id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    assert_eq!(ahead_of_old().await, 1);
    relay.gate.cancel();
    first.await.unwrap().unwrap();
    eventually("the old replica's lock", async || (ahead_of_old().await == 0).then_some(())).await;
    assert_error(server.deadline(1000).update(add("openid")).await, Code::Aborted, "TOKEN_BUSY");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_old_and_new_replicas_respect_each_others_reservations() {
    let fixture: Value =
        serde_json::from_str(include_str!("../../fixtures/record-v1.json")).unwrap();
    let [claimed, answered] =
        ["claimed", "answered"].map(|name| hex::decode(fixture[name].as_str().unwrap()).unwrap());
    let name = fixture["name"].as_str().unwrap();
    let keys =
        ["record", "lease"].map(|part| format!("authlete-grpc:v1:1000:call:{{{name}}}:{part}"));
    let request = with(rotation(), json!({"idempotencyKey": fixture["idempotency_key"]}));
    let upstream = Upstream::script([Step::Hang]).await;
    let redis = Redis::start(&[]).await;
    let server = Setup::v3(&upstream.url).store(&redis.url()).start().await;
    let old_reserve = async || -> Option<(Vec<u8>, bool)> {
        redis.query("EVAL", (OLD_RESERVE, 2, &keys, &claimed, 606_000, 6000)).await
    };

    server.logged("the store is connected").await;
    assert_eq!(old_reserve().await, None);
    assert_error(server.deadline(2000).update(request.clone()).await, Code::Aborted, "TOKEN_BUSY");
    redis.query::<()>("EVAL", (OLD_AMEND, 2, &keys, &claimed, &answered, 600_000, 0)).await;
    assert_eq!(server.update(request.clone()).await.unwrap()["accessToken"], "rotated");

    redis.query::<()>("FLUSHALL", "SYNC").await;
    let _running = server.spawn("Update", request);
    upstream.received(1).await;
    let (record, is_running) = old_reserve().await.unwrap();
    assert_eq!((record.len(), is_running), (claimed.len(), true));
}
