//! Create.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn every_field_is_sent_and_client_ids_keep_all_their_bits() {
    let (upstream, server) = scripted([Step::ok()]).await;
    server
        .call("Create", with(creation(), json!({"clientId": "9223372036854775807"})))
        .await
        .unwrap();
    assert_eq!(upstream.last().line, "POST /api/1000/auth/token/create");
    assert_eq!(
        upstream.last().body,
        r#"{"grantType":"CLIENT_CREDENTIALS","clientId":9223372036854775807}"#
    );

    let fields = json!({
        "clientId": 1, "subject": "bob", "scopes": ["s"], "accessTokenDuration": 0, "refreshTokenDuration": 60,
        "properties": [{"key": "k", "value": "", "hidden": false}], "clientIdAliasUsed": false, "accessToken": "a",
        "refreshToken": "r", "accessTokenPersistent": true, "certificateThumbprint": THUMBPRINT,
        "dpopKeyThumbprint": "A".repeat(43), "authorizationDetails": {"elements": [{"type": "t"}]},
        "resources": ["urn:r"], "forExternalAttachment": false, "jwtAtClaims": "{ \"n\": 1.0 }", "acr": "strong",
        "authTime": 5, "clientEntityIdUsed": true, "clientIdentifier": "shop", "sessionId": "sid", "metadataDocumentUsed": true,
    });
    server
        .call("Create", with(fields.clone(), json!({"grantType": "GRANT_TYPE_DEVICE_CODE"})))
        .await
        .unwrap();
    assert_eq!(upstream.last().json(), with(fields, json!({"grantType": "DEVICE_CODE"})));
}

#[tokio::test]
async fn the_whole_reply_comes_back() {
    let fields = json!({
        "resultCode": "A109001", "resultMessage": "m", "accessToken": "a", "tokenType": "Bearer", "expiresAt": 1,
        "expiresIn": 2, "refreshToken": "r", "clientId": 9007199254740993_i64, "subject": "bob", "scopes": ["s"],
        "properties": [{"key": "k"}], "jwtAccessToken": "j", "authorizationDetails": {"elements": [{"type": "t"}]},
        "forExternalAttachment": true, "tokenId": "id", "refreshTokenScopes": ["t"], "clientIdentifier": "shop", "sessionId": "sid",
    });
    let reply = with(fields.clone(), json!({"action": "OK", "grantType": "JWT_BEARER"}));
    let (_upstream, server) = scripted([Step::json(200, reply)]).await;
    assert_eq!(
        server.call("Create", creation()).await.unwrap(),
        with(fields, json!({"grantType": "GRANT_TYPE_JWT_BEARER"}))
    );
}

#[tokio::test]
async fn mistakes_are_refused_before_anything_is_sent() {
    let (upstream, server) = scripted([Step::ok()]).await;
    assert_invalid(server.call("Create", json!({})).await, &["grant_type", "client_id"]);
    let cases = [
        (json!({"grantType": "GRANT_TYPE_REFRESH_TOKEN"}), "grant_type"),
        (json!({"grantType": 99}), "grant_type"),
        (json!({"grantType": "GRANT_TYPE_PASSWORD"}), "subject"),
        (json!({"subject": "é"}), "subject"),
        (json!({"subject": "s".repeat(101)}), "subject"),
        (json!({"subject": " "}), "subject"),
        (json!({"clientIdentifier": ""}), "client_identifier"),
        (json!({"accessToken": ""}), "access_token"),
        (json!({"refreshToken": ""}), "refresh_token"),
        (json!({"dpopKeyThumbprint": "x"}), "dpop_key_thumbprint"),
        (json!({"accessTokenDuration": -1}), "access_token_duration"),
        (json!({"refreshTokenDuration": now_millis()}), "refresh_token_duration"),
        (json!({"scopes": ["a b"]}), "scopes[0]"),
        (json!({"properties": [{"key": "scope"}]}), "properties[0].key"),
        (
            json!({"authorizationDetails": {"elements": [{}]}}),
            "authorization_details.elements[0].type",
        ),
        (json!({"certificateThumbprint": "x"}), "certificate_thumbprint"),
        (json!({"jwtAtClaims": "null"}), "jwt_at_claims"),
    ];
    for (fields, field) in cases {
        assert_invalid(server.call("Create", with(creation(), fields)).await, &[field]);
    }
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn the_sandbox_makes_a_token_or_says_why_not() {
    let server = Setup::sandbox().start().await;
    let before = now_millis();
    let token = server
        .call("Create", with(creation(), json!({"accessTokenDuration": 60, "scopes": ["email"]})))
        .await
        .unwrap();
    assert_ahead(&token["expiresAt"], 60, before);
    assert_eq!(json!([token["expiresIn"], token["refreshToken"]]), json!([60, null]));
    assert_eq!(
        server.update(json!({"tokenId": token["tokenId"]})).await.unwrap()["scopes"],
        json!(["email"])
    );
    server
        .call("Create", with(creation(), json!({"grantType": "GRANT_TYPE_JWT_BEARER"})))
        .await
        .unwrap();
    for fields in [
        json!({"scopes": ["admin"]}),
        json!({"clientId": 1}),
        json!({"refreshToken": "chosen"}),
        json!({"accessToken": "sandbox-token"}),
    ] {
        assert_error(
            server.call("Create", with(creation(), fields)).await,
            Code::InvalidArgument,
            "AUTHLETE_BAD_REQUEST",
        );
    }
}

#[tokio::test]
async fn only_two_grants_need_no_subject_and_a_subject_may_have_100_characters() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for (grant, needs_subject) in [
        ("AUTHORIZATION_CODE", true),
        ("IMPLICIT", true),
        ("PASSWORD", true),
        ("CLIENT_CREDENTIALS", false),
        ("CIBA", true),
        ("DEVICE_CODE", true),
        ("TOKEN_EXCHANGE", true),
        ("JWT_BEARER", false),
        ("PRE_AUTHORIZED_CODE", true),
    ] {
        let request =
            json!({"grantType": format!("GRANT_TYPE_{grant}"), "clientIdentifier": "shop"});
        let result = server.call("Create", request.clone()).await;
        if needs_subject {
            assert_invalid(result, &["subject"]);
        } else {
            result.unwrap();
        }
        server.call("Create", with(request, json!({"subject": "s".repeat(100)}))).await.unwrap();
        assert_eq!(upstream.last().json()["grantType"], grant);
    }
}

#[tokio::test]
async fn auth_time_is_refused_in_milliseconds_and_sent_in_seconds() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let signed_in = |time: i64| with(creation(), json!({"authTime": time}));
    for time in [now_millis(), 100_000_000_000] {
        let message = assert_invalid(server.call("Create", signed_in(time)).await, &["auth_time"]);
        assert_has(&message, "send seconds");
    }
    assert_eq!(upstream.count(), 0);
    for time in [now_millis() / 1000, 99_999_999_999] {
        server.call("Create", signed_in(time)).await.unwrap();
        assert_eq!(upstream.last().json()["authTime"], time);
    }
}
