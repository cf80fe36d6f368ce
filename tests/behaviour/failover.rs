//! Seeded random edits, and rotations with idempotency keys, during a real Redis Cluster or
//! Sentinel failover.

use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::{
    edit_chaos::{EDITS, edit_and_verify, setup},
    support::{
        faulty::{Proxy, SEED},
        redis::{Cluster, Redis, Sentinels},
        relay::Relay,
        store::Replicas,
        *,
    },
};

const ROTATING_CALLERS: u64 = 8;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_a_cluster_failover() {
    let cluster = Cluster::start().await;
    let [dying, other] = [0, 1].map(|index| cluster.primaries[index].url());
    fail_over([&dying, &other], &cluster.primaries[0], &cluster.replica).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn chaos_across_a_sentinel_failover() {
    let group = Sentinels::start(true).await;
    fail_over([&group.url(), &group.url()], &group.primary, &group.replica).await;
}

async fn fail_over(urls: [&str; 2], primary: &Redis, successor: &Redis) {
    let (proxy, upstream) = Proxy::start(Step::status(504).after(100)).await;
    let editors = Replicas::start(setup(&upstream), urls).await;
    let relay = Relay::start().await;
    let rotators = Replicas::start(relay.setup(), urls).await;
    let done = CancellationToken::new();

    let failure = async {
        upstream.received(600).await;
        relay.upstream.received(50).await;
        primary.signal(Signal::KILL);
        for server in editors.0.iter().chain(&rotators.0) {
            server.logged(&format!(r#""node":"{}""#, successor.address())).await;
        }
        relay.upstream.received(relay.upstream.count() + 100).await;
        done.cancel();
    };
    let callers = (0..ROTATING_CALLERS).map(|caller| rotate(caller, &relay, &rotators, &done));
    let (succeeded, rotations, ()) =
        tokio::join!(edit_and_verify(&proxy, &editors), join_all(callers), failure);

    assert!((500..EDITS).contains(&succeeded), "{succeeded}");
    let sent: Vec<_> = relay.upstream.seen().into_iter().map(|seen| seen.body).collect();
    assert_eq!(sent.len(), rotations.iter().sum::<usize>());
    assert_eq!(sent.len(), HashSet::<_>::from_iter(&sent).len());
    assert!(successor.keys().await.iter().any(|key| key.ends_with(":record")));
}

/// Creates and rotates tokens until `done`, and returns how many. Each rotation's first call has a
/// deadline so short that it usually times out and is repeated.
async fn rotate(
    caller: u64,
    relay: &Relay,
    replicas: &Replicas,
    done: &CancellationToken,
) -> usize {
    let mut random = fastrand::Rng::with_seed(SEED ^ caller);
    let mut rotations = 0;
    while !done.is_cancelled() {
        let name = format!("the token {rotations} of caller {caller}").replace(' ', "-");
        let owner = json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob"});
        relay.sandbox.post("create", &with(owner, json!({"refreshToken": name}))).await;
        // The refresh token survives a rotation, so a duplicate request would rotate again.
        let request =
            json!({"refreshToken": name, "accessTokenValueUpdated": true, "idempotencyKey": name});
        let mut deadline = random.u64(5..60);
        let token = eventually("a rotated token", async || {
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
        let live =
            relay.sandbox.post("update", &json!({"accessToken": token["accessToken"]})).await;
        assert_eq!(live.1["action"], "OK");
        rotations += 1;
        tokio::time::sleep(Duration::from_millis(random.u64(..100))).await;
    }
    rotations
}
