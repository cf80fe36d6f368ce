//! Which calls wait for a token's lock, and in what order, on both stores.

use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::support::{
    process::Sandbox,
    relay::Relay,
    store::{Store, on_both_stores},
    upstream::reserved_port,
    *,
};

on_both_stores!(
    edits_wait_for_each_other_however_they_name_the_token,
    waiters_are_served_in_the_order_they_came,
    a_whole_set_is_not_undone_by_an_edit,
    an_edit_with_nothing_to_write_waits_for_a_write_that_is_on_its_way,
    nothing_else_waits,
    the_change_and_the_name_decide_who_waits_for_a_write,
    a_lock_outlasts_its_lease_and_ends_with_its_caller,
);

async fn edits_wait_for_each_other_however_they_name_the_token(store: Store) {
    let relay = Relay::start().await;
    let replicas = store.replicas(relay.setup()).await;
    let first = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;

    let by_value = json!({"accessToken": "sandbox-token", "addScopes": ["read_profile"]});
    let by_refresh = json!({"refreshToken": "sandbox-refresh-token", "removeScopes": ["openid"]});
    let hasty = replicas.nth(1).deadline(1500).update(by_value.clone()).await;
    assert_eq!(
        error_metadata(&assert_error(hasty, Code::Aborted, "TOKEN_BUSY"), "may_be_applied"),
        None
    );
    let others =
        [replicas.nth(1).spawn("Update", by_value), replicas.nth(0).spawn("Update", by_refresh)];
    replicas.have_in_flight(3).await;

    relay.gate.cancel();
    for call in others.into_iter().chain([first]) {
        call.await.unwrap().unwrap();
    }
    assert_eq!(relay.token().await["scopes"], json!(["email", "read_profile"]));
}

async fn waiters_are_served_in_the_order_they_came(store: Store) {
    let relay = Relay::start().await;
    let replicas = store.replicas(relay.setup().env("TOKIO_WORKER_THREADS", "1")).await;
    let mut calls = Vec::new();
    for index in 0..8 {
        let edit = by_id(json!({"setProperties": [{"key": index.to_string()}]}));
        calls.push(replicas.nth(index / 3).id("held").spawn("Update", edit));
        replicas.have_in_flight(index + 1).await;
        // A call is in flight from its headers on, but joins the queue only after its message.
        // With one worker thread, it has done so once a later call on its connection is answered.
        replicas.nth(index / 3).health("").await.unwrap();
        if let Store::Redis(redis) = &store {
            eventually("an entry in the queue", async || {
                let queue = redis.keys().await.into_iter().find(|key| key.ends_with(":queue"))?;
                (redis.query::<usize>("ZCARD", queue).await == index + 1).then_some(())
            })
            .await;
        }
    }
    relay.gate.cancel();
    for call in calls {
        call.await.unwrap().unwrap();
    }
    let in_order: Vec<_> = (0..8).map(|index| json!({"key": index.to_string()})).collect();
    assert_eq!(relay.token().await["properties"], json!(in_order));
}

async fn a_whole_set_is_not_undone_by_an_edit(store: Store) {
    let clear = by_id(json!({"scopes": {"allowEmpty": true}}));
    for (first, second, result) in
        [(add("email"), clear.clone(), json!(null)), (clear, add("email"), json!(["email"]))]
    {
        let relay = Relay::start().await;
        let replicas = store.replicas(relay.setup()).await;
        let first = replicas.nth(0).id("held").spawn("Update", first);
        relay.has_heard("held").await;
        // An update of a whole set goes ahead without a lock if the store is silent for half its
        // deadline. The deadline is long, so that a slow machine does not cause that.
        assert_error(
            replicas.nth(1).deadline(3000).update(second.clone()).await,
            Code::Aborted,
            "TOKEN_BUSY",
        );
        let second = replicas.nth(1).spawn("Update", second);
        relay.gate.cancel();
        first.await.unwrap().unwrap();
        second.await.unwrap().unwrap();
        assert_eq!(relay.token().await["scopes"], result);
        for server in replicas.0 {
            server.stop().await;
        }
    }
}

async fn nothing_else_waits(store: Store) {
    let relay = Relay::start().await;
    let replicas = store.replicas(relay.setup()).await;
    let client = replicas.nth(1);
    let other = client.call("Create", creation()).await.unwrap()["tokenId"].take();
    let replaced = client.call("Create", creation()).await.unwrap()["accessToken"].take();
    let whole_set = json!({"accessToken": replaced, "scopes": {"values": ["openid"]}});
    let held = [("held-edit", add("email")), ("held-set", whole_set.clone())]
        .map(|(id, request)| (id, replicas.nth(0).id(id).spawn("Update", request)));
    for (id, _) in &held {
        relay.has_heard(id).await;
    }

    client.update(whole_set).await.unwrap();
    client.update(by_id(json!({"accessTokenExpiresIn": "60s"}))).await.unwrap();
    client.update(json!({"tokenId": other, "addScopes": ["email"]})).await.unwrap();
    assert!(held.iter().all(|(_, call)| !call.is_finished()));
}

async fn a_lock_outlasts_its_lease_and_ends_with_its_caller(store: Store) {
    let relay = Relay::start().await;
    let replicas = store.replicas(relay.setup()).await;
    let holder = replicas.nth(0).id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    assert_error(
        replicas.nth(1).deadline(8000).update(add("read_profile")).await,
        Code::Aborted,
        "TOKEN_BUSY",
    );
    holder.abort();
    // This deadline ends long before the holder's own deadline would free the lock.
    let token = replicas.nth(1).deadline(20_000).update(add("read_profile")).await.unwrap();
    assert_eq!(token["scopes"], json!(["openid", "read_profile"]));
}

async fn an_edit_with_nothing_to_write_waits_for_a_write_that_is_on_its_way(store: Store) {
    let sandbox = Arc::new(Sandbox::start().await);
    let gate = CancellationToken::new();
    let behind = Arc::clone(&sandbox);
    let held = gate.clone();
    // Unlike `Relay`, this holds a write back before the sandbox applies it.
    let upstream = Upstream::on(reserved_port(), None, move |seen| {
        let sandbox = Arc::clone(&behind);
        let gate = held.clone();
        async move {
            if seen.body.contains("email") {
                gate.cancelled().await;
            }
            let (status, reply) = sandbox.post("update", &seen.json()).await;
            Step::json(status, reply)
        }
    });
    let replicas = store.replicas(Setup::v3(&upstream.url).args(["--timeout", "1m"])).await;
    let grant = replicas.nth(0).spawn("Update", add("email"));
    upstream.received(2).await;

    let removal = json!({"accessToken": "sandbox-token", "removeScopes": ["email"]});
    let hasty = replicas.nth(1).deadline(1500).update(removal.clone()).await;
    assert_error(hasty, Code::Aborted, "TOKEN_BUSY");
    let removal = replicas.nth(1).spawn("Update", removal);
    gate.cancel();
    grant.await.unwrap().unwrap();
    let token = removal.await.unwrap().unwrap();
    assert_eq!((&token["scopes"], warnings(&token)), (&json!(["openid"]), vec![]));
}

const NAMES: [&str; 5] =
    ["accessToken", "accessTokenHash", "refreshToken", "refreshTokenHash", "tokenId"];

/// An Authlete at which a token's id is the same as its other names, and a token whose name starts
/// with `v2` has no id. Until `gate` is cancelled, it answers no write with the request id `held`.
async fn holding_writes(gate: &CancellationToken) -> Upstream {
    let gate = gate.clone();
    Upstream::new(move |seen| {
        let request = seen.json();
        let name = NAMES.into_iter().find_map(|name| request[name].as_str());
        let id = name.filter(|name| !name.starts_with("v2"));
        let token = json!({"action": "OK", "accessToken": "new", "tokenId": id, "scopes": ["a"], "properties": [{"key": "a"}]});
        let is_write = request.get("scopes").is_some() || request.get("properties").is_some();
        let step = Step::json(200, token);
        if is_write && seen.headers["request-id"] == "held" { step.gated(&gate) } else { step }
    })
    .await
}

async fn the_change_and_the_name_decide_who_waits_for_a_write(store: Store) {
    let [scopes, properties] =
        [json!({"scopes": {"allowEmpty": true}}), json!({"properties": {"allowEmpty": true}})];
    let [add_scope, set_property] =
        [json!({"addScopes": ["b"]}), json!({"setProperties": [{"key": "b"}]})];
    let rotate = json!({"accessTokenValueUpdated": true});
    let [value, hash, refresh, refresh_hash, id] = NAMES;
    // The columns are the API, the call that is held, the second call, and whether that one waits.
    let cases = [
        ("v3", (value, &set_property), (value, &properties), true),
        ("v3", (value, &properties), (value, &set_property), true),
        ("v3", (hash, &add_scope), (hash, &scopes), true),
        ("v3", (refresh, &add_scope), (refresh, &properties), true),
        ("v3", (refresh_hash, &scopes), (refresh_hash, &set_property), true),
        ("v3", (id, &set_property), (value, &set_property), true),
        ("v3", (refresh_hash, &add_scope), (hash, &add_scope), true),
        ("v2", (value, &add_scope), (value, &add_scope), true),
        ("v2", (value, &add_scope), (refresh, &add_scope), false),
        ("v3", (value, &properties), (value, &properties), false),
        ("v3", (value, &set_property), (hash, &properties), true),
        ("v2", (value, &set_property), (hash, &properties), false),
        ("v3", (value, &add_scope), (value, &rotate), false),
    ];
    let gate = CancellationToken::new();
    let upstream = holding_writes(&gate).await;
    let replicas = store.replicas(Setup::v3(&upstream.url).args(["--timeout", "1m"])).await;
    let mut holders = Vec::new();
    let mut seconds = Vec::new();
    for (row, (api, first, second, waits)) in cases.into_iter().enumerate() {
        let token = format!("{api} row {row}.");
        let [first, second] = [first, second]
            .map(|(name, change): (&str, &Value)| with(json!({name: token}), change.clone()));
        // After this, the second call's server knows the token's id if it needs it.
        replicas.nth(1).update(second.clone()).await.unwrap();
        holders.push(replicas.nth(0).id("held").spawn("Update", first));
        eventually("a held write", async || {
            upstream.seen().into_iter().find(|seen| {
                let is_write = seen.body.contains("scopes") || seen.body.contains("properties");
                is_write && seen.headers["request-id"] == "held" && seen.body.contains(&token)
            })
        })
        .await;
        seconds.push((second, waits));
    }
    join_all(seconds.into_iter().map(async |(second, waits): (Value, bool)| {
        let deadline = if waits { 3000 } else { 20_000 };
        let result = replicas.nth(1).deadline(deadline).update(second.clone()).await;
        let failure = result.err().map(|status| reason(&status));
        assert_eq!(failure.as_deref(), waits.then_some("TOKEN_BUSY"), "{second}");
    }))
    .await;
    assert!(holders.iter().all(|holder| !holder.is_finished()));
}
