//! What the manual predicts gets a warning that raises no alert.

use serde_json::{Value, json};

use crate::support::*;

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
