//! What any release has stored in Redis opens in this one. `basics.rs` has the names of a lock's keys.

use serde_json::{Value, json};

use crate::support::{redis::Redis, *};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_record_of_version_1_is_awaited_and_replayed() {
    let fixture: Value =
        serde_json::from_str(include_str!("../../fixtures/record-v1.json")).unwrap();
    let [claimed, answered] =
        ["claimed", "answered"].map(|name| hex::decode(fixture[name].as_str().unwrap()).unwrap());
    let name = fixture["name"].as_str().unwrap();
    let [record, lease] =
        ["record", "lease"].map(|part| format!("authlete-grpc:v1:1000:call:{{{name}}}:{part}"));
    let request = with(rotation(), json!({"idempotencyKey": fixture["idempotency_key"]}));
    let upstream = Upstream::script([Step::Hang]).await;
    let redis = Redis::start(&[]).await;
    let server = Setup::v3(&upstream.url).store(&redis.url()).start().await;
    server.logged("the store is connected").await;

    redis.query::<()>("MSET", (&record, &claimed, &lease, &claimed)).await;
    assert_error(server.deadline(2000).update(request.clone()).await, Code::Aborted, "TOKEN_BUSY");
    redis.query::<()>("SET", (&record, &answered)).await;
    redis.query::<()>("DEL", &lease).await;
    assert_eq!(server.update(request.clone()).await.unwrap()["accessToken"], "rotated");

    redis.query::<()>("FLUSHALL", "SYNC").await;
    let _running = server.spawn("Update", request);
    upstream.received(1).await;
    assert_eq!(redis.query::<Vec<u8>>("GET", &record).await.len(), claimed.len());
    assert!(redis.query::<bool>("EXISTS", &lease).await);
}
