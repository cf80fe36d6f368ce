//! The Redis store: its Redis keys, outages, TLS and `check`.

use rustix::process::Signal;
use serde_json::json;

use crate::support::{
    pki::Authority,
    redis::{Redis, Timings},
    relay::Relay,
    upstream::reserved_port,
    *,
};

#[tokio::test]
async fn with_the_store_down_edits_fail_and_the_rest_goes_on() {
    let relay = Relay::start().await;
    let closed = reserved_port();
    let url = format!("redis://:MARKER@{}", closed.local_addr().unwrap());
    let setup = relay.setup().store(&url);
    let server = setup.start().await;
    assert_error(server.update(add("email")).await, Code::Unavailable, "STORE_UNAVAILABLE");
    assert_eq!(relay.upstream.count(), 0);
    server
        .update(by_id(json!({"scopes": {"allowEmpty": true}, "accessTokenValueUpdated": true})))
        .await
        .unwrap();

    assert_eq!(server.logged(r#""the store is down""#).await["level"], "WARN");
    assert_eq!(
        (server.metric("store_down").await, server.metric("store_errors_total").await),
        (Some(1.0), Some(3.0))
    );
    let check = setup.run("check").await;
    assert_eq!(check.code, Some(1));
    assert_has(&check.stderr, "AUTHLETE_GRPC_STORE_URL");
    assert!(!(check.stderr + &server.stop().await).contains("MARKER"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_keys_are_hashes_that_name_the_service_and_expire() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    let call = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    let mut keys = redis.keys().await;
    keys.sort();
    let parts = Vec::from_iter(keys.iter().map(|key| key.rsplit(':').next().unwrap()));
    assert_eq!(parts, ["exclusives", "leases", "queue", "writes"]);
    // Replicas of other releases must derive the same Redis key.
    let hash = sha256_hex("token_id\0sandbox-token-id");
    let writes = format!("authlete-grpc:v1:1000:turn:{{{hash}}}:writes");
    for key in keys {
        let life = if key == writes { 66_000 } else { 6000 };
        assert!(key.starts_with(&format!("authlete-grpc:v1:1000:turn:{{{hash}}}:")), "{key}");
        assert!((1..=life).contains(&redis.query::<i64>("PTTL", key).await));
    }
    relay.gate.cancel();
    call.await.unwrap().unwrap();
    for server in replicas.0 {
        server.stop().await;
    }
    assert!((1..=60_000).contains(&redis.query::<i64>("PTTL", &writes).await));
    assert_eq!(redis.keys().await, [writes]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_dead_replicas_lock_ends() {
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let replicas = redis.replicas(relay.setup()).await;
    let _held = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    let blocked = replicas.nth(1).deadline(1500).update(add("read_profile")).await;
    assert_error(blocked, Code::Aborted, "TOKEN_BUSY");
    replicas.0[0].signal(Signal::KILL);
    let token = replicas.nth(1).deadline(10_000).update(add("read_profile")).await.unwrap();
    assert_eq!(token["scopes"], json!(["openid", "read_profile"]));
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
    let relay = Relay::start().await;
    let redis = Redis::start(&[]).await;
    let server = relay.setup().store(&redis.url()).start().await;
    server.update(add("email")).await.unwrap();
    redis.signal(Signal::STOP);
    assert_error(server.update(add("read_profile")).await, Code::Unavailable, "STORE_UNAVAILABLE");
    server.update(by_id(json!({"scopes": {"allowEmpty": true}}))).await.unwrap();
    server.logged(r#""the store is down""#).await;

    redis.signal(Signal::CONT);
    server.nth_logged("the store is connected", 1).await;
    assert_eq!(server.update(add("email")).await.unwrap()["scopes"], json!(["email"]));
    assert_eq!(server.metric("store_down").await, Some(0.0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_tls_check_proves_the_certificate_and_the_password() {
    let authority = Authority::new();
    let files = Files::new();
    let redis = Redis::start_with(Some(&authority), &[]).await;
    let secure = redis.tls_url();
    let right = files.write("ca", authority.pem());
    let wrong = files.write("other", Authority::new().pem());
    // The columns are the URL, the system's roots, `--store-ca`, the exit code and the output.
    let cases = [
        (secure.clone(), &right, "", 0, "the store works"),
        (secure.replace("rediss:", "valkeys:"), &wrong, &right, 0, "the store works"),
        (secure.clone(), &right, &wrong, 0, "the store works"),
        (secure.clone(), &wrong, "", 1, "certificate in --store-ca"),
        (secure.replace("store%2F", "MARKER"), &right, "", 1, "WRONGPASS"),
        (secure.replace("rediss:", "redis:"), &right, "", 1, "needs rediss://"),
        (format!("redis://{}", redis.address()), &right, "", 1, "NOAUTH"),
        (redis.url(), &right, &right, 2, "start it with rediss://"),
    ];
    for (url, system_roots, extra_roots, code, said) in cases {
        let setup = Setup::sandbox()
            .env("AUTHLETE_GRPC_STORE_URL_FILE", &files.write("url", url + "\n"))
            .env("AUTHLETE_GRPC_STORE_CA", extra_roots);
        let finished = setup.env("SSL_CERT_FILE", system_roots).run("check").await;
        let output = finished.stdout + &finished.stderr;
        assert_eq!(finished.code, Some(code), "{output}");
        assert_has(&output, said);
        assert!(!output.contains("MARKER"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_tls_a_private_ca_serves_clusters_and_sentinels_too() {
    let authority = Authority::new();
    let files = Files::new();
    let cluster = Redis::cluster_of_one(Some(&authority), &[]).await;
    let primary = Redis::start_with(Some(&authority), &[]).await;
    let sentinel = Redis::sentinel(Some(&authority), &primary, false, Timings::Short).await;

    let through_sentinel = sentinel.tls_url().replace("://", "+sentinel://") + "/main";
    for url in [cluster.tls_url(), through_sentinel] {
        for (ca, said) in [(&authority, "the store works"), (&Authority::new(), "--store-ca")] {
            let setup = Setup::sandbox().args(["--store-ca", &files.write("ca", ca.pem())]);
            let finished = setup.store(&url).run("check").await;
            assert_has(&(finished.stdout + &finished.stderr), said);
        }
    }
}
