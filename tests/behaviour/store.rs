//! Redis itself: its keys, its outages, TLS and `check`.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::{
    locks::{add, by_id},
    support::{pki::Authority, relay::Relay, store::Redis, upstream::reserved_port, *},
};

#[tokio::test]
async fn with_the_store_down_edits_fail_and_the_rest_goes_on() {
    let (relay, closed) = (Relay::start().await, reserved_port());
    let url = format!("redis://:MARKER@{}", closed.local_addr().unwrap());
    let setup = relay.setup().env("AUTHLETE_GRPC_STORE_URL", &url);
    let server = setup.start().await;
    assert_error(server.update(add("email")).await, Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(relay.upstream.count(), 0);
    server.update(by_id(json!({"scopes": {}, "accessTokenValueUpdated": true}))).await.unwrap();

    assert_eq!(server.logged("the store is down").await["level"], "WARN");
    assert_eq!(
        (server.metric("store_down").await, server.metric("store_errors_total").await),
        (Some(1.0), Some(2.0))
    );
    let check = setup.run("check").await;
    assert_eq!(check.code, Some(1));
    assert_has(&check.stderr, "AUTHLETE_GRPC_STORE_URL");
    assert!(!(check.stderr + &server.stop().await).contains("MARKER"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_keys_are_hashes_that_name_the_service_and_expire() {
    let (relay, redis) = (Relay::start().await, Redis::start(&[]).await);
    let replicas = redis.replicas(relay.setup()).await;
    let call = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    let keys = redis.keys().await;
    assert_eq!(keys.len(), 3);
    for key in keys {
        // Replicas of other releases must make the same key.
        let hash = sha256_hex("token_id\0sandbox-token-id");
        assert!(key.starts_with(&format!("authlete-grpc:v1:1000:turn:{{{hash}}}:")), "{key}");
        assert!((1..=6000).contains(&redis.query::<i64>("PTTL", key).await));
    }
    relay.gate.cancel();
    call.await.unwrap().unwrap();
    for server in replicas.0 {
        server.stop().await;
    }
    assert_eq!(redis.keys().await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_dead_replicas_lock_ends() {
    let (relay, redis) = (Relay::start().await, Redis::start(&[]).await);
    let replicas = redis.replicas(relay.setup()).await;
    let _held = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    replicas.0[0].signal(Signal::KILL);
    let token = replicas.nth(1).deadline(10_000).update(add("read_profile")).await.unwrap();
    assert_eq!(token["scopes"], json!(["openid", "read_profile"]));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_edit_that_lost_its_lock_does_not_write() {
    let (relay, redis) = (Relay::start().await, Redis::start(&[]).await);
    let replicas = redis.replicas(relay.setup()).await;
    let stale = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    replicas.0[0].signal(Signal::STOP);
    replicas.nth(1).update(add("read_profile")).await.unwrap();
    replicas.0[0].signal(Signal::CONT);
    relay.gate.cancel();
    assert_error(stale.await.unwrap(), Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(relay.token().await["scopes"], json!(["openid", "read_profile"]));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_write_that_is_out_keeps_its_lock_over_a_restart() {
    let mut redis = Redis::start(&[]).await;
    let upstream = Upstream::script([Step::ok(), Step::Hang, Step::ok()]).await;
    let replicas = redis.replicas(Setup::v3(&upstream.url).args(["--timeout", "1m"])).await;
    let _writer = replicas.nth(0).spawn("Update", add("email"));
    upstream.received(2).await;
    replicas.0[1].logged("the store is connected").await;
    redis.restart().await;
    replicas.0[1].nth_logged("the store is connected", 1).await;
    assert_error(
        replicas.nth(1).deadline(4000).update(add("openid")).await,
        Code::Aborted,
        "TOKEN_BUSY",
    );
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_store_that_hangs_counts_as_down_until_it_answers() {
    let (relay, redis) = (Relay::start().await, Redis::start(&[]).await);
    let server = relay.setup().env("AUTHLETE_GRPC_STORE_URL", &redis.url()).start().await;
    server.update(add("email")).await.unwrap();
    let pid = Pid::from_raw(redis.child.id().unwrap().cast_signed()).unwrap();
    kill_process(pid, Signal::STOP).unwrap();
    assert_error(server.update(add("read_profile")).await, Code::Unavailable, "STORE_UNAVAILABLE");
    server.update(by_id(json!({"scopes": {}}))).await.unwrap();
    server.logged("the store is down").await;

    kill_process(pid, Signal::CONT).unwrap();
    server.nth_logged("the store is connected", 1).await;
    assert_eq!(server.update(add("email")).await.unwrap()["scopes"], json!(["email"]));
    assert_eq!(server.metric("store_down").await, Some(0.0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_check_proves_tls_and_the_password() {
    let (authority, files) = (Authority::new(), Files::new());
    let port = reserved_port().local_addr().unwrap().port().to_string();
    let redis = Redis::start(&[]).await;
    let identity = authority.issue(&[&redis.host]);
    let (certificate, key) =
        (files.write("cert", identity.certificate), files.write("key", identity.key));
    let tls =
        ["SET", "tls-cert-file", &certificate, "tls-key-file", &key, "tls-auth-clients", "no"];
    redis.query::<()>("CONFIG", &tls).await;
    redis.query::<()>("CONFIG", &["SET", "tls-port", &port]).await;

    let secure = redis.url().replace("redis:", "rediss:").replace("26379", &port);
    let (right, wrong) =
        (files.write("ca", authority.pem()), files.write("other", Authority::new().pem()));
    let cases = [
        (secure.clone(), &right, Some(0), "the store works"),
        (secure.clone(), &wrong, Some(1), "certificate"),
        (secure.replace("store%2F", "MARKER"), &right, Some(1), "WRONGPASS"),
        (format!("redis://{}:26379", redis.host), &right, Some(1), "NOAUTH"),
    ];
    for (url, roots, code, said) in cases {
        let setup =
            Setup::sandbox().env("AUTHLETE_GRPC_STORE_URL_FILE", &files.write("url", url + "\n"));
        let finished = setup.env("SSL_CERT_FILE", roots).run("check").await;
        let output = finished.stdout + &finished.stderr;
        assert_eq!(finished.code, code, "{output}");
        assert_has(&output, said);
        assert!(!output.contains("MARKER"));
    }
}
