//! A connection is healthy only while it can run our scripts on a real primary.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use rustix::process::Signal;

use crate::support::{
    network::Network,
    redis::{Cluster, LOGIN, PORT, Redis, Timings, loopback_host},
    redis_proxy::{Action, redis_proxy},
    store::until_the_store_is_up,
    store_checks::{assert_verdict, check, connected_to, store_down_becomes, store_id},
    *,
};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_that_cannot_serve_calls_is_down_for_the_metric_and_for_check() {
    let redis = Redis::start(&["--replica-read-only", "no"]).await;
    let (_upstream, server) = connected_to(&redis.url()).await;
    // The columns are a command that causes a fault, one that ends it, and what `check` says.
    for (number, (fault, cure, advice)) in [
        ("ACL SETUSER default -evalsha", "ACL SETUSER default +evalsha", "ACL line"),
        ("ACL SETUSER default -time", "ACL SETUSER default +time", "ACL line"),
        (&format!("REPLICAOF {} 1", redis.host), "REPLICAOF NO ONE", "is a replica"),
    ]
    .into_iter()
    .enumerate()
    {
        let run = async |line: &str| {
            let (command, arguments) = line.split_once(' ').unwrap();
            redis.query::<()>(command, Vec::from_iter(arguments.split(' '))).await;
        };
        run(fault).await;
        store_down_becomes(&server, 1).await;
        assert_verdict(check(&redis.url()).await, 1, advice);
        run(cure).await;
        store_down_becomes(&server, 0).await;
        server.update(idempotent_edit(number)).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_replica_that_takes_writes_is_known_without_hello_too() {
    let options =
        ["--replica-read-only", "no", "--rename-command", "HELLO", "", "--replicaof", "HOST", "1"];
    assert_verdict(check(&Redis::start(&options).await.url()).await, 1, "is a replica");
}

/// ElastiCache replaces a node in this way during an upgrade.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_cluster_node_may_be_replaced_under_its_name() {
    // Redis 6.2 lacks this option. With it, a client reaches every node by the name that it asked.
    if Redis::start(&[]).await.is_version_6().await {
        return;
    }
    let options = [
        "--cluster-preferred-endpoint-type",
        "unknown-endpoint",
        "--repl-diskless-sync-delay",
        "0",
    ];
    let old = Redis::cluster_of_one(None, &options).await;
    let own = ["--cluster-enabled", "yes", "--cluster-announce-ip", "HOST"];
    let new = Redis::start(&[own, options].concat()).await;
    new.query::<()>("CLUSTER", ("MEET", &old.host, PORT)).await;
    let id = old.id().await;
    new.says("CLUSTER", &["REPLICATE", &id], "ok").await;
    new.follows(&old).await;
    old.says("CLUSTER", &["NODES"], &format!("slave {id}")).await;
    let name =
        Network::on(&format!("{}:{PORT}", loopback_host()), old.address(), Duration::ZERO).await;
    let (upstream, server) = connected_to(&format!("redis://{LOGIN}{}", name.address)).await;
    server.update(idempotent_edit(0)).await.unwrap();

    new.query::<()>("CLUSTER", "FAILOVER").await;
    old.says("ROLE", &[], "slave").await;
    store_down_becomes(&server, 1).await;
    name.move_to(new.address());
    until_the_store_is_up(server.clone(), idempotent_edit(1)).await.unwrap();
    assert_eq!(server.update(idempotent_edit(0)).await.unwrap()["replayed"], true);
    assert_eq!((upstream.count(), server.metric("store_down").await), (4, Some(0.0)));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_name_may_move_away_from_a_silent_host_and_to_another_kind_of_server() {
    let servers =
        [Redis::start(&[]).await, Redis::cluster_of_one(None, &[]).await, Redis::start(&[]).await];
    let name = Network::to(servers[0].address(), Duration::ZERO).await;
    let (_upstream, server) = connected_to(&format!("redis://{LOGIN}{}", name.address)).await;
    for (number, [old, new]) in servers.array_windows().enumerate() {
        old.signal(Signal::STOP);
        store_down_becomes(&server, 1).await;
        name.move_to(new.address());
        until_the_store_is_up(server.clone(), idempotent_edit(number)).await.unwrap();
        assert!(new.keys().await.iter().any(|key| key.ends_with(":record")));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_lock_is_kept_while_its_hash_slot_is_about_to_move() {
    let relay = relay::Relay::start().await;
    let cluster = Cluster::start(Timings::Short).await;
    let server = relay.setup().store(&cluster.primaries[0].url()).start().await;
    let edit = server.id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    let tag = sha256_hex("token_id\0sandbox-token-id");
    let slot: u16 = cluster.primaries[0].query("CLUSTER", ("KEYSLOT", tag)).await;
    let shard = Cluster::BOUNDS.iter().rposition(|first| *first <= slot).unwrap();
    let [from, to] = [shard, (shard + 1) % 3].map(|index| &cluster.primaries[index]);
    from.query::<()>("CLUSTER", ("SETSLOT", slot, "MIGRATING", to.id().await)).await;
    relay.gate.cancel();
    assert_eq!(warnings(&edit.await.unwrap().unwrap()), [""; 0]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_store_info_is_absent_while_redis_is_down_or_denies_info() {
    let mut redis = Redis::start(&[]).await;
    let (_upstream, server) = connected_to(&redis.url()).await;
    let is_absent = async || (!server.metrics().await.contains("store_info{")).then_some(());
    let first = store_id(&server).await;
    redis.child.kill().await.unwrap();
    eventually("no store_info while Redis is down", async || is_absent().await).await;
    redis.restart().await;
    assert_ne!(store_id(&server).await, first);
    redis.query::<()>("ACL", &["SETUSER", "default", "-info"]).await;
    eventually("no store_info without INFO", async || is_absent().await).await;
    assert_eq!(server.metric("store_down").await, Some(0.0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_full_server_is_not_down_but_its_refusals_are_counted() {
    let redis = Redis::start(&["--maxmemory", "1"]).await;
    let (_upstream, server) = connected_to(&redis.url()).await;
    let refused = server.update(idempotent_rotation()).await;
    assert_error(refused, Code::Unavailable, "STORE_UNAVAILABLE");
    server.update(add("email")).await.unwrap();
    assert_eq!(
        (server.metric("store_down").await, server.metric("store_errors_total").await),
        (Some(0.0), Some(1.0))
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_store_whose_run_id_is_0_has_no_store_info() {
    let redis = Redis::start(&[]).await;
    let asked = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&asked);
    let url = redis_proxy(&redis, move |command| match command.contains("INFO\r\n$6\r\nserver") {
        true => {
            count.fetch_add(1, SeqCst);
            Action::Answer("$10\r\nrun_id:0\r\n\r\n")
        }
        false => Action::Forward,
    })
    .await;
    let (_upstream, server) = connected_to(&url).await;
    // By the second question, the first answer has been published.
    eventually("two questions", async || (asked.load(SeqCst) >= 2).then_some(())).await;
    assert!(!server.metrics().await.contains("store_info{"));
}
