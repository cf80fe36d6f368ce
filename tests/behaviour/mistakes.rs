//! Requests that are accepted, but are likely not what their caller meant.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_mistake_is_sent_as_it_is_and_pointed_out() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let cases = [
        (json!({}), "NO_CHANGE", r#""scopes": {}"#),
        (
            json!({"accessTokenExpiresAt": 0, "accessTokenValueUpdated": false}),
            "NO_CHANGE",
            "no change",
        ),
        (json!({"accessTokenExpiresAtUpdatedOnScopeUpdate": true}), "NO_CHANGE", "no change"),
        (
            json!({"accessTokenExpiresAt": 3600, "accessTokenPersistent": true}),
            "EXPIRY_IGNORED",
            "access_token_expires_at has no effect",
        ),
        (json!({"accessTokenExpiresAt": 3600}), "EXPIRY_IN_THE_PAST", "access_token_expires_in"),
        (
            json!({"refreshTokenExpiresAt": now_millis() - 1}),
            "EXPIRY_IN_THE_PAST",
            "refresh_token_expires_in",
        ),
    ];
    for (index, (fields, reason, fix)) in cases.into_iter().enumerate() {
        let request = with(json!({"accessToken": "t"}), fields);
        let response = server.update(request.clone()).await.unwrap();
        assert_eq!(warnings(&response), [reason]);
        assert_has(response["warnings"][0]["message"].as_str().unwrap(), fix);
        assert_eq!(upstream.last().json(), request);
        assert_eq!(server.audit(index).await["warnings"], reason);
    }
    let trial = server.update(json!({"accessToken": "t", "validateOnly": true})).await.unwrap();
    assert_eq!(warnings(&trial), ["NO_CHANGE"]);
    let both = json!({"accessToken": "t", "validateOnly": true, "accessTokenPersistent": true, "accessTokenExpiresIn": "60s"});
    assert_eq!(warnings(&server.update(both).await.unwrap()), ["EXPIRY_IGNORED"]);
}

#[tokio::test]
async fn what_a_whole_set_left_out_and_the_token_still_has_is_pointed_out() {
    let token = json!({"action": "OK", "scopes": ["admin", "email"], "properties": [{"key": "k"}]});
    let (_upstream, server) = scripted([Step::json(200, token)]).await;
    let cases: [(_, &[_]); 4] = [
        (json!({"scopes": {}}), &["NOT_APPLIED"]),
        (json!({"properties": {"values": [{"key": "other"}]}}), &["NOT_APPLIED"]),
        (json!({"scopes": {"values": ["email", "dropped", "admin"]}}), &["SCOPES_IGNORED"]),
        (json!({"accessTokenExpiresIn": "60s"}), &[]),
    ];
    for (fields, expected) in cases {
        let response = server.update(with(json!({"accessToken": "t"}), fields)).await.unwrap();
        assert_eq!(warnings(&response), expected);
    }
}

#[tokio::test]
async fn a_token_that_is_not_found_has_a_hint_if_it_looks_mis_pasted() {
    let server = Setup::sandbox().start().await;
    let cases = [
        ("Update", json!({"accessToken": "Bearer sandbox-token"}), "prefix"),
        ("Update", json!({"refreshToken": "sandbox-refresh-token\n"}), "line end"),
        ("Revoke", json!({"accessTokenIdentifier": "'sandbox-token'"}), "quotes"),
        ("Delete", json!({"accessTokenIdentifier": "eyJhbGci.eyJqdGki.c2ln"}), "`jti`"),
    ];
    for (method, request, hint) in cases {
        let status =
            assert_error(server.call(method, request).await, Code::NotFound, "TOKEN_NOT_FOUND");
        assert_has(status.message(), hint);
        assert!(!status.message().contains("sandbox-") && !status.message().contains("eyJ"));
    }
    let plain = server.update(json!({"accessToken": "gone"})).await.unwrap_err();
    assert!(!plain.message().contains("check the identifier"));
}

#[tokio::test]
async fn a_removal_that_removed_nothing_is_named_with_its_near_miss_and_no_secret() {
    let properties = json!([{"key": "Plan", "value": "MARKER"}]);
    let token = json!({"action": "OK", "scopes": ["admin", "email"], "properties": properties});
    let (_upstream, server) = scripted([Step::json(200, token)]).await;
    let many: Vec<_> = (0..500)
        .map(|index| format!("{}{index}", "読".repeat(99)))
        .chain(["ADMIN".into()])
        .collect();
    let cases = [
        (
            json!({"removeScopes": ["Admin"]}),
            "remove_scopes[0]: the token did not have `Admin`, but had `admin`",
        ),
        (json!({"removeScopes": ["admin,email"]}), "`admin,email`, but had `admin` and `email`"),
        (
            json!({"removeScopes": ["billing_account_read_write"], "accessTokenExpiresIn": "60s"}),
            "have `billing_account_read_write`",
        ),
        (
            json!({"removeScopes": many}),
            "remove_scopes[500]: the token did not have `ADMIN`, but had `admin`; ",
        ),
        (json!({"removeProperties": ["plan\n"]}), "`plan\\n`, but had `Plan`"),
        (json!({"removeProperties": ["Plan=MARKER"]}), "have [redacted]"),
        (json!({"removeScopes": ["the-MARKER-token"]}), "have [redacted]"),
        (json!({"removeScopes": [THUMBPRINT]}), "have [redacted]"),
    ];
    for (index, (fields, said)) in cases.into_iter().enumerate() {
        let request = with(json!({"accessToken": "the-MARKER-token"}), fields);
        let response = server.update(request).await.unwrap();
        assert_eq!(warnings(&response), ["NOT_PRESENT"]);
        let message = response["warnings"][0]["message"].as_str().unwrap();
        assert_has(message, said);
        assert!(message.len() < 800 && !message.contains("MARKER"), "{message}");
        assert_eq!(server.audit(index).await["warnings"], "NOT_PRESENT");
    }
}
