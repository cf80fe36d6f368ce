//! Operators' work on Redis: changing its password, and asking `check` what is wrong.

use std::collections::HashSet;

use futures_util::future::join_all;

use crate::support::{
    pki::Authority,
    redis::{Cluster, LOGIN, PORT, Redis, Sentinels, Timings, sentinel_url},
    store_checks::{
        as_documented_user, assert_verdict, assert_works, check, store_down_becomes, store_id,
    },
    *,
};

const LOOK_UP_FAILED: &str = "cannot be looked up";

fn with_metrics() -> Setup {
    Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"])
}

async fn statistic(redis: &Redis, name: &str) -> u64 {
    redis.query::<::redis::InfoDict>("INFO", "stats").await.get(name).unwrap()
}

#[tokio::test]
async fn servers_with_no_redis_show_that_they_share_no_store() {
    let servers = [with_metrics().start().await, with_metrics().start().await];
    assert_ne!(store_id(&servers[0]).await, store_id(&servers[1]).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_store_info_is_the_same_exactly_where_the_store_is() {
    let mut redis = Redis::start(&[]).await;
    let cluster = Cluster::start(Timings::Short).await;
    let copy = Redis::start(&["--replicaof", &redis.host, &PORT.to_string()]).await;
    let groups = [
        vec![redis.url(), as_documented_user([&redis], &redis.url()).await + "/0"],
        vec![redis.url() + "/1"],
        vec![
            cluster.primaries[1].url(),
            as_documented_user(cluster.nodes(), &cluster.replicas[0].url()).await,
        ],
        vec![copy.url()],
    ];
    let mut ids = HashSet::new();
    let mut servers = Vec::new();
    for urls in groups {
        if urls == [copy.url()] {
            copy.follows(&redis).await;
            copy.query::<()>("REPLICAOF", ("NO", "ONE")).await;
        }
        let group =
            join_all(urls.iter().map(async |url| with_metrics().store(url).start().await)).await;
        let own = HashSet::<_>::from_iter(join_all(group.iter().map(store_id)).await);
        assert!(own.len() == 1 && ids.is_disjoint(&own), "{urls:?}");
        ids.extend(own);
        servers.extend(group);
    }

    redis.restart().await;
    as_documented_user([&redis], "").await;
    let newcomer = store_id(&with_metrics().store(&redis.url()).start().await).await;
    for server in &servers[..2] {
        eventually("agreement", async || (store_id(server).await == newcomer).then_some(())).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_failover_is_followed_after_the_password_has_changed() {
    let upstream = Upstream::granting().await;
    let files = Files::new();
    let group = Sentinels::start(false, Timings::Short).await;
    let all = || group.sentinels.iter().chain(&group.replicas).chain([&group.primary]);
    let set_password = async |password| {
        for node in all() {
            let rules = ["SETUSER", "app", "on", "resetpass", password, "allkeys", "+@all"];
            node.query::<()>("ACL", &rules).await;
        }
    };
    let url = |password: &str| group.url().replace(LOGIN, &format!("app:{password}@"));
    set_password(">first").await;
    let file = files.write("url", url("first"));
    let server = Setup::v3(&upstream.url).env("AUTHLETE_GRPC_STORE_URL_FILE", &file).start().await;
    server.update(idempotent_edit(0)).await.unwrap();

    set_password(">second").await;
    files.write("url", url("second"));
    server.logged("reloaded").await;
    group.fail_over().await;
    server.logged(&format!(r#""node":"{}""#, group.replicas[0].address())).await;
    assert_eq!(server.update(idempotent_edit(0)).await.unwrap()["replayed"], true);
    assert!(!server.stop().await.contains("WARN"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_reconnects_with_the_password_that_it_has_reloaded() {
    for redis in [Redis::start(&[]).await, Redis::cluster_of_one(None, &[]).await] {
        let files = Files::new();
        let url = |password: &str| redis.url().replace(LOGIN, &format!("app:{password}@"));
        let user = ["SETUSER", "app", "on", ">first", ">second", "allkeys", "+@all"];
        redis.query::<()>("ACL", &user).await;
        let file = files.write("url", url("first"));
        let server = Setup::sandbox().env("AUTHLETE_GRPC_STORE_URL_FILE", &file).start().await;
        server.logged("the store is connected").await;
        files.write("url", url("second"));
        server.logged("reloaded").await;
        redis.query::<()>("ACL", &["SETUSER", "app", "<first"]).await;
        redis.query::<()>("CLIENT", ("KILL", "TYPE", "normal")).await;
        server.nth_logged("the store is connected", 1).await;
        assert!(!server.stop().await.contains("moving to the new store"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_sentinels_may_have_their_own_password_and_a_wrong_one_is_logged_once() {
    let upstream = Upstream::granting().await;
    let files = Files::new();
    let primary = Redis::start(&[]).await;
    let sentinel = Redis::sentinel(None, &primary, false, Timings::Short).await;
    sentinel.query::<()>("ACL", &["SETUSER", "default", ">ZZ own"]).await;
    let url = sentinel_url([&sentinel]);
    assert_verdict(check(&url).await, 1, "AUTHLETE_GRPC_SENTINEL_PASSWORD");

    let setup = Setup::v3(&upstream.url).store(&url);
    let direct = Setup::sandbox().store(&url).env("AUTHLETE_GRPC_SENTINEL_PASSWORD", "ZZ own");
    assert_eq!(direct.run("check").await.code, Some(0));
    let file = files.write("password", "ZZ own\n");
    let server = setup.env("AUTHLETE_GRPC_SENTINEL_PASSWORD_FILE", &file).start().await;
    server.update(idempotent_edit(0)).await.unwrap();
    files.write("password", "ZZ wrong");
    assert_has(server.logged(LOOK_UP_FAILED).await["cause"].as_str().unwrap(), "WRONGPASS");
    server.update(idempotent_edit(1)).await.unwrap();
    files.write("password", "ZZ own");
    server.logged("can be looked up again").await;
    let log = server.stop().await;
    assert!(log.matches(LOOK_UP_FAILED).count() == 1 && !log.contains("ZZ"), "{log}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_sentinels_need_their_own_acl_line_and_check_names_the_missing_right() {
    let primary = Redis::start(&[]).await;
    let sentinel = Redis::sentinel(None, &primary, true, Timings::Short).await;
    let url = sentinel_url([&sentinel]);
    let url = as_documented_user([&primary], &url).await;
    let user = ["SETUSER", "authlete-grpc", "on", ">YOUR-PASSWORD", "-@all", "+role", "+ping"];
    sentinel.query::<()>("ACL", &user).await;
    assert_verdict(check(&url).await, 1, "+sentinel|get-master-addr-by-name");

    let mut lines = include_str!("../../../docs/store.md").lines();
    let line = lines.find(|line| line.starts_with("ACL ") && line.contains("sentinel|")).unwrap();
    sentinel.query::<()>("ACL", Vec::from_iter(line.split(' ').skip(1))).await;
    assert_works(&url).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_idle_server_opens_no_connections() {
    // Redis counts everyone's connections. So there are no replicas or other sentinels, and the
    // count begins after the one sentinel has opened both of its own.
    let primary = Redis::start(&[]).await;
    let sentinel = Redis::sentinel(None, &primary, true, Timings::Default).await;
    for name in ["-cmd ", "-pubsub "] {
        primary.says("CLIENT", &["LIST"], name).await;
    }
    let url = sentinel_url([&sentinel]);
    let server = with_metrics().store(&url).start().await;
    store_id(&server).await;
    let nodes = [&primary, &sentinel];
    let opened =
        async || join_all(nodes.map(|node| statistic(node, "total_connections_received"))).await;
    let before = opened().await;
    // Each look at a node opens one connection of the test's own.
    let mut looks = 0;
    let probes = async || {
        let commands: String = primary.query("INFO", "commandstats").await;
        commands.split("cmdstat_evalsha:calls=").nth(1)?.split(',').next()?.parse::<u64>().ok()
    };
    eventually("eight probes", async || {
        looks += 1;
        probes().await.filter(|probes| *probes >= 8)
    })
    .await;
    assert_eq!(opened().await, [before[0] + looks + 1, before[1] + 1]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_cluster_with_slots_that_no_node_has_is_down() {
    let options = ["--cluster-enabled", "yes", "--cluster-require-full-coverage", "no"];
    let node = Redis::start(&[&options[..], &["--cluster-announce-ip", "HOST"]].concat()).await;
    node.query::<()>("CLUSTER", ("ADDSLOTS", Vec::from_iter(0..8192))).await;
    node.says("CLUSTER", &["INFO"], "cluster_state:ok").await;
    assert_verdict(check(&node.url()).await, 1, "give every slot a working primary");
    let server = with_metrics().store(&node.url()).start().await;
    server.logged("the store is connected").await;
    assert_eq!(server.metric("store_down").await, Some(1.0));
    node.query::<()>("CLUSTER", ("ADDSLOTS", Vec::from_iter(8192..16384))).await;
    store_down_becomes(&server, 0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_check_says_what_it_could_not_verify() {
    let redis = Redis::start(&["--maxmemory-policy", "volatile-lru"]).await;
    assert_verdict(check(&redis.url()).await, 0, "may evict");
    let user = ["SETUSER", "app", "on", ">MARKER", "~*", "+@all", "-@dangerous"];
    redis.query::<()>("ACL", &user).await;
    let verdict = check(&redis.url().replace(LOGIN, "app:MARKER@")).await;
    assert_has(&verdict.1, "OK, but see the warning");
    assert_verdict(verdict, 0, "could not tell");
}

async fn assert_advice(setup: Setup, advice: &str) {
    let finished = setup.run("check").await;
    assert_eq!(finished.code, Some(1));
    assert_has(&finished.stderr, advice);
    assert!(!finished.stderr.contains("Check the host"), "{}", finished.stderr);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_check_blames_the_url_only_if_redis_was_not_reached() {
    let redis = Redis::start(&[]).await;
    let setup = Setup::sandbox().store(&redis.url());
    // In Redis 6.2, min-replicas-to-write does not stop a script.
    let is_version_6 = redis.is_version_6().await;
    if !is_version_6 {
        redis.query::<()>("CONFIG", ("SET", "min-replicas-to-write", 1)).await;
        assert_advice(setup.clone(), "min-replicas-to-write").await;
        redis.query::<()>("CONFIG", ("SET", "min-replicas-to-write", 0)).await;
    }
    redis.query::<()>("CLIENT", ("PAUSE", 600_000, "WRITE")).await;
    assert_advice(setup, "was reached").await;

    // Redis 6.2 lacks the option that makes a server answer often while it loads slowly.
    if is_version_6 {
        return;
    }
    let slow = ["--key-load-delay", "100000", "--loading-process-events-interval-bytes", "1024"];
    let mut redis = Redis::start(&[&slow[..], &["--rdbcompression", "no"]].concat()).await;
    let keys: Vec<_> = (0..1000).map(|key| (key, "v".repeat(2000))).collect();
    redis.query::<()>("MSET", keys).await;
    redis.query::<()>("SAVE", None::<&str>).await;
    redis.restart().await;
    assert_advice(Setup::sandbox().store(&redis.url()), "loading its data").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_tls_check_says_that_redis_wants_a_client_certificate() {
    let authority = Authority::new();
    let files = Files::new();
    let redis = Redis::start_with(Some(&authority), &["--tls-auth-clients", "yes"]).await;
    let setup = Setup::sandbox().args(["--store-ca", &files.write("ca", authority.pem())]);
    assert_advice(setup.store(&redis.tls_url()), "tls-auth-clients").await;
}
