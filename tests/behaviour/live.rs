//! The sandbox's assumptions as one scenario, which a real service can judge.

use serde_json::{Value, json};

use crate::support::{process::Sandbox, *};

#[tokio::test]
async fn the_assumptions_hold_on_the_sandbox() {
    let sandbox = Sandbox::start().await;
    for setup in [Setup::v2(&sandbox.url), Setup::v3(&sandbox.url)] {
        let server = setup.start().await;
        let token =
            server.call("Create", with(creation(), json!({"scopes": ["email"]}))).await.unwrap();
        assert_eq!(
            broken_assumptions(&server, token["accessToken"].as_str().unwrap()).await,
            [""; 0]
        );
    }
}

#[tokio::test]
#[ignore = "needs an Authlete account, and destroys the token in AUTHLETE_LIVE_TOKEN"]
async fn the_assumptions_hold_on_a_live_service() {
    let token = std::env::var("AUTHLETE_LIVE_TOKEN")
        .expect("AUTHLETE_LIVE_TOKEN: a disposable token with a scope");
    let mut setup = Setup::default().env("AUTHLETE_GRPC_METHODS", "Update,Delete");
    for (name, value) in std::env::vars() {
        if name.starts_with("AUTHLETE_")
            || name.starts_with("SSL_CERT_")
            || name.to_uppercase().ends_with("_PROXY")
        {
            setup = setup.env(&name, &value);
        }
    }
    assert_eq!(broken_assumptions(&setup.start().await, &token).await, [""; 0]);
}

/// Uses up `token`, and names each assumption that did not hold.
async fn broken_assumptions(server: &Server, token: &str) -> Vec<&'static str> {
    let change = async |fields: Value| {
        server.update(with(json!({"accessToken": token}), fields)).await.unwrap()
    };
    let mut broken = Vec::new();
    let mut expect = |holds: bool, assumption| broken.extend((!holds).then_some(assumption));

    let scopes = change(json!({})).await["scopes"].take();
    expect(scopes.is_array(), "an update with no change returns the scopes (if the token has one)");
    expect(change(json!({"scopes": {}})).await["scopes"].is_null(), "[] clears the scopes");
    change(json!({"properties": {"values": [{"key": "first", "value": "1"}]}})).await;
    let properties = change(json!({"properties": {"values": [{"key": "second", "value": "2"}]}}))
        .await["properties"]
        .take();
    expect(
        properties.as_array().is_some_and(|list| list.len() == 1),
        "properties are replaced, not merged",
    );
    let hidden = json!([{"key": "hidden", "value": "1", "hidden": true}]);
    change(json!({"properties": {"values": hidden}})).await;
    expect(
        change(json!({})).await["properties"] == hidden,
        "an update with no change returns every property, hidden ones too",
    );
    expect(
        change(json!({"properties": {}})).await["properties"].is_null(),
        "[] clears the properties",
    );

    let expiry = async |fields| change(fields).await["accessTokenExpiresAt"].as_i64().unwrap_or(0);
    expect(
        expiry(json!({"accessTokenPersistent": true})).await == 0,
        "a persistent token reports expiry 0",
    );
    expect(
        expiry(json!({"accessTokenPersistent": false})).await == 0,
        "false leaves a token persistent",
    );
    expect(
        expiry(json!({"accessTokenExpiresIn": "600s"})).await > 0,
        "a positive expiry ends persistence",
    );

    change(json!({"forExternalAttachment": true})).await;
    let flag =
        change(json!({"forExternalAttachment": false})).await["forExternalAttachment"].take();
    expect(flag == true, "forExternalAttachment: false leaves the flag");

    let both = server.update(json!({"accessToken": token, "tokenId": "no-such-id"})).await;
    expect(both.is_ok(), "tokenId ranks below the value");

    let id = change(json!({})).await["tokenId"].take();
    let rotated = change(json!({"accessTokenValueUpdated": true})).await["accessToken"].take();
    if !id.is_null() {
        let by_id = server.update(json!({"tokenId": id})).await;
        expect(by_id.is_ok(), "tokenId names a token alone, and a rotation keeps it");
    }
    let old = server.update(json!({"accessToken": token})).await;
    expect(
        old.is_err_and(|status| status.code() == Code::NotFound),
        "a rotation kills the old value",
    );

    server
        .update(json!({"accessToken": rotated, "accessTokenExpiresAt": now_millis() - 60_000}))
        .await
        .unwrap();
    let revived =
        server.update(json!({"accessToken": rotated, "accessTokenExpiresIn": "60s"})).await;
    expect(revived.is_ok(), "an expired token can be updated");

    let delete = async || server.call("Delete", json!({"accessTokenIdentifier": rotated})).await;
    expect(delete().await.is_ok(), "Delete removes a token");
    expect(
        delete().await.is_err_and(|status| status.code() == Code::NotFound),
        "Delete of an unknown token is told apart from other failures",
    );
    broken
}
