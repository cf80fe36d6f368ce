//! A server's first edit of a token, which learns the token's id from its own read.

use serde_json::json;

use crate::support::{
    paused::{Moment::*, Pausable},
    redis::Redis,
    store::{Store, on_both_stores},
    *,
};

on_both_stores!(it_reads_again_only_if_another_call_has_written_since_its_read);

async fn it_reads_again_only_if_another_call_has_written_since_its_read(store: Store) {
    let authlete = Pausable::start().await;
    let replicas = store.replicas(authlete.setup()).await;
    // The columns are another call, how many reads the edit then makes, and the scopes that it keeps.
    let cases = [
        (json!({"removeScopes": ["email"]}), 2, &["openid"][..]),
        (json!({"scopes": {"values": ["openid"]}}), 2, &["openid"]),
        (json!({"addScopes": ["email"]}), 1, &["openid", "email"]),
        (json!({"accessTokenExpiresIn": "60s"}), 1, &["openid", "email"]),
    ];
    for (row, (meanwhile, reads, kept)) in cases.into_iter().enumerate() {
        let token = authlete.new_token().await;
        let id = row.to_string();
        let name = json!({"accessToken": token["accessToken"]});
        let read = authlete.pause(&id, 0, BeforeAnswering);
        let edit = with(name.clone(), json!({"addScopes": ["read_profile"]}));
        let edit = replicas.nth(0).id(&id).spawn("Update", edit);
        read.is_reached().await;
        replicas
            .nth(1)
            .update(with(json!({"refreshToken": token["refreshToken"]}), meanwhile))
            .await
            .unwrap();
        if let Store::Redis(redis) = &store {
            let queues =
                async || redis.keys().await.iter().filter(|key| key.ends_with(":queue")).count();
            eventually("the other call's unlock", async || (queues().await == 1).then_some(()))
                .await;
        }
        read.end();
        edit.await.unwrap().unwrap();

        let mut expected = vec![name.clone(); reads];
        expected.push(with(name, json!({"scopes": ([kept, &["read_profile"]].concat())})));
        assert_eq!(authlete.requests_of(&id), expected);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_it_reads_again_if_the_store_cannot_tell() {
    let authlete = Pausable::start().await;
    let redis = Redis::start(&[]).await;
    let server = authlete.setup().store(&redis.url()).start().await;
    let token = authlete.new_token().await;
    let read = authlete.pause("edit", 0, BeforeAnswering);
    let edit = json!({"accessToken": token["accessToken"], "addScopes": ["read_profile"]});
    let edit = server.id("edit").spawn("Update", edit);
    read.is_reached().await;
    // A new connection could lead to a new primary.
    redis.query::<()>("CLIENT", ("KILL", "TYPE", "normal")).await;
    server.nth_logged("the store is connected", 1).await;
    read.end();
    let _ = edit.await.unwrap();
    assert_eq!(
        authlete.requests_of("edit")[..2],
        vec![json!({"accessToken": token["accessToken"]}); 2]
    );
}
