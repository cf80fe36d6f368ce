//! Seeded random edits, and rotations with idempotency keys, while a real Redis crashes, fails over
//! or moves its hash slots.

use std::{collections::HashSet, ops::Range, time::Duration};

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::support::{
    faulty::{Proxy, SEED},
    many_edits::{EDITS, edit_and_verify, setup},
    redis::{Cluster, Redis, Sentinels, Timings},
    relay::Relay,
    store::Replicas,
    *,
};

const ROTATING_CALLERS: u64 = 8;

/// How long a call may go unanswered once Redis has a primary. It allows for the recovery pause
/// twice over, and for a busy machine, but not for a server that waits out one of Redis's own timeouts.
const LONGEST_UNANSWERED: Duration = Duration::from_secs(8);

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_a_crash_in_a_cluster() {
    let cluster = Cluster::start(Timings::Short).await;
    let [dying, other] = [0, 1].map(|index| cluster.primaries[index].url());
    let crash = async { cluster.primaries[0].signal(Signal::KILL) };
    run_chaos([&dying, &other], crash, &cluster.replicas[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_a_crash_under_sentinels() {
    let group = Sentinels::start(true, Timings::Short).await;
    let crash = async { group.primary.signal(Signal::KILL) };
    run_chaos([&group.url(), &group.url()], crash, &group.replicas[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_a_planned_sentinel_failover() {
    let group = Sentinels::start(true, Timings::Default).await;
    let failover = async {
        group.fail_over().await;
        group.primary.follows(&group.replicas[0]).await;
    };
    // Only the first server asks the sentinel that leads the failover.
    run_chaos([&group.url(), &group.url_with(&[1, 2])], failover, &group.replicas[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_a_planned_cluster_failover() {
    let cluster = Cluster::start(Timings::Default).await;
    let old = &cluster.primaries[0];
    let new = &cluster.replicas[0];
    let failover = async {
        new.query::<()>("CLUSTER", "FAILOVER").await;
        old.follows(new).await;
    };
    run_chaos([&old.url(), &cluster.replicas[1].url()], failover, new).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_a_takeover_by_a_replica_that_lags() {
    let cluster = Cluster::start(Timings::Default).await;
    let old = &cluster.primaries[0];
    let new = &cluster.replicas[0];
    let takeover = async {
        new.query::<()>("CONFIG", ("SET", "masterauth", "wrong")).await;
        new.query::<()>("CLIENT", ("KILL", "TYPE", "master")).await;
        let missed = old.keys().await.len() + 10;
        eventually("lost writes", async || (old.keys().await.len() >= missed).then_some(())).await;
        new.query::<()>("CLUSTER", ("FAILOVER", "TAKEOVER")).await;
    };
    run_chaos([&old.url(), &cluster.replicas[1].url()], takeover, new).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_moving_slots() {
    let cluster = Cluster::start(Timings::Default).await;
    let [from, to] = [0, 1].map(|index| &cluster.primaries[index]);
    let moves = async {
        for _ in 0..100 {
            // The slot of a Redis key that is in use: a lock's if there is one, or else a record's.
            let mut keys = from.keys().await;
            fastrand::shuffle(&mut keys);
            if let Some(key) = keys.iter().max_by_key(|key| key.contains(":turn:")) {
                cluster.move_slot(from.query("CLUSTER", ("KEYSLOT", key)).await, from, to).await;
            }
        }
    };
    run_chaos([&from.url(), &cluster.replicas[2].url()], moves, to).await;
}

/// Makes `change` under load, and checks that no edit is undone, that no idempotency key rotates a
/// token twice, and that every call is answered soon after `successor` has become a primary.
async fn run_chaos(urls: [&str; 2], change: impl Future<Output = ()>, successor: &Redis) {
    let (proxy, upstream) = Proxy::start(Step::status(504).after(100)).await;
    let editors = Replicas::start(setup(&upstream), urls).await;
    let relay = Relay::start().await;
    let rotators = Replicas::start(relay.setup(), urls).await;
    let done = CancellationToken::new();

    let failure = async {
        upstream.received(600).await;
        relay.upstream.received(50).await;
        let promotion = async {
            successor.says("ROLE", &[], "master").await;
            Instant::now()
        };
        let ((), promoted) = tokio::join!(change, promotion);
        for server in editors.0.iter().chain(&rotators.0) {
            server.logged(&format!(r#""node":"{}""#, successor.address())).await;
        }
        relay.upstream.received(relay.upstream.count() + 100).await;
        done.cancel();
        promoted
    };
    let callers = (0..ROTATING_CALLERS).map(|caller| rotate(caller, &relay, &rotators, &done));
    let (succeeded, rotations, promoted) =
        tokio::join!(edit_and_verify(&proxy, &editors), join_all(callers), failure);

    assert!((500..EDITS).contains(&succeeded), "{succeeded}");
    let sent: Vec<_> = relay.upstream.seen().into_iter().map(|seen| seen.body).collect();
    assert_eq!(sent.len(), rotations.iter().map(Vec::len).sum::<usize>());
    let waits = rotations.iter().flatten().flatten();
    let longest = waits.map(|wait| wait.end - wait.start.max(promoted)).max().unwrap();
    assert!(longest < LONGEST_UNANSWERED, "a call went unanswered for {longest:?}");
    assert_eq!(sent.len(), HashSet::<_>::from_iter(&sent).len());
    assert!(successor.keys().await.iter().any(|key| key.ends_with(":record")));
}

/// Creates and rotates tokens until `done`. Each rotation's first call has a deadline so short that it
/// often times out. It is repeated even after it has succeeded. Returns, for each rotation, the times
/// that the caller waited for its answers.
async fn rotate(
    caller: u64,
    relay: &Relay,
    replicas: &Replicas,
    done: &CancellationToken,
) -> Vec<Vec<Range<Instant>>> {
    let mut random = fastrand::Rng::with_seed(SEED ^ caller);
    let mut rotations = Vec::new();
    while !done.is_cancelled() {
        let name = format!("the token {} of caller {caller}", rotations.len()).replace(' ', "-");
        let owner = json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob"});
        relay.sandbox.post("create", &with(owner, json!({"refreshToken": name}))).await;
        // The refresh token survives a rotation, so a duplicate request would rotate again.
        let request =
            json!({"refreshToken": name, "accessTokenValueUpdated": true, "idempotencyKey": name});
        let mut deadline = random.u64(5..60);
        let mut values = HashSet::new();
        let mut waits = Vec::new();
        for _ in 0..3 {
            let started = Instant::now();
            let mut token = eventually("a rotated token", async || {
                let server = replicas.nth(random.usize(..2)).deadline(deadline);
                deadline = 10_000;
                let status = match server.update(request.clone()).await {
                    Ok(token) => return Some(token),
                    Err(status) => status,
                };
                let passing = ["STORE_UNAVAILABLE", "DEADLINE_EXCEEDED", "TOKEN_BUSY"];
                assert!(passing.contains(&reason(&status).as_str()), "{status:?}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                None
            })
            .await;
            waits.push(started..Instant::now());
            values.insert(token["accessToken"].take());
            tokio::time::sleep(Duration::from_millis(random.u64(..50))).await;
        }
        assert_eq!(values.len(), 1, "{name} was rotated twice");
        let live =
            relay.sandbox.post("update", &json!({"accessToken": values.iter().next()})).await;
        assert_eq!(live.1["action"], "OK");
        rotations.push(waits);
    }
    rotations
}
