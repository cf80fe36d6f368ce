//! A thousand edits of fifty tokens at once, and the check that none undid another.

use std::{collections::HashSet, sync::atomic::Ordering::SeqCst};

use futures_util::future::join_all;
use serde_json::json;

use super::{
    faulty::{Proxy, SEED},
    store::{Replicas, until_the_store_is_up},
    *,
};

pub const EDITS: usize = 1000;

/// Each write in doubt holds its token's lock for 2 s, so fewer tokens would make the test slow.
const TOKENS: usize = 50;

pub fn setup(upstream: &Upstream) -> Setup {
    Setup::v3(&upstream.url).args(["--timeout", "5m", "--max-in-flight", "2048"])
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
        let selector = ["accessToken", "refreshToken", "tokenId"][random.usize(..3)];
        let request = json!({
            selector: names[edit % TOKENS][selector],
            "setProperties": [{"key": format!("new-{edit}")}], "removeProperties": [format!("old-{edit}")],
        });
        until_the_store_is_up(replicas.nth(random.usize(..2)).id(&edit.to_string()), request)
    });
    let answers = join_all(calls).await;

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
