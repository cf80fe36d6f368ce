//! Idempotency keys, on both stores.

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::support::{
    redis::Redis,
    relay::Relay,
    store::{Store, on_both_stores},
    *,
};

on_both_stores!(
    a_repeat_gets_the_first_response_and_sends_nothing,
    a_key_belongs_to_one_request_and_one_caller,
    a_repeat_runs_only_if_that_is_safe,
    a_call_outlives_its_caller_and_a_repeat_waits_for_it,
    a_key_is_forgotten_after_its_window,
);

async fn a_repeat_gets_the_first_response_and_sends_nothing(store: Store) {
    let relay = Relay::start().await;
    let replicas = store.replicas(relay.setup().env("RUST_LOG", "trace")).await;
    let rotation = with(idempotent_rotation(), json!({"accessTokenExpiresIn": "60s"}));
    let create = with(creation(), json!({"idempotencyKey": "another key, to create"}));
    for (method, request) in [("Update", rotation), ("Create", create)] {
        let first = replicas.nth(0).call(method, request.clone()).await.unwrap();
        assert_eq!(first["replayed"], Value::Null);
        assert_eq!(
            replicas.nth(1).call(method, request).await.unwrap(),
            with(first, json!({"replayed": true}))
        );
    }
    assert_eq!(relay.upstream.count(), 2);
    let mut written = format!("{:?}", relay.upstream.seen());
    for server in replicas.0 {
        written += &server.stop().await;
    }
    assert_eq!(written.matches(r#""replayed":true"#).count(), 2);
    assert!(!written.contains("9f0c2a6e") && !written.contains("another key"));
}

async fn a_key_belongs_to_one_request_and_one_caller(store: Store) {
    let upstream = Upstream::script([Step::ok()]).await;
    let files = Files::new();
    let rules = "methods = ['Update', 'Create']\nchanges = ['rotate']";
    let policy = files.write("policy", caller("shop", rules) + &caller("billing", rules));
    let replicas = store.replicas(Setup::v3(&upstream.url).args(["--policy", &policy])).await;
    let shop = replicas.nth(0).key("shop");
    let trial = with(with_idempotency_key(rotation()), json!({"validateOnly": true}));
    shop.update(trial.clone()).await.unwrap();
    shop.update(with_idempotency_key(rotation())).await.unwrap();
    assert_eq!(shop.update(trial).await.unwrap(), json!({}));
    for (method, request) in
        [("Update", idempotent_rotation()), ("Create", with_idempotency_key(creation()))]
    {
        let result = replicas.nth(1).key("shop").call(method, request).await;
        assert_error(result, Code::InvalidArgument, "IDEMPOTENCY_KEY_REUSED");
    }
    let other =
        replicas.nth(1).key("billing").update(with_idempotency_key(rotation())).await.unwrap();
    assert_eq!((&other["replayed"], upstream.count()), (&Value::Null, 2));

    files.write("policy", caller("shop", "methods = ['Update']"));
    replicas.0[0].logged("reloaded").await;
    assert_error(
        shop.update(with_idempotency_key(rotation())).await,
        Code::PermissionDenied,
        "POLICY_DENIED",
    );
}

async fn a_repeat_runs_only_if_that_is_safe(store: Store) {
    let echo = Step::json(200, json!({"action": "OK", "accessToken": "the-token"}));
    let cases = [
        ("Update", rotation(), Step::status(400), true),
        ("Update", rotation(), Step::status(429).header("retry-after", "2"), true),
        ("Update", update(), Step::cut(), true),
        ("Update", rotation(), Step::cut(), false),
        ("Update", rotation(), echo, false),
        ("Create", creation(), Step::status(400), true),
        ("Create", creation(), Step::status(503), false),
    ];
    for (index, (method, request, failure, runs)) in cases.into_iter().enumerate() {
        let upstream = Upstream::script([failure, Step::ok()]).await;
        let replicas = store.replicas(Setup::v3(&upstream.url).args(["--max-attempts", "1"])).await;
        let request =
            with(request, json!({"idempotencyKey": format!("{IDEMPOTENCY_KEY}-{index}")}));
        replicas.nth(0).deadline(2000).call(method, request.clone()).await.unwrap_err();
        let repeat = replicas.nth(1).call(method, request).await;
        if runs {
            assert_eq!(repeat.unwrap()["replayed"], Value::Null);
        } else {
            let status = assert_error(repeat, Code::Unknown, "OUTCOME_UNKNOWN");
            assert_eq!(error_metadata(&status, "may_be_applied").as_deref(), Some("true"));
        }
        assert_eq!(upstream.count(), 1 + usize::from(runs));
    }
}

async fn a_call_outlives_its_caller_and_a_repeat_waits_for_it(store: Store) {
    for (index, cancels) in [false, true].into_iter().enumerate() {
        let relay = Relay::start().await;
        let replicas = store.replicas(relay.setup()).await;
        let request = with(
            idempotent_rotation(),
            json!({"idempotencyKey": format!("{IDEMPOTENCY_KEY}-{index}")}),
        );
        let first = replicas.nth(0).id("held").deadline(1500).spawn("Update", request.clone());
        relay.has_heard("held").await;
        if cancels {
            first.abort();
        } else {
            let status =
                assert_error(first.await.unwrap(), Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
            assert_eq!(error_metadata(&status, "may_be_applied").as_deref(), Some("true"));
        }
        // This deadline is longer than the 2 s for which the server awaits the reply to an
        // abandoned call that has no idempotency key.
        assert_error(
            replicas.nth(1).deadline(2500).update(request.clone()).await,
            Code::Aborted,
            "TOKEN_BUSY",
        );
        let repeat = replicas.nth(1).spawn("Update", request);
        replicas.have_in_flight(2).await;

        relay.gate.cancel();
        let token = repeat.await.unwrap().unwrap();
        assert_eq!((&token["replayed"], relay.upstream.count()), (&json!(true), 1));
        replicas.nth(1).update(json!({"accessToken": token["accessToken"]})).await.unwrap();
        let line = replicas.0[0].logged(r#""abandoned":true"#).await;
        assert_eq!([&line["request_id"], &line["code"]], ["held", "OK"]);
    }
}

async fn a_key_is_forgotten_after_its_window(store: Store) {
    let upstream = Upstream::script([Step::ok()]).await;
    let replicas =
        store.replicas(Setup::v3(&upstream.url).args(["--idempotency-window", "1s"])).await;
    eventually("a second run", async || {
        replicas.nth(1).update(with_idempotency_key(rotation())).await.unwrap();
        (upstream.count() == 2).then_some(())
    })
    .await;
    let seen = upstream.seen();
    assert!((seen[1].at - seen[0].at).as_millis() >= 1000);
}

#[tokio::test]
async fn a_key_is_16_to_128_printable_characters() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for (method, request) in [("Update", rotation()), ("Create", creation())] {
        for key in ["k".repeat(15), "k".repeat(129), "é".repeat(16), format!("{IDEMPOTENCY_KEY}\n")]
        {
            let result =
                server.call(method, with(request.clone(), json!({"idempotencyKey": key}))).await;
            assert_invalid(result, &["idempotency_key"]);
        }
    }
    assert_eq!(upstream.count(), 0);
    for key in ["k".repeat(16), "k".repeat(128)] {
        server.update(with(rotation(), json!({"idempotencyKey": key}))).await.unwrap();
    }
}

#[tokio::test]
async fn any_update_is_replayed_with_its_warnings() {
    for request in [update(), add("b"), by_id(json!({}))] {
        let (upstream, server) = scripted([Step::scopes(&["a"])]).await;
        let request = with_idempotency_key(request);
        let first = server.update(request.clone()).await.unwrap();
        let sent = upstream.count();
        assert!(!warnings(&first).is_empty());
        assert_eq!(server.update(request).await.unwrap(), with(first, json!({"replayed": true})));
        assert_eq!(upstream.count(), sent);
    }
}

#[tokio::test]
async fn with_no_reservation_nothing_is_sent() {
    let upstream = Upstream::script([Step::ok()]).await;
    let closed = upstream::reserved_port();
    let url = format!("redis://{}", closed.local_addr().unwrap());
    let server = Setup::v3(&upstream.url).store(&url).start().await;
    assert_error(
        server.update(with_idempotency_key(rotation())).await,
        Code::Unavailable,
        "STORE_UNAVAILABLE",
    );
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_shutdown_waits_for_a_call_that_outlived_its_caller_and_keeps_its_response() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let mut replicas = redis.replicas(relay.setup()).await;
    let leaving = replicas.0.remove(0);
    let first = leaving.id("held").deadline(1000).update(idempotent_rotation()).await;
    assert_error(first, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    leaving.signal(Signal::TERM);
    eventually("a closed connection", async || leaving.is_closed().then_some(())).await;
    relay.gate.cancel();
    leaving.exited().await;
    assert_eq!(replicas.nth(0).update(idempotent_rotation()).await.unwrap()["replayed"], true);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_dead_replicas_call_is_unknown_and_never_run_again() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    let _first = replicas.nth(0).id("held").spawn("Update", idempotent_rotation());
    relay.has_heard("held").await;
    replicas.0[0].signal(Signal::KILL);
    for _ in 0..2 {
        assert_error(
            replicas.nth(1).deadline(10_000).update(idempotent_rotation()).await,
            Code::Unknown,
            "OUTCOME_UNKNOWN",
        );
    }
    assert_eq!(relay.upstream.count(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_response_that_cannot_be_saved_still_reaches_its_caller() {
    let relay = Relay::start().await;
    let mut redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    let call = replicas.nth(0).id("held").spawn("Update", idempotent_rotation());
    relay.has_heard("held").await;
    redis.child.kill().await.unwrap();
    relay.gate.cancel();
    assert_eq!(call.await.unwrap().unwrap()["accessToken"].as_str().unwrap().len(), 43);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_record_shows_no_secret_and_expires() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    let request = with(
        idempotent_rotation(),
        json!({"properties": {"values": [{"key": "k", "value": "MARKER"}]}}),
    );
    let token = replicas.nth(0).update(request).await.unwrap();
    let key = redis.keys().await.into_iter().find(|key| key.ends_with(":record")).unwrap();
    let dump = key.clone() + &String::from_utf8_lossy(&redis.query::<Vec<u8>>("GET", &key).await);
    for secret in
        [IDEMPOTENCY_KEY, "MARKER", "sandbox-token", token["accessToken"].as_str().unwrap()]
    {
        assert!(!dump.contains(secret) && !dump.contains(&sha256_hex(secret)));
    }
    assert!((500..=600).contains(&redis.query::<i64>("TTL", key).await));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_stored_record_is_replayed_and_one_that_cannot_be_read_is_unknown() {
    let fixture: Value =
        serde_json::from_str(include_str!("../../fixtures/record-v1.json")).unwrap();
    let upstream = Upstream::script([Step::ok()]).await;
    let redis = Redis::start(&[]).await;
    let replicas = redis.replicas(Setup::v3(&upstream.url)).await;
    let key =
        format!("authlete-grpc:v1:1000:call:{{{}}}:record", fixture["name"].as_str().unwrap());
    let record = hex::decode(fixture["answered"].as_str().unwrap()).unwrap();
    let repeat = async || replicas.nth(0).update(with_idempotency_key(rotation())).await;

    redis.query::<()>("SET", (&key, &record)).await;
    assert_eq!(repeat().await.unwrap(), json!({"accessToken": "rotated", "replayed": true}));
    for unreadable in [[&[2], &record[1..]].concat(), record[..40].into(), Vec::new()] {
        redis.query::<()>("SET", (&key, unreadable)).await;
        assert_error(repeat().await, Code::Unknown, "OUTCOME_UNKNOWN");
    }
    redis.query::<()>("DEL", &key).await;
    redis.query::<()>("HSET", (&key, "version", 3)).await;
    assert_error(repeat().await, Code::Unknown, "OUTCOME_UNKNOWN");
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_full_store_refuses_new_idempotency_keys_and_check_warns_of_eviction() {
    let upstream = Upstream::script([Step::ok()]).await;
    let redis = Redis::start(&[]).await;
    let setup = Setup::v3(&upstream.url).store(&redis.url());
    let server = setup.start().await;
    server.update(with_idempotency_key(rotation())).await.unwrap();
    redis.query::<()>("CONFIG", &["SET", "maxmemory", "1"]).await;
    let fresh = with(rotation(), json!({"idempotencyKey": "a key that is new"}));
    assert_error(server.update(fresh).await, Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(server.update(with_idempotency_key(rotation())).await.unwrap()["replayed"], true);
    assert_eq!(upstream.count(), 1);

    redis.query::<()>("CONFIG", &["SET", "maxmemory", "0"]).await;
    for policy in ["noeviction", "volatile-lru"] {
        redis.query::<()>("CONFIG", &["SET", "maxmemory-policy", policy]).await;
        let check = Setup::sandbox().store(&redis.url()).run("check").await;
        assert_eq!(
            (check.code, check.stderr.contains("may evict")),
            (Some(0), policy != "noeviction")
        );
    }
}

#[tokio::test]
async fn every_kind_of_write_outlives_its_deadline_and_is_replayed() {
    let edit = json!({"accessToken": "the-token", "addScopes": ["b"]});
    for (method, request, reads) in
        [("Update", update(), 0), ("Update", edit, 1), ("Create", creation(), 0)]
    {
        let gate = CancellationToken::new();
        let mut script = vec![Step::scopes(&["a"]); reads];
        script.push(Step::scopes(&["a", "b"]).gated(&gate));
        let (upstream, server) = scripted(script).await;
        let request = with_idempotency_key(request);
        let first = server.deadline(1500).call(method, request.clone()).await;
        assert_error(first, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
        gate.cancel();
        let token = server.call(method, request).await.unwrap();
        assert_eq!((&token["replayed"], upstream.count()), (&json!(true), reads + 1), "{method}");
    }
}
