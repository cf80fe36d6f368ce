//! What the manual predicts gets a warning that raises no alert.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::{process::Sandbox, *};

/// Creates a token with the `extra` fields, and returns a request that names it.
async fn new_token(server: &Server, extra: Value) -> Value {
    let token = server.call("Create", with(creation(), extra)).await.unwrap();
    json!({"accessToken": token["accessToken"]})
}

#[tokio::test]
async fn a_field_that_cannot_act_on_the_token_has_no_effect() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    // The columns are how the token is created, the update, and two parts of the message.
    let cases = [
        (json!({}), json!({"refreshTokenExpiresIn": "60s"}), "`refresh_token_expires_in`", "leave"),
        (
            json!({}),
            json!({"refreshTokenExpiresAt": 4_000_000_000_000_i64, "addScopes": ["email"]}),
            "`refresh_token_expires_at`",
            "no refresh token",
        ),
        (
            json!({"accessTokenPersistent": true}),
            json!({"accessTokenPersistent": false}),
            "`access_token_persistent`",
            "access_token_expires_in",
        ),
        (
            json!({"forExternalAttachment": true}),
            json!({"forExternalAttachment": false}),
            "`for_external_attachment`",
            "replace the token",
        ),
    ];
    for (index, (created, fields, field, advice)) in cases.into_iter().enumerate() {
        let token = server.update(with(new_token(&server, created).await, fields)).await.unwrap();
        assert_eq!(warnings(&token), ["NO_EFFECT"], "{field}");
        assert_has(first_warning(&token), field);
        assert_has(first_warning(&token), advice);
        assert_eq!(server.audit(index * 2 + 1).await["warnings"], "NO_EFFECT");
    }
    let counted = server.metric(r#"warnings_total{method="Update",reason="NO_EFFECT"}"#).await;
    assert_eq!(counted, Some(4.0));
}

#[tokio::test]
async fn a_token_id_that_the_reply_contradicts_has_no_effect() {
    let server = Setup::sandbox().start().await;
    let other = server.call("Create", creation()).await.unwrap()["tokenId"].take();
    let changes = [
        json!({"scopes": {"values": ["email"]}}),
        json!({"accessTokenExpiresIn": "60s"}),
        json!({"addScopes": ["openid"]}),
        json!({"addScopes": ["email"]}),
    ];
    for change in changes {
        for (id, expected) in [(&other, &["NO_EFFECT"][..]), (&json!("sandbox-token-id"), &[])] {
            let names = json!({"accessToken": "sandbox-token", "tokenId": id});
            let token = server.update(with(names, change.clone())).await.unwrap();
            assert_eq!(
                (warnings(&token), &token["tokenId"]),
                (expected.into(), &json!("sandbox-token-id"))
            );
            assert!(expected.is_empty() || first_warning(&token).starts_with("`token_id`"));
        }
    }
    // A reply with no id contradicts nothing.
    let (_upstream, server) = scripted([Step::ok()]).await;
    let token = server.update(with(rotation(), json!({"tokenId": "id"}))).await.unwrap();
    assert_eq!(warnings(&token), [""; 0]);
}

/// One random form of each of a few members of a request.
fn some_of(groups: &Value, random: &mut Rng) -> Value {
    groups.as_array().unwrap().iter().fold(json!({}), |request, forms| match random.u8(..3) {
        0 => with(request, random.choice(forms.as_array().unwrap()).unwrap().clone()),
        _ => request,
    })
}

#[tokio::test]
async fn no_valid_update_of_any_token_raises_an_alert_on_the_sandbox() {
    let hidden = json!([{"key": "a", "value": "1", "hidden": true}, {"key": "b"}]);
    let twice = json!([{"key": "a", "value": "1"}, {"key": "a", "value": "", "hidden": false}]);
    let details =
        |elements| json!({"authorizationDetails": {"elements": elements, "allowEmpty": true}});
    let kinds = json!([
        [{"grantType": "GRANT_TYPE_PASSWORD", "subject": "bob"}, {"grantType": "GRANT_TYPE_IMPLICIT", "subject": "bob"}],
        [{"accessTokenPersistent": true}],
        [{"forExternalAttachment": true}],
        [{"dpopKeyThumbprint": THUMBPRINT}],
        [{"scopes": ["email"]}, {"scopes": ["email", "read_profile"]}],
        [{"properties": hidden}, {"properties": twice}],
        [details(json!([{"type": "old"}]))],
    ]);
    let changes = json!([
        [
            {"accessTokenExpiresAt": 1}, {"accessTokenExpiresAt": -1}, {"accessTokenExpiresIn": "1s"},
            {"accessTokenExpiresAt": 253_402_300_799_999_i64}, {"accessTokenExpiresIn": "60s"},
        ],
        [{"refreshTokenExpiresAt": 1}, {"refreshTokenExpiresAt": 0}, {"refreshTokenExpiresIn": "60s"}],
        [{"accessTokenPersistent": true}, {"accessTokenPersistent": false}],
        [{"accessTokenExpiresAtUpdatedOnScopeUpdate": true}, {"refreshTokenExpiresAtUpdatedOnScopeUpdate": true}],
        [
            {"scopes": {"allowEmpty": true}}, {"scopes": {"values": ["stay_signed_in", "unknown", "email", "email"]}},
            {"addScopes": ["unknown"]}, {"addScopes": ["write_profile"], "removeScopes": ["email"]},
        ],
        [
            {"properties": {"allowEmpty": true}}, {"properties": {"values": twice}}, {"setProperties": hidden},
            {"setProperties": [{"key": "a"}], "removeProperties": ["b"]}, {"removeProperties": ["a"]},
        ],
        [
            details(json!([])),
            details(json!([{"type": "a", "actions": ["r", "r"], "identifier": ""}, {"type": "a"}])),
            details(json!([{"type": "a", "otherFields": r#"{"type":"a","n":1e999}"#}])),
            details(json!([{"type": "a", "locations": ["l"], "otherFields": r#"{"type":"a","locations":["l"]}"#}])),
        ],
        [{"forExternalAttachment": true}, {"forExternalAttachment": false}],
        [{"dpopKeyThumbprint": THUMBPRINT}, {"certificateThumbprint": THUMBPRINT}],
        [{"accessTokenValueUpdated": true}, {"accessTokenValueUpdated": false}],
    ]);

    let sandbox = Sandbox::start().await;
    let mut random = Rng::with_seed(16_180_339);
    let mut seen = BTreeSet::new();
    for setup in [Setup::v2(&sandbox.url), Setup::v3(&sandbox.url)] {
        let server = setup.start().await;
        for _ in 0..100 {
            let mut name = new_token(&server, some_of(&kinds, &mut random)).await;
            for _ in 0..4 {
                let request = with(name, some_of(&changes, &mut random));
                let token = server.update(request.clone()).await.unwrap();
                for reason in warnings(&token) {
                    let alerts = ["NOT_APPLIED", "LOCK_LOST", "EDITS_UNSAFE"].contains(&reason);
                    assert!(!alerts, "{request} {token}");
                    seen.insert(reason.to_owned());
                }
                name = json!({"accessToken": token["accessToken"]});
            }
        }
    }
    assert_eq!(seen.len(), 6, "every other warning but that of doubt should occur: {seen:?}");
}
