//! A thousand edits of fifty tokens at once, with whole-set updates racing further edits, and the
//! check that no edit undid another call.

use std::{collections::HashSet, sync::atomic::Ordering::SeqCst, time::Duration};

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    faulty::{Proxy, SEED},
    store::{Replicas, until_the_store_is_up},
    *,
};

pub const EDITS: usize = 1000;

/// Each write in doubt holds its token's lock for 2 s, so fewer tokens would make the test slow.
const TOKENS: usize = 50;

const SELECTORS: [&str; 3] = ["accessToken", "refreshToken", "tokenId"];

/// How many races between a whole-set update and edits run at a time.
const RACES_AT_ONCE: usize = 4;

pub fn setup(upstream: &Upstream) -> Setup {
    Setup::v3(&upstream.url).args([
        "--timeout",
        "5m",
        "--max-in-flight",
        "2048",
        "--metrics-listen",
        "127.0.0.1:0",
    ])
}

/// Runs the edits concurrently, checks the final tokens, and returns how many edits succeeded. Edit
/// `n` replaces the property `old-n` with `new-n`.
pub async fn edit_and_verify(proxy: &Proxy, replicas: &Replicas) -> usize {
    let mut names = Vec::new();
    for token in 0..TOKENS {
        let old: Vec<_> = (token..EDITS)
            .step_by(TOKENS)
            .map(|edit| json!({"key": format!("old-{edit}")}))
            .collect();
        let fields =
            json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob", "properties": old});
        names.push(proxy.sandbox.post("create", &fields).await.1);
    }
    let mut random = fastrand::Rng::with_seed(SEED);
    let calls = (0..EDITS).map(|edit| {
        let selector = SELECTORS[random.usize(..3)];
        let request = json!({
            selector: names[edit % TOKENS][selector],
            "setProperties": [{"key": format!("new-{edit}")}], "removeProperties": [format!("old-{edit}")],
        });
        until_the_store_is_up(replicas.nth(random.usize(..2)).id(&edit.to_string()), request)
    });
    let done = CancellationToken::new();
    let editing = async {
        let answers = join_all(calls).await;
        done.cancel();
        answers
    };
    let racing = join_all((1..=RACES_AT_ONCE).map(|lane| race_until(&done, lane, proxy, replicas)));
    let (answers, replaced) = tokio::join!(editing, racing);

    assert!(replaced.concat().len() >= RACES_AT_ONCE);
    for value in replaced.concat() {
        let scopes = proxy.stored(value.as_str().unwrap()).await.unwrap()["scopes"].to_string();
        assert!(!scopes.contains("email"), "a whole-set update was told OK, and is undone");
    }

    let mut keys = HashSet::new();
    for name in &names {
        let token = proxy.stored(name["accessToken"].as_str().unwrap()).await.unwrap();
        keys.extend(
            token["properties"].as_array().unwrap().iter().map(|property| property["key"].clone()),
        );
    }
    for (edit, answer) in answers.iter().enumerate() {
        let [old, new] = ["old", "new"].map(|age| keys.contains(&json!(format!("{age}-{edit}"))));
        assert_ne!(old, new, "edit {edit} is half done, or was wiped");
        match answer {
            Ok(_) => assert!(new, "edit {edit} was told OK, and is undone"),
            Err(status) => assert!(
                old || error_metadata(status, "may_be_applied").is_some(),
                "{edit}: {status:?}"
            ),
        }
    }
    let late_writes = proxy.late_writes.load(SeqCst);
    assert!(late_writes > 20, "only {late_writes} writes were applied late");
    answers.iter().flatten().count()
}

/// Until `done`, makes a token and removes its scope `email` with a whole-set update, while two edits
/// that name it in the other ways add scopes. Returns the tokens' values.
async fn race_until(
    done: &CancellationToken,
    lane: usize,
    proxy: &Proxy,
    replicas: &Replicas,
) -> Vec<Value> {
    let mut random = fastrand::Rng::with_seed(SEED ^ lane as u64);
    let mut values = Vec::new();
    while !done.is_cancelled() {
        let fields = json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob", "scopes": ["email"]});
        let token = proxy.sandbox.post("create", &fields).await.1;
        let mut selectors = SELECTORS;
        random.shuffle(&mut selectors);
        let call = |index: usize, change| {
            let number = lane * 1_000_000 + values.len() * 3 + index;
            let name = json!({selectors[index]: token[selectors[index]]});
            (replicas.nth(number).id(&number.to_string()), with(name, change))
        };
        let edits = [(1, "read_profile"), (2, "write_profile")].map(|(index, scope)| {
            let (client, request) = call(index, json!({"addScopes": [scope]}));
            until_the_store_is_up(client, request)
        });
        let (client, request) = call(0, json!({"scopes": {"values": ["openid"]}}));
        let replacing = async {
            sleep(Duration::from_millis(random.u64(..40))).await;
            // An update that goes ahead while the store is down has no protection, so it does not count.
            loop {
                let errors = store_errors(replicas).await;
                if client.update(request.clone()).await.is_ok()
                    && store_errors(replicas).await == errors
                {
                    break;
                }
                sleep(Duration::from_millis(200)).await;
            }
        };
        tokio::join!(join_all(edits), timeout(PATIENCE, replacing)).1.expect("a whole-set update");
        values.push(token["accessToken"].clone());
    }
    values
}

async fn store_errors(replicas: &Replicas) -> Vec<Option<f64>> {
    join_all(replicas.0.iter().map(|server| server.metric("store_errors_total"))).await
}
