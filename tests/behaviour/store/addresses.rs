//! Healthy clusters whose nodes disagree about addresses, and a URL that comes to lead to another cluster.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::{
    network::Network,
    redis::{Cluster, LOGIN, Redis, Timings, loopback_host},
    store::until_the_store_is_up,
    store_checks::{assert_verdict, check, connected_to},
    *,
};

/// Asserts that several servers each connect once to each primary, and then change nothing.
async fn assert_settles(cluster: &Cluster) {
    let servers = join_all(cluster.nodes().map(async |node| connected_to(&node.url()).await)).await;
    for (_, server) in &servers {
        server.nth_logged("the store is connected", 2).await;
    }
    // Each primary is probed for a few seconds, in which discovery runs many times.
    cluster.primaries[0].is_asked(300).await;
    for (_upstream, server) in servers {
        for number in 0..12 {
            server.update(idempotent_edit(number)).await.unwrap();
        }
        let log = server.stop().await;
        assert_eq!(
            (log.matches("the store is").count(), log.contains("WARN")),
            (3, false),
            "{log}"
        );
    }
    assert_verdict(check(&cluster.primaries[0].url()).await, 0, "the store works");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_nodes_that_restart_at_new_addresses_and_list_their_old_ones_agree() {
    let mut cluster = Cluster::start(Timings::Default).await;
    // Redis 6.2 cannot choose the address that it connects from, so it cannot move on loopback.
    if cluster.primaries[0].is_version_6().await {
        return assert_settles(&cluster).await;
    }
    for node in cluster.primaries.iter_mut().chain(&mut cluster.replicas) {
        node.restart_at(loopback_host()).await;
        node.says("CLUSTER", &["INFO"], "cluster_state:ok").await;
    }
    for node in cluster.nodes() {
        for other in cluster.nodes().filter(|other| other.host != node.host) {
            node.says("CLUSTER", &["NODES"], &other.address()).await;
        }
    }
    assert_settles(&cluster).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_nodes_that_give_host_names_agree_with_those_that_give_addresses() {
    let cluster = Cluster::start(Timings::Default).await;
    // Redis 6.2 has no host names.
    if cluster.primaries[0].is_version_6().await {
        return assert_settles(&cluster).await;
    }
    // The resolver reads an IPv4 address that is written as one number, so no name server is needed.
    let name =
        |node: &Redis| node.host.parse::<std::net::Ipv4Addr>().unwrap().to_bits().to_string();
    for node in cluster.nodes() {
        node.query::<()>("CONFIG", ("SET", "cluster-announce-hostname", name(node))).await;
    }
    for node in &cluster.replicas {
        node.query::<()>("CONFIG", ("SET", "cluster-preferred-endpoint-type", "hostname")).await;
        for other in cluster.nodes() {
            node.says("CLUSTER", &["NODES"], &name(other)).await;
        }
    }
    assert_settles(&cluster).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_stranger_at_a_primarys_old_address_is_left_again() {
    let mut cluster = Cluster::start(Timings::Short).await;
    if cluster.primaries[0].is_version_6().await {
        return assert_settles(&cluster).await;
    }
    let (_upstream, server) = connected_to(&cluster.primaries[0].url()).await;
    server.nth_logged("the store is connected", 2).await;
    let strangers = [Redis::start(&[]).await, Redis::cluster_of_one(None, &[]).await];
    for (primary, stranger) in cluster.primaries[1..].iter_mut().zip(&strangers) {
        let old = primary.address();
        primary.restart_at(loopback_host()).await;
        let _reused = Network::on(&old, stranger.address(), Duration::ZERO).await;
        server.logged(&format!(r#"connected","node":"{}""#, primary.address())).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_url_that_moves_to_another_cluster_is_followed_though_an_old_replica_runs_on() {
    let mut old = Cluster::start(Timings::Short).await;
    let new = Redis::cluster_of_one(None, &[]).await;
    let name = Network::to(old.replicas[0].address(), Duration::ZERO).await;
    let (_upstream, server) = connected_to(&format!("redis://{LOGIN}{}", name.address)).await;
    for number in 0..12 {
        server.update(idempotent_edit(number)).await.unwrap();
    }
    // The replica is asked once the other nodes list it, which they do after its first write.
    old.replicas[0].says("INFO", &["commandstats"], "cmdstat_cluster").await;
    old.primaries[0].is_asked(40).await;
    for primary in &mut old.primaries {
        primary.child.kill().await.unwrap();
    }
    // The name moves only after the server has asked the old replica through it once more.
    name.carries("SLOTS").await;
    name.move_to(new.address());
    until_the_store_is_up(server.clone(), idempotent_edit(12)).await.unwrap();
    assert!(!new.keys().await.is_empty());
}
