//! Redis deployments: clusters, sentinels and ACLs.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::support::{
    redis::{Cluster, LOGIN, PORT, Redis, Sentinels, Timings, sentinel_url},
    relay::Relay,
    store::until_the_store_is_up,
    store_checks::{as_documented_user, assert_verdict, assert_works, check},
    *,
};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_one_server_works_with_the_documented_acl_and_each_form_of_url() {
    let redis = Redis::start(&[]).await;
    let url = as_documented_user([&redis], &redis.url()).await;
    assert_works(&(url.replace("redis:", "valkey:") + "/3?protocol=resp3")).await;
    redis.says("INFO", &["keyspace"], "db3:").await;
    assert_eq!(redis.keys().await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_any_node_of_a_cluster_gives_all_of_it() {
    let cluster = Cluster::start(Timings::Short).await;
    assert_works(&as_documented_user(cluster.nodes(), &cluster.replicas[0].url()).await).await;
    for node in &cluster.primaries {
        assert!(!node.keys().await.is_empty());
    }
    cluster.primaries[2].query::<()>("ACL", &["SETUSER", "authlete-grpc", "-zcount"]).await;
    let url = cluster.primaries[0].url().replace(LOGIN, "authlete-grpc:YOUR-PASSWORD@");
    assert_verdict(check(&url).await, 1, "ACL line");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_the_node_in_the_url_may_leave_the_cluster() {
    let upstream = Upstream::granting().await;
    let cluster = Cluster::start(Timings::Short).await;
    let server = Setup::v3(&upstream.url).store(&cluster.replicas[0].url()).start().await;
    server.update(idempotent_edit(0)).await.unwrap();
    let id = cluster.replicas[0].id().await;
    for node in &cluster.primaries {
        node.query::<()>("CLUSTER", ("FORGET", &id)).await;
    }
    cluster.replicas[0].query::<()>("CLUSTER", ("RESET", "HARD")).await;
    for node in &cluster.primaries {
        node.query::<()>("CONFIG", "RESETSTAT").await;
        node.says("INFO", &["commandstats"], "cmdstat_cluster").await;
    }
    for number in 1..20 {
        server.update(idempotent_edit(number)).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_only_the_keys_of_a_failed_shard_fail() {
    let upstream = Upstream::granting().await;
    let cluster = Cluster::start(Timings::Short).await;
    let setup = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]);
    let server = setup.store(&cluster.primaries[2].url()).start().await;
    let mut edits = Vec::new();
    for id in (0..24).map(|number| format!("id-{number}")) {
        let tag = sha256_hex(&format!("token_id\0{id}"));
        let slot: u16 = cluster.replicas[0].query("CLUSTER", ("KEYSLOT", tag)).await;
        edits.push((json!({"tokenId": id, "addScopes": ["a"]}), slot >= Cluster::BOUNDS[2]));
        server.update(edits.last().unwrap().0.clone()).await.unwrap();
    }
    assert!((1..edits.len()).contains(&edits.iter().filter(|(_, fails)| *fails).count()));

    // Suspend the node rather than kill it, because a hang is harder for a client to handle.
    cluster.primaries[2].signal(Signal::STOP);
    let end = Instant::now() + Duration::from_secs(8);
    while Instant::now() < end {
        let answers = join_all(edits.iter().map(|(edit, _)| server.update(edit.clone()))).await;
        for (answer, (_, fails)) in answers.into_iter().zip(&edits) {
            match fails {
                true => drop(assert_error(answer, Code::Unavailable, "STORE_UNAVAILABLE")),
                false => assert_eq!(warnings(&answer.unwrap()), [""; 0]),
            }
        }
        sleep(Duration::from_millis(200)).await;
    }
    assert_eq!(server.metric("store_down").await, Some(1.0));
    cluster.primaries[2].signal(Signal::CONT);
    for (edit, _) in edits {
        until_the_store_is_up(server.clone(), edit).await.unwrap();
    }
    assert_eq!(server.metric("store_down").await, Some(0.0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_sentinels_work_with_or_without_a_password() {
    for ask_for_password in [false, true] {
        let mut group = Sentinels::start(ask_for_password, Timings::Short).await;
        let plain = format!("redis://{LOGIN}{}", group.sentinels[0].address());
        assert_verdict(check(&plain).await, 1, "redis+sentinel://");
        assert_verdict(check(&group.url().replace("/main", "/other")).await, 1, "SENTINEL MASTERS");
        assert_verdict(check(&group.url().replace("store%2F", "x")).await, 1, "WRONGPASS");
        let not_sentinels = sentinel_url([&group.primary]);
        assert_verdict(check(&not_sentinels).await, 1, "not a sentinel");

        group.sentinels[0].child.kill().await.unwrap();
        assert_works(&(group.url() + "/2")).await;
        group.primary.says("INFO", &["keyspace"], "db2:").await;
        if !ask_for_password {
            assert_works(&as_documented_user([&group.primary], &group.url()).await).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_sentinels_are_followed_while_the_old_primary_still_takes_writes() {
    let relay = Relay::start().await;
    let group = Sentinels::start(false, Timings::Short).await;
    let server = relay.setup().store(&group.url()).start().await;
    server.logged("the store is connected").await;
    // Deny REPLICAOF, so that the sentinels cannot demote the old primary.
    group.primary.query::<()>("ACL", &["SETUSER", "default", "-slaveof", "-replicaof"]).await;
    group.fail_over().await;
    server.logged(&format!(r#""node":"{}:{PORT}""#, group.replicas[0].host)).await;
    server.update(idempotent_rotation()).await.unwrap();
    assert_eq!((group.primary.keys().await.len(), group.replicas[0].keys().await.len()), (0, 1));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_check_finds_each_command_that_an_acl_denies() {
    let upstream = Upstream::granting().await;
    let redis = Redis::start(&[]).await;
    let url = redis.url().replace(LOGIN, "limited:MARKER@");
    let denied = "evalsha set eval&script del exists pexpire time zadd zcount zrange zrangebyscore zrem \
                  zscore get";
    for commands in denied.split_whitespace() {
        let user = ["SETUSER", "limited", "reset", "on", ">MARKER", "~*", "+@all"];
        let rules = Vec::from_iter(commands.split('&').map(|command| format!("-{command}")));
        redis.query::<()>("ACL", (&user, rules)).await;
        assert_verdict(check(&url).await, 1, "Give the user the ACL line");
    }
    let server = Setup::v3(&upstream.url).store(&url).start().await;
    assert_error(
        server.update(idempotent_rotation()).await,
        Code::Unavailable,
        "STORE_UNAVAILABLE",
    );
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_that_quotes_the_password_does_not_get_it_logged() {
    for (command, query, cause) in
        [("AUTH", "", "takes no password"), ("HELLO", "?protocol=3", "command")]
    {
        let redis =
            Redis::start(&["--requirepass", "MARKER", "--rename-command", command, ""]).await;
        let url = format!("redis://:MARKER@{}{query}", redis.address());
        let server = Setup::sandbox().store(&url).env("RUST_LOG", "trace").start().await;
        // Valkey asks for a login before it looks the command up.
        let logged = server.logged("the store is down").await["cause"].to_string();
        assert!(logged.contains(cause) || logged.contains("NOAUTH"), "{logged}");
        let (code, output) = check(&url).await;
        assert_eq!(code, Some(1));
        assert!(!(output + &server.stop().await).contains("MARKER"));
    }
}
