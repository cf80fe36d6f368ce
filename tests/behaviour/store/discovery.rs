//! Finding the primaries, when one source is wrong or silent or an ACL is narrow.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{
    pki::Authority,
    redis::{Cluster, LOGIN, Redis, Sentinels, TLS_PORT, Timings, loopback_host, sentinel_url},
    store::until_the_store_is_up,
    store_checks::{as_documented_user, assert_verdict, assert_works, check, connected_to},
    *,
};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_stale_sentinel_misleads_nobody() {
    let primary = Redis::start(&[]).await;
    let other = Redis::start(&[]).await;
    let replica = Redis::start(&["--replicaof", "HOST", "1", "--replica-read-only", "no"]).await;
    let healthy =
        join_all([(); 2].map(|()| Redis::sentinel(None, &primary, false, Timings::Default))).await;
    let dead = loopback_host();
    // The columns are the host that the stale sentinel names, its epoch, and how many others there are.
    let cases = [
        (&dead, 0, 2),
        (&dead, 0, 1),
        (&dead, 9, 2),
        (&dead, 9, 1),
        (&replica.host, 9, 1),
        (&other.host, 0, 2),
    ];
    for (host, epoch, others) in cases {
        let stale = Redis::stale_sentinel(host, epoch).await;
        let mut sentinels: Vec<_> = healthy.iter().take(others).chain([&stale]).collect();
        stale.signal(Signal::STOP);
        let (_upstream, server) = connected_to(&sentinel_url(sentinels.clone())).await;
        stale.signal(Signal::CONT);
        stale.is_asked(12).await;
        primary.query::<()>("FLUSHALL", "SYNC").await;
        server.update(idempotent_edit(0)).await.unwrap();
        assert!(!primary.keys().await.is_empty(), "{host} {epoch} {others}");
        assert_eq!(
            server.stop().await.matches("the store is").count(),
            1,
            "{host} {epoch} {others}"
        );

        sentinels.reverse();
        assert_verdict(check(&sentinel_url(sentinels)).await, 0, "the store works");
        assert_eq!([replica.keys().await, other.keys().await], [[""; 0]; 2]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_primary_that_sentinels_name_must_have_that_role() {
    let replica = Redis::start(&["--replicaof", "HOST", "1", "--replica-read-only", "no"]).await;
    let sentinel = Redis::stale_sentinel(&replica.host, 0).await;
    assert_verdict(check(&sentinel_url([&sentinel])).await, 1, "is a replica");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_every_server_notices_in_time_that_a_silent_primary_was_replaced() {
    let upstream = Upstream::granting().await;
    let cluster = Cluster::start(Timings::Default).await;
    let old = &cluster.primaries[0];
    let new = &cluster.replicas[0];
    let setup = Setup::v3(&upstream.url).store(&old.url());
    let servers = join_all((0..8).map(|_| setup.start())).await;
    new.query::<()>("CONFIG", ("SET", "masterauth", "wrong")).await;
    new.query::<()>("CLIENT", ("KILL", "TYPE", "master")).await;
    // Half of these keys are on the shard that fails, and its replica gets none of them.
    let call = |number: usize| {
        with(rotation(), json!({"idempotencyKey": format!("idempotency key {number}")}))
    };
    for number in 0..48 {
        servers[number % 8].update(call(number)).await.unwrap();
    }

    old.signal(Signal::STOP);
    new.query::<()>("CLUSTER", ("FAILOVER", "TAKEOVER")).await;
    let connected = format!(r#""node":"{}""#, new.address());
    let has_noticed = async || servers.iter().find(|server| server.log().contains(&connected));
    let first = eventually("the first server to notice", has_noticed).await;
    for answer in
        join_all((0..48).map(|number| until_the_store_is_up((*first).clone(), call(number)))).await
    {
        assert_eq!(answer.unwrap()["replayed"], true);
    }
    assert_eq!(upstream.count(), 48);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_node_with_a_wrong_view_of_the_cluster_is_outvoted() {
    let cluster = Cluster::start(Timings::Short).await;
    let wrong = &cluster.replicas[0];
    let other = &cluster.primaries[2];
    let (_upstream, server) = connected_to(&wrong.url()).await;
    // It is made to believe that nobody has the second shard's slots. Unlike CLUSTER FORGET, that
    // does not spread to the other nodes. Their gossip corrects it, so it is done again and again.
    let slots = Vec::from_iter(Cluster::BOUNDS[1]..Cluster::BOUNDS[2]);
    wrong.query::<()>("CLUSTER", ("DELSLOTS", &slots)).await;
    let staying_wrong = async {
        loop {
            tokio::time::sleep(Duration::from_millis(20)).await;
            let _ = wrong.try_query::<()>("CLUSTER", ("DELSLOTS", &slots)).await;
        }
    };
    let using_it = async {
        other.is_asked(16).await;
        wrong.says("CLUSTER", &["INFO"], "cluster_slots_assigned:12288").await;
        assert_has(&other.query::<String>("CLUSTER", "INFO").await, "cluster_slots_assigned:16384");
        for number in 0..20 {
            server.update(idempotent_edit(number)).await.unwrap();
        }
        assert!(!server.stop().await.contains("WARN"));
        assert_verdict(check(&wrong.url()).await, 0, "the store works");
    };
    tokio::select! {
        () = staying_wrong => {}
        () = using_it => {}
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_cluster_without_hello_is_known_by_its_first_redirect() {
    let cluster = Cluster::start_with(Timings::Short, &["--rename-command", "HELLO", ""]).await;
    assert_works(&cluster.primaries[0].url()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_acl_needs_only_one_way_to_load_a_script() {
    let cluster = Cluster::start(Timings::Short).await;
    let single = Redis::start(&[]).await;
    for (nodes, denied) in [(Vec::from_iter(cluster.nodes()), "-script"), (vec![&single], "-eval")]
    {
        let url = as_documented_user(nodes.clone(), &nodes[0].url()).await;
        for node in nodes {
            node.query::<()>("ACL", &["SETUSER", "authlete-grpc", denied]).await;
        }
        assert_works(&url).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_sentinels_that_only_list_their_primaries_are_followed() {
    let group = Sentinels::start(true, Timings::Short).await;
    let url = as_documented_user(group.replicas.iter().chain([&group.primary]), &group.url()).await;
    for sentinel in &group.sentinels {
        let rights = ["-@all", "+sentinel|masters", "+role"];
        sentinel
            .query::<()>("ACL", ("SETUSER", "authlete-grpc", "on", ">YOUR-PASSWORD", &rights))
            .await;
    }
    assert_verdict(check(&url.replace("/main", "/other")).await, 1, "SENTINEL MASTERS");
    let (_upstream, server) = connected_to(&url).await;
    server.update(idempotent_edit(0)).await.unwrap();
    group.fail_over().await;
    server.logged(&format!(r#""node":"{}""#, group.replicas[0].address())).await;
    let token = until_the_store_is_up(server.clone(), idempotent_edit(0)).await.unwrap();
    assert_eq!(token["replayed"], true);
}

/// Azure Managed Redis announces addresses, and its certificate has only the name in the URL.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_tls_a_cluster_node_may_have_a_certificate_for_the_urls_host() {
    let authority = Authority::new();
    let stranger = Authority::new();
    let files = Files::new();
    let setup = Setup::sandbox().args(["--store-ca", &files.write("ca", authority.pem())]);
    for (issuer, name, code, said) in [
        (&authority, "localhost", 0, "the store works"),
        (&authority, "other.test", 1, "does not name its host"),
        (&stranger, "localhost", 1, "unknown CA"),
    ] {
        // The URL leads to a node that is in order. The node that it announces has the certificate.
        let serve = async |identity: pki::Identity| {
            let cert = files.write("cert", identity.certificate);
            let key = files.write("key", identity.key);
            Redis::cluster_of_one(
                Some(&authority),
                &["--tls-cert-file", &cert, "--tls-key-file", &key],
            )
            .await
        };
        let announced = serve(issuer.issue(&[name])).await;
        let entry = serve(authority.issue(&["localhost"])).await;
        entry.query::<()>("CONFIG", ("SET", "cluster-announce-ip", &announced.host)).await;
        entry.says("CLUSTER", &["SLOTS"], &announced.host).await;
        let name =
            network::Network::to(format!("{}:{TLS_PORT}", entry.host), std::time::Duration::ZERO)
                .await;
        let url = format!("rediss://{LOGIN}{}", name.address.replace("127.0.0.1", "localhost"));
        let finished = setup.clone().store(&url).run("check").await;
        assert_verdict((finished.code, finished.stdout + &finished.stderr), code, said);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_narrow_acl_on_sentinels_is_either_enough_or_warned_of() {
    const ADDRESS: &str = "+sentinel|get-master-addr-by-name";
    const WARNING: &str = "rotate its token twice";
    let primary = Redis::start(&[]).await;
    as_documented_user([&primary], "").await;
    let sentinels =
        join_all([(); 2].map(|()| Redis::sentinel(None, &primary, true, Timings::Default))).await;
    // The columns are the user's rights, whether the default user takes the URL's password too, how
    // many sentinels the URL lists, and whether a failover would be noticed too late.
    for (rights, has_other_login, listed, is_late) in [
        (vec!["+sentinel|masters"], false, 1, true),
        (vec!["+sentinel|master"], false, 1, true),
        (vec!["+sentinel|masters"], false, 2, false),
        (vec!["+sentinel|masters", ADDRESS], false, 1, false),
        (vec![ADDRESS], false, 1, false),
        (vec!["+sentinel|masters"], true, 1, false),
    ] {
        for sentinel in &sentinels {
            let user = ["SETUSER", "authlete-grpc", "reset", "on", ">YOUR-PASSWORD"];
            sentinel.query::<()>("ACL", (&user, &rights)).await;
            if has_other_login {
                sentinel.query::<()>("ACL", &["SETUSER", "default", ">YOUR-PASSWORD"]).await;
            }
        }
        let url = sentinel_url(&sentinels[..listed]).replace(LOGIN, "authlete-grpc:YOUR-PASSWORD@");
        let (code, output) = check(&url).await;
        assert_eq!((code, output.contains(WARNING)), (Some(0), is_late), "{rights:?} {output}");
        let (_upstream, server) = connected_to(&url).await;
        sentinels[0].is_asked(8).await;
        assert_eq!(
            server.stop().await.matches(WARNING).count(),
            usize::from(is_late),
            "{rights:?}"
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_rights_that_are_split_over_two_logins_are_used_as_the_url_needs() {
    let [stale, current] = [Redis::start(&[]).await, Redis::start(&[]).await];
    as_documented_user([&stale, &current], "").await;
    let sentinels = [
        Redis::stale_sentinel(&stale.host, 0).await,
        Redis::stale_sentinel(&current.host, 1).await,
    ];
    let [list, address] = ["+sentinel|masters", "+sentinel|get-master-addr-by-name"];
    for (of_user, of_default) in [(list, address), (address, list)] {
        for sentinel in &sentinels {
            let user = ["SETUSER", "authlete-grpc", "reset", "on", ">YOUR-PASSWORD", of_user];
            sentinel.query::<()>("ACL", &user).await;
            sentinel.query::<()>("ACL", &["SETUSER", "default", "-@all", "+acl", of_default]).await;
        }
        for listed in [&sentinels[..], &sentinels[1..]] {
            let url = sentinel_url(listed).replace(LOGIN, "authlete-grpc:YOUR-PASSWORD@");
            let (_upstream, server) = connected_to(&url).await;
            let log = server.stop().await;
            assert!(log.contains(&current.address()) && !log.contains("WARN"), "{log}");
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_sentinel_login_that_loses_a_right_gives_way_to_another() {
    let primary = Redis::start(&[]).await;
    as_documented_user([&primary], "").await;
    let sentinel = Redis::sentinel(None, &primary, true, Timings::Default).await;
    let user = ["SETUSER", "authlete-grpc", "reset", "on", ">YOUR-PASSWORD"];
    sentinel.query::<()>("ACL", (&user, "+sentinel")).await;
    sentinel.query::<()>("ACL", &["SETUSER", "default", ">YOUR-PASSWORD"]).await;
    let url = sentinel_url([&sentinel]).replace(LOGIN, "authlete-grpc:YOUR-PASSWORD@");
    let (_upstream, server) = connected_to(&url).await;

    // With this right alone, a failover would be noticed too late, and the server would warn.
    sentinel.query::<()>("ACL", (&user, "+sentinel|masters")).await;
    sentinel.is_asked(16).await;
    let log = server.stop().await;
    assert!(!log.contains("WARN"), "{log}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_sentinel_that_answers_wins_a_tie_with_one_that_has_stopped() {
    let [old, new] = [Redis::start(&[]).await, Redis::start(&[]).await];
    // Both have the epoch 0, as any sentinel does to a login that may only ask for the address.
    let mut stopping = Redis::stale_sentinel(&old.host, 0).await;
    let answering = Redis::stale_sentinel(&new.host, 0).await;
    let (_upstream, server) = connected_to(&sentinel_url([&stopping, &answering])).await;
    answering.is_asked(16).await;
    let before = server.log().matches(&new.address()).count();
    let stopped = tokio::time::Instant::now();
    stopping.child.kill().await.unwrap();
    server.nth_logged(&new.address(), before).await;
    // The stopped one's answer would count for 10 s.
    assert!(stopped.elapsed() < Duration::from_secs(9));
}
