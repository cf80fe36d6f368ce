//! A whole-set update and an edit that name one token in different ways.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::{task::JoinHandle, time::sleep};
use tonic::Status;

use crate::support::{
    paused::{Moment::*, Pausable, Pause},
    redis::Redis,
    store::{Store, on_both_stores},
    store_checks::store_down_becomes,
    *,
};

on_both_stores!(
    an_edit_that_is_running_does_not_undo_it,
    an_edit_that_ends_before_its_reply_does_not_undo_it,
    it_costs_one_request_unless_an_edit_has_written_the_token,
    only_its_lists_are_repeated_and_never_a_rotation,
    it_does_not_say_ok_if_it_cannot_write_again,
    a_rotation_keeps_its_value_if_it_cannot_write_again,
);

type Running = JoinHandle<Result<Value, Status>>;

fn named(token: &Value, name: &str, fields: Value) -> Value {
    with(json!({name: token[name]}), fields)
}

/// Takes `email` away from the token, which it names by its refresh token.
fn whole_set(token: &Value) -> Value {
    named(token, "refreshToken", json!({"scopes": {"values": ["openid"]}}))
}

fn rotating(request: Value) -> Value {
    with(request, json!({"accessTokenValueUpdated": true}))
}

/// Starts an edit, and returns once it has read `email` and its write is paused. The write would
/// put `email` back.
async fn stale_edit(authlete: &Pausable, client: &Client, token: &Value) -> (Pause, Running) {
    let id = format!("edit-{}", fastrand::u32(..));
    let write = authlete.pause(&id, 1, BeforeApplying);
    let edit = client
        .id(&id)
        .spawn("Update", named(token, "tokenId", json!({"addScopes": ["read_profile"]})));
    write.is_reached().await;
    (write, edit)
}

async fn an_edit_that_is_running_does_not_undo_it(store: Store) {
    let authlete = Pausable::start().await;
    let replicas = store.replicas(authlete.setup()).await;
    let token = authlete.new_token().await;
    let (write, edit) = stale_edit(&authlete, replicas.nth(0), &token).await;
    let applied = authlete.pause("set", 0, BeforeAnswering);
    let set = replicas.nth(1).id("set").spawn("Update", whole_set(&token));
    applied.is_reached().await;
    applied.end();
    write.end();

    for call in [edit, set] {
        assert_eq!(warnings(&call.await.unwrap().unwrap()), [""; 0]);
    }
    assert_eq!(authlete.stored(&token).await["scopes"], json!(["openid"]));
    let sent = json!({"refreshToken": token["refreshToken"], "scopes": ["openid"]});
    assert_eq!(authlete.requests_of("set"), [sent.clone(), sent]);

    // The server now knows the id, so the next one waits for an edit before it sends anything.
    let _running = stale_edit(&authlete, replicas.nth(0), &token).await;
    let hasty = replicas.nth(1).id("next").deadline(3000).update(whole_set(&token)).await;
    let busy = assert_error(hasty, Code::Aborted, "TOKEN_BUSY");
    assert_eq!(
        (error_metadata(&busy, "may_be_applied"), authlete.requests_of("next")),
        (None, vec![])
    );
}

async fn an_edit_that_ends_before_its_reply_does_not_undo_it(store: Store) {
    let authlete = Pausable::start().await;
    let replicas = store.replicas(authlete.setup()).await;
    let lists = [
        (
            "scopes",
            json!({"values": ["openid"]}),
            json!({"addScopes": ["read_profile"]}),
            json!(["openid"]),
        ),
        (
            "properties",
            json!({"values": [{"key": "a"}]}),
            json!({"setProperties": [{"key": "b"}]}),
            json!([{"key": "a"}]),
        ),
    ];
    for (list, whole, edit, expected) in lists {
        for name in ["accessToken", "refreshToken"] {
            let token = authlete.new_token().await;
            let [edit_id, set_id] = ["edit", "set"].map(|call| format!("{call}-{list}-{name}"));
            let write = authlete.pause(&edit_id, 1, BeforeApplying);
            let edit = replicas
                .nth(0)
                .id(&edit_id)
                .spawn("Update", named(&token, "tokenId", edit.clone()));
            write.is_reached().await;
            let reply = authlete.pause(&set_id, 0, BeforeAnswering);
            let set = replicas
                .nth(1)
                .id(&set_id)
                .spawn("Update", named(&token, name, json!({list: whole})));
            reply.is_reached().await;
            write.end();
            edit.await.unwrap().unwrap();
            if let Store::Redis(redis) = &store {
                let is_unlocked =
                    async || !redis.keys().await.iter().any(|key| key.ends_with(":exclusives"));
                eventually("the unlock", async || is_unlocked().await.then_some(())).await;
            }
            reply.end();
            assert_eq!(set.await.unwrap().unwrap()[list], expected);
            assert_eq!(authlete.stored(&token).await[list], expected, "{name}");
        }
    }
}

async fn it_costs_one_request_unless_an_edit_has_written_the_token(store: Store) {
    let authlete = Pausable::start().await;
    let replicas = store.replicas(authlete.setup()).await;
    let [token, other] = [authlete.new_token().await, authlete.new_token().await];
    let edit = json!({"addScopes": ["read_profile"]});
    replicas.nth(0).update(named(&token, "accessToken", edit.clone())).await.unwrap();
    // This waits until that edit has released its lock.
    replicas
        .nth(0)
        .update(named(&token, "tokenId", json!({"scopes": {"values": ["email"]}})))
        .await
        .unwrap();

    let reply = authlete.pause("set", 0, BeforeAnswering);
    let set = replicas.nth(1).id("set").spawn("Update", whole_set(&token));
    reply.is_reached().await;
    for meanwhile in [
        named(&token, "accessToken", json!({"addScopes": ["openid"]})),
        named(&token, "accessToken", json!({"scopes": {"values": ["openid"]}})),
        named(&token, "accessToken", json!({"accessTokenExpiresIn": "60s"})),
        named(&other, "accessToken", edit),
    ] {
        replicas.nth(0).update(meanwhile).await.unwrap();
    }
    reply.end();
    set.await.unwrap().unwrap();
    assert_eq!(authlete.requests_of("set").len(), 1);
}

async fn only_its_lists_are_repeated_and_never_a_rotation(store: Store) {
    let authlete = Pausable::start().await;
    let replicas = store.replicas(authlete.setup()).await;
    let token = authlete.new_token().await;
    let (write, edit) = stale_edit(&authlete, replicas.nth(0), &token).await;
    let reply = authlete.pause("set", 0, BeforeAnswering);
    let expiry = json!({"accessTokenExpiresAt": 4_000_000_000_000_i64});
    let request = named(&token, "accessToken", json!({"scopes": {"values": ["openid"]}}));
    let request = with(request, expiry.clone());
    let set = replicas.nth(1).id("set").spawn("Update", rotating(request));
    reply.is_reached().await;
    write.end();
    edit.await.unwrap().unwrap();
    reply.end();

    let rotated = set.await.unwrap().unwrap();
    assert_eq!(warnings(&rotated), [""; 0]);
    let first = json!({"accessToken": token["accessToken"], "scopes": ["openid"]});
    let second = json!({"accessToken": rotated["accessToken"], "scopes": ["openid"]});
    assert_eq!(authlete.requests_of("set"), [rotating(with(first, expiry)), second]);
    let live = replicas.nth(0).call("Get", named(&rotated, "accessToken", json!({}))).await;
    assert_eq!(live.unwrap()["scopes"], json!(["openid"]));
}

/// Sends what `request` makes of a token twice: while an edit outlasts the call, and when Authlete
/// refuses the second write. Returns the two answers.
async fn unable_to_write_again(
    authlete: &Pausable,
    store: Store,
    request: impl Fn(&Value) -> Value,
) -> [Result<Value, Status>; 2] {
    let replicas = store.replicas(authlete.setup()).await;
    let token = authlete.new_token().await;
    let _running = stale_edit(authlete, replicas.nth(0), &token).await;
    let outlasted = replicas.nth(1).deadline(3000).update(request(&token)).await;

    let token = authlete.new_token().await;
    let (write, edit) = stale_edit(authlete, replicas.nth(0), &token).await;
    let reply = authlete.pause("set", 0, BeforeAnswering);
    authlete.answer("set", 1, Step::json(403, json!({"resultCode": "A457101"})));
    let set = replicas.nth(1).id("set").spawn("Update", request(&token));
    reply.is_reached().await;
    write.end();
    edit.await.unwrap().unwrap();
    reply.end();
    [outlasted, set.await.unwrap()]
}

async fn it_does_not_say_ok_if_it_cannot_write_again(store: Store) {
    let [outlasted, refused] =
        unable_to_write_again(&Pausable::start().await, store, whole_set).await;
    let busy = assert_error(outlasted, Code::Aborted, "TOKEN_BUSY");
    assert_has(busy.message(), "may undo it; repeat the call");
    let denied = assert_error(refused, Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED");
    for status in [busy, denied] {
        assert_eq!(error_metadata(&status, "may_be_applied").as_deref(), Some("true"));
    }
}

async fn a_rotation_keeps_its_value_if_it_cannot_write_again(store: Store) {
    let authlete = Pausable::start().await;
    for answer in unable_to_write_again(&authlete, store, |token| rotating(whole_set(token))).await
    {
        let rotated = answer.unwrap();
        assert_eq!(warnings(&rotated), ["LOCK_LOST"]);
        let live =
            authlete.sandbox.post("update", &named(&rotated, "accessToken", json!({}))).await;
        assert_eq!(live.1["action"], "OK");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_it_is_repeated_if_the_store_cannot_tell_and_not_while_the_store_is_down() {
    let authlete = Pausable::start().await;
    let mut redis = Redis::start(&[]).await;
    let setup = authlete.setup().args(["--metrics-listen", "127.0.0.1:0"]);
    let server = setup.store(&redis.url()).start().await;
    let paused = async |id| {
        let reply = authlete.pause(id, 0, BeforeAnswering);
        let set = server.id(id).spawn("Update", whole_set(&authlete.new_token().await));
        reply.is_reached().await;
        (reply, set)
    };
    let finish = async |(reply, set): (Pause, Running)| {
        reply.end();
        assert_eq!(warnings(&set.await.unwrap().unwrap()), [""; 0]);
    };

    let call = paused("across-a-restart").await;
    redis.restart().await;
    server.nth_logged("the store is connected", 1).await;
    finish(call).await;
    finish(paused("after-it").await).await;
    let call = paused("as-it-goes-down").await;
    redis.child.kill().await.unwrap();
    store_down_becomes(&server, 1).await;
    finish(call).await;
    finish(paused("while-it-is-down").await).await;
    let ids = ["across-a-restart", "after-it", "as-it-goes-down", "while-it-is-down"];
    assert_eq!(ids.map(|id| authlete.requests_of(id).len()), [2, 1, 2, 1]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn on_redis_an_edit_whose_server_has_died_does_not_undo_it() {
    let authlete = Pausable::start().await;
    let redis = Redis::start(&[]).await;
    let mut replicas = redis.replicas(authlete.setup()).await;
    let token = authlete.new_token().await;
    let (write, _edit) = stale_edit(&authlete, replicas.nth(0), &token).await;
    replicas.0[0].child.kill().await.unwrap();
    let reply = authlete.pause("set", 0, BeforeAnswering);
    let set = replicas.nth(1).id("set").spawn("Update", whole_set(&token));
    reply.is_reached().await;
    write.end();
    let is_unlocked = async || !redis.keys().await.iter().any(|key| key.ends_with(":exclusives"));
    eventually("the lease's end", async || is_unlocked().await.then_some(())).await;
    assert_eq!(authlete.stored(&token).await["scopes"], json!(["openid", "email", "read_profile"]));

    reply.end();
    set.await.unwrap().unwrap();
    assert_eq!(authlete.stored(&token).await["scopes"], json!(["openid"]));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_store_that_cannot_tell_fails_no_call_that_has_no_time_to_repeat() {
    let authlete = Pausable::start().await;
    let mut redis = Redis::start(&[]).await;
    let server = authlete.setup().store(&redis.url()).start().await;
    let reply = authlete.pause("set", 0, BeforeAnswering);
    let set =
        server.id("set").deadline(6000).spawn("Update", whole_set(&authlete.new_token().await));
    reply.is_reached().await;
    // The reply takes over half of the deadline.
    tokio::join!(redis.restart(), sleep(Duration::from_millis(3500)));
    reply.end();
    assert_eq!(warnings(&set.await.unwrap().unwrap()), [""; 0]);
    assert_eq!(authlete.requests_of("set").len(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_it_does_not_say_ok_if_the_store_fails_while_it_waits_for_an_edit() {
    let authlete = Pausable::start().await;
    let mut redis = Redis::start(&[]).await;
    let replicas = redis.replicas(authlete.setup()).await;
    let token = authlete.new_token().await;
    let _running = stale_edit(&authlete, replicas.nth(0), &token).await;
    let set = replicas.nth(1).spawn("Update", whole_set(&token));
    let queue = redis.keys().await.into_iter().find(|key| key.contains(":writes")).unwrap();
    let queue = queue.replace(":writes", ":queue");
    eventually("a waiter", async || (redis.query::<u8>("ZCARD", &queue).await == 2).then_some(()))
        .await;
    redis.is_asked(20).await;
    redis.child.kill().await.unwrap();
    let busy = assert_error(set.await.unwrap(), Code::Aborted, "TOKEN_BUSY");
    assert_eq!(error_metadata(&busy, "may_be_applied").as_deref(), Some("true"));
}
