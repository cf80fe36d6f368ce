//! Servers move to another store together or not at all.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use serde_json::Value;
use tokio::time::Instant;

use crate::support::{
    network::Network,
    redis::{LOGIN, PORT, Redis, Sentinels, Timings, sentinel_url},
    redis_proxy::{Action, redis_proxy},
    relay::Relay,
    store::until_the_store_is_up,
    store_checks::{store_down_becomes, store_id},
    *,
};

/// A server that has connected to the store at `old`, stored a response there, and then loaded `new`.
async fn told_to_move(relay: &Relay, files: &Files, old: &str, new: &str) -> Server {
    let file = files.write("url", old);
    let server = relay.setup().env("AUTHLETE_GRPC_STORE_URL_FILE", &file).start().await;
    server.update(idempotent_rotation()).await.unwrap();
    files.write("url", new);
    server.logged("reloaded").await;
    server
}

async fn assert_replays(server: &Server) {
    let token = until_the_store_is_up(Client::clone(server), idempotent_rotation()).await.unwrap();
    assert_eq!(token["replayed"], Value::Bool(true));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_another_store_is_used_once_the_old_one_stops_and_gets_the_last_responses() {
    let relay = Relay::start().await;
    let files = Files::new();
    let mut old = Redis::start(&[]).await;
    let new = Redis::start(&[]).await;
    let setup = relay.setup().env("AUTHLETE_GRPC_STORE_URL_FILE", &files.write("url", old.url()));
    let server = setup.start().await;
    files.write("url", new.url());
    server.logged("reloaded").await;
    let newcomer = setup.start().await;
    server.update(idempotent_rotation()).await.unwrap();
    assert_ne!(store_id(&server).await, store_id(&newcomer).await);

    old.child.kill().await.unwrap();
    let token = until_the_store_is_up(server.clone(), idempotent_rotation()).await.unwrap();
    assert_eq!(token["replayed"], true);
    assert!(new.keys().await.iter().any(|key| key.ends_with(":record")));
    assert_eq!(store_id(&server).await, store_id(&newcomer).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_neither_a_new_url_nor_a_short_outage_moves_a_server() {
    let relay = Relay::start().await;
    let files = Files::new();
    let mut old = Redis::start(&[]).await;
    let new = Redis::start(&[]).await;
    let server = told_to_move(&relay, &files, &old.url(), &new.url()).await;
    // The old store is probed a few times, so the server has had its chance to move.
    old.is_asked(16).await;
    old.query::<()>("CLIENT", ("KILL", "TYPE", "normal")).await;
    server.nth_logged("the store is connected", 1).await;
    assert_replays(&server).await;
    old.child.kill().await.unwrap();
    store_down_becomes(&server, 1).await;
    old.restart().await;
    assert_replays(&server).await;
    assert_eq!(new.keys().await, [""; 0]);
    assert!(!server.stop().await.contains(&new.address()));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_stays_until_the_new_store_takes_writes() {
    let relay = Relay::start().await;
    let files = Files::new();
    let mut old = Redis::start(&[]).await;
    let new = Redis::start(&["--replicaof", &old.host, &PORT.to_string()]).await;
    let server = told_to_move(&relay, &files, &old.url(), &new.url()).await;
    old.child.kill().await.unwrap();
    assert_has(server.logged("takes no writes yet").await["cause"].as_str().unwrap(), "READONLY");
    old.restart().await;
    assert_replays(&server).await;
    assert!(!server.log().contains(&new.address()));

    // An old store that is demoted counts as down too.
    old.query::<()>("REPLICAOF", (&new.host, PORT)).await;
    new.query::<()>("REPLICAOF", ("NO", "ONE")).await;
    server.logged(&new.address()).await;
    assert_replays(&server).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_other_sentinels_apply_at_once_only_if_they_name_the_same_primary() {
    for is_same in [true, false] {
        let relay = Relay::start().await;
        let files = Files::new();
        let primary = Redis::start(&[]).await;
        let other = Redis::start(&[]).await;
        let old = Redis::sentinel(None, &primary, false, Timings::Default).await;
        let new = Redis::stale_sentinel(&if is_same { &primary } else { &other }.host, 0).await;
        let server =
            told_to_move(&relay, &files, &sentinel_url([&old]), &sentinel_url([&new])).await;
        new.is_asked(16).await;
        assert_replays(&server).await;
        assert_eq!(other.keys().await, [""; 0]);
        if is_same {
            // Only the new sentinel is asked, so its next word counts.
            new.query::<()>("SENTINEL", ("REMOVE", "main")).await;
            server.logged("cannot be looked up").await;
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_moves_to_its_latest_url_after_an_outage_of_5_s_in_a_row() {
    const MOVING: &str = "moving to the new store";
    let relay = Relay::start().await;
    let files = Files::new();
    let mut old = Redis::start(&[]).await;
    let withdrawn = Redis::start(&[]).await;
    let new = Redis::start(&[]).await;
    let server = told_to_move(&relay, &files, &old.url(), &withdrawn.url()).await;
    withdrawn.says("INFO", &["commandstats"], "cmdstat_evalsha").await;
    files.write("url", new.url());
    new.says("INFO", &["commandstats"], "cmdstat_evalsha").await;
    // This earlier outage does not count towards the 5 s.
    old.restart().await;
    server.nth_logged("the store is connected", 1).await;
    assert_replays(&server).await;
    assert!(!server.log().contains(MOVING));

    let before = Instant::now();
    old.child.kill().await.unwrap();
    server.logged(MOVING).await;
    let waited = before.elapsed();
    assert!((5000..9000).contains(&waited.as_millis()), "{waited:?}");
    assert_has(&server.nth_logged("the store is connected", 2).await, &new.address());
    assert_replays(&server).await;
    assert!(before.elapsed() >= Duration::from_secs(7), "the new store had no pause of 2 s");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_another_database_of_the_same_server_is_another_store() {
    let relay = Relay::start().await;
    let files = Files::new();
    let redis = Redis::start(&[]).await;
    let server = told_to_move(&relay, &files, &redis.url(), &(redis.url() + "/1")).await;
    // The new database is tried out a few times, so the server has had its chance to move.
    redis.is_asked(48).await;
    redis.query::<()>("CLIENT", ("KILL", "TYPE", "normal")).await;
    server.nth_logged("the store is connected", 1).await;
    assert_replays(&server).await;
    assert!(!redis.query::<String>("INFO", "keyspace").await.contains("db1:"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_whose_login_is_refused_does_not_move_alone() {
    let relay = Relay::start().await;
    let files = Files::new();
    let old = Redis::start(&[]).await;
    let new = Redis::start(&[]).await;
    let own_user = store_checks::as_documented_user([&old], &old.url()).await;
    let server = told_to_move(&relay, &files, &own_user, &new.url()).await;
    old.query::<()>("ACL", &["DELUSER", "authlete-grpc"]).await;
    store_down_becomes(&server, 1).await;
    // The new store gets at most 24 commands a second, so this outlasts the 5 s before a move.
    new.is_asked(160).await;
    assert_has(server.logged("cannot be proved").await["advice"].as_str().unwrap(), "restart");
    assert!(!server.stop().await.contains(&new.address()));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_server_that_never_connected_follows_a_corrected_url() {
    let relay = Relay::start().await;
    let files = Files::new();
    let wrong = Redis::start(&["--requirepass", "another"]).await;
    let right = Redis::start(&[]).await;
    let file = files.write("url", wrong.url());
    let server = relay.setup().env("AUTHLETE_GRPC_STORE_URL_FILE", &file).start().await;
    server.logged("the store is down").await;
    files.write("url", right.url());
    server.logged(&right.address()).await;
    server.update(idempotent_rotation()).await.unwrap();
    assert!(!right.keys().await.is_empty());
}

const FOLLOWED: &str = "leads to the same data";

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_alias_is_followed_at_once_with_no_pause_and_even_without_info() {
    let relay = Relay::start().await;
    let files = Files::new();
    let redis = Redis::start(&[]).await;
    let old = store_checks::as_documented_user([&redis], &redis.url()).await;
    redis.query::<()>("ACL", &["SETUSER", "authlete-grpc", ">new", "-info"]).await;
    let alias = Network::to(redis.address(), Duration::ZERO).await;
    let new = format!("redis://authlete-grpc:new@{}", alias.address);
    let server = told_to_move(&relay, &files, &old, &new).await;
    assert_has(&server.nth_logged("the store is connected", 1).await, &alias.address);
    // A recovery period would outlast this deadline.
    server.deadline(1900).update(add("email")).await.unwrap();
    assert!(!redis.keys().await.iter().any(|key| key.contains(":proof:")));

    redis.query::<()>("ACL", &["SETUSER", "authlete-grpc", "<YOUR-PASSWORD"]).await;
    redis.query::<()>("CLIENT", ("KILL", "USER", "authlete-grpc")).await;
    assert_has(&server.nth_logged("the store is connected", 2).await, &alias.address);
    assert_replays(&server).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_another_name_for_the_same_address_is_followed_after_the_old_login_is_gone() {
    let relay = Relay::start().await;
    let files = Files::new();
    let redis = Redis::start(&[]).await;
    let old = store_checks::as_documented_user([&redis], &redis.url()).await;
    let file = files.write("url", old);
    let server = relay.setup().env("AUTHLETE_GRPC_STORE_URL_FILE", &file).start().await;
    server.update(idempotent_rotation()).await.unwrap();
    redis.query::<()>("ACL", &["DELUSER", "authlete-grpc"]).await;
    store_down_becomes(&server, 1).await;
    // An IP address that is written as one number is a name that needs no name server.
    let number = redis.host.parse::<std::net::Ipv4Addr>().unwrap().to_bits().to_string();
    files.write("url", redis.url().replace(&redis.host, &number));
    server.logged(FOLLOWED).await;
    assert_has(&server.nth_logged("the store is connected", 1).await, &number);
    assert_replays(&server).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_an_alias_whose_user_may_not_run_the_scripts_is_not_followed() {
    let relay = Relay::start().await;
    let files = Files::new();
    let redis = Redis::start(&[]).await;
    redis.query::<()>("ACL", &["SETUSER", "next", "on", ">new", "~other:*", "+@all"]).await;
    let alias = Network::to(redis.address(), Duration::ZERO).await;
    let new = format!("redis://next:new@{}", alias.address);
    let server = told_to_move(&relay, &files, &redis.url(), &new).await;
    // The new URL is tried a few times, so the server has had its chance to follow it.
    redis.is_asked(48).await;
    redis.query::<()>("CLIENT", ("KILL", "USER", "default")).await;
    assert_has(&server.nth_logged("the store is connected", 1).await, &redis.address());
    assert_replays(&server).await;
    assert!(!server.stop().await.contains(&alias.address));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_copy_that_takes_writes_is_not_the_same_store() {
    let relay = Relay::start().await;
    let files = Files::new();
    let old = Redis::start(&[]).await;
    let options = ["--replicaof", &old.host, &PORT.to_string(), "--replica-read-only", "no"];
    let copy = Redis::start(&options).await;
    copy.follows(&old).await;
    // Like a migration tool's target, it gets every write of the old store and is no replica in name.
    let disguised =
        redis_proxy(&copy, |command| match command.contains("HELLO") || command.contains("ROLE") {
            true => Action::Refuse("ERR unknown command"),
            false => Action::Forward,
        })
        .await;
    let server = told_to_move(&relay, &files, &old.url(), &disguised).await;
    // Only a proof reads a value there, and by the third the first two have been judged.
    eventually("three tries", async || {
        let stats: ::redis::InfoDict = copy.query("INFO", "commandstats").await;
        let calls = stats.get::<String>("cmdstat_get")?;
        calls.split(['=', ',']).nth(1)?.parse::<u32>().ok().filter(|calls| *calls >= 3)
    })
    .await;
    assert!(!server.stop().await.contains(FOLLOWED));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_url_that_changes_from_a_name_to_sentinels_follows_their_first_failover() {
    let relay = Relay::start().await;
    let files = Files::new();
    let group = Sentinels::start(true, Timings::Default).await;
    let name = Network::to(group.primary.address(), Duration::ZERO).await;
    let old = format!("redis://{LOGIN}{}", name.address);
    let server = told_to_move(&relay, &files, &old, &group.url()).await;
    server.logged(FOLLOWED).await;
    group.fail_over().await;
    server.logged(&format!(r#""node":"{}""#, group.replicas[0].address())).await;
    assert_replays(&server).await;
    assert!(!server.stop().await.contains("the store is down"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_the_old_store_never_hears_the_new_stores_password() {
    let relay = Relay::start().await;
    let files = Files::new();
    let old = Redis::start(&[]).await;
    let new = Redis::start(&[]).await;
    let heard = Arc::new(Mutex::new(String::new()));
    let record = Arc::clone(&heard);
    let old_url = redis_proxy(&old, move |command| {
        record.lock().unwrap().push_str(command);
        Action::Forward
    })
    .await;
    let new_url = store_checks::as_documented_user([&new], &new.url()).await;
    let server = told_to_move(&relay, &files, &old_url, &new_url).await;
    old.query::<()>("ACL", &["SETUSER", "default", "-evalsha"]).await;
    server.logged("moving to the new store").await;
    assert!(!heard.lock().unwrap().contains("YOUR-PASSWORD"));
}
