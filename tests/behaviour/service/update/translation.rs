//! The exact JSON that Update sends to Authlete, and how it reads the reply.

use authlete_grpc::v1::{Property, TokenUpdateRequest, TokenUpdateResponse};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn every_field_reaches_authlete_under_its_own_name() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let request = json!({
        "access_token": "at", "access_token_hash": "ath", "refresh_token": "rt", "refresh_token_hash": "rth",
        "token_id": "id", "access_token_expires_at": "253402300799999", "refresh_token_expires_at": 1900000000000_i64,
        "scopes": {"values": ["a", "b:c"]},
        "properties": {"values": [{"key": "k", "value": "\"値\"\n", "hidden": true}, {"key": "bare"}]},
        "authorization_details": {"elements": [{
            "type": "payment", "locations": ["l"], "actions": ["a"], "data_types": ["d"], "identifier": "i",
            "privileges": ["p"], "other_fields": "{ \"n\": 9007199254740993, \"t\": 3600 }",
        }, {"type": "bare"}]},
        "access_token_expires_at_updated_on_scope_update": true, "refresh_token_expires_at_updated_on_scope_update": true,
        "access_token_persistent": true, "access_token_value_updated": true,
        "certificate_thumbprint": THUMBPRINT, "dpop_key_thumbprint": "A".repeat(43), "for_external_attachment": true,
    });
    server.update(request).await.unwrap();
    let expected = concat!(
        r#"{"accessToken":"at","accessTokenHash":"ath","refreshToken":"rt","refreshTokenHash":"rth","tokenId":"id","#,
        r#""accessTokenExpiresAt":253402300799999,"refreshTokenExpiresAt":1900000000000,"scopes":["a","b:c"],"#,
        r#""properties":[{"key":"k","value":"\"値\"\n","hidden":true},{"key":"bare"}],"#,
        r#""authorizationDetails":{"elements":[{"type":"payment","locations":["l"],"actions":["a"],"dataTypes":["d"],"#,
        r#""identifier":"i","privileges":["p"],"otherFields":"{ \"n\": 9007199254740993, \"t\": 3600 }"},{"type":"bare"}]},"#,
        r#""accessTokenExpiresAtUpdatedOnScopeUpdate":true,"refreshTokenExpiresAtUpdatedOnScopeUpdate":true,"#,
        r#""accessTokenPersistent":true,"accessTokenValueUpdated":true,"#,
        r#""certificateThumbprint":"0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I","#,
        r#""dpopKeyThumbprint":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA","forExternalAttachment":true}"#,
    );
    assert_eq!(upstream.last().body, expected);
}

#[tokio::test]
async fn unset_is_not_sent_and_empty_is_sent_as_empty() {
    let (upstream, server) = scripted([Step::ok()]).await;
    server.update(json!({"accessToken": "", "tokenId": "id"})).await.unwrap();
    assert_eq!(upstream.last().body, r#"{"tokenId":"id"}"#);

    let request = json!({
        "accessToken": "t", "accessTokenExpiresAt": 0, "refreshTokenExpiresAt": -1, "scopes": {"allowEmpty": true}, "properties": {"allowEmpty": true},
        "authorizationDetails": {"allowEmpty": true}, "accessTokenPersistent": false,
    });
    server.update(request).await.unwrap();
    let expected = concat!(
        r#"{"accessToken":"t","accessTokenExpiresAt":0,"refreshTokenExpiresAt":-1,"scopes":[],"properties":[],"#,
        r#""authorizationDetails":{"elements":[]},"accessTokenPersistent":false}"#,
    );
    assert_eq!(upstream.last().body, expected);
}

#[tokio::test]
async fn a_duration_becomes_one_time_for_all_attempts() {
    let (upstream, server) = scripted([Step::status(503), Step::ok()]).await;
    let before = now_millis();
    server.update(json!({"accessToken": "t", "accessTokenExpiresIn": "60s", "refreshTokenExpiresIn": "7200s"})).await.unwrap();
    let seen = upstream.seen();
    assert_eq!(seen[0].body, seen[1].body);
    let body = seen[0].json();
    assert_eq!(body.as_object().unwrap().len(), 3);
    assert_ahead(&body["accessTokenExpiresAt"], 60, before);
    assert_ahead(&body["refreshTokenExpiresAt"], 7200, before);
}

#[tokio::test]
async fn validate_only_sends_nothing() {
    let (upstream, server) = scripted([Step::ok()]).await;
    assert_eq!(
        server.update(with(rotation(), json!({"validateOnly": true}))).await.unwrap(),
        json!({})
    );
    assert_invalid(server.update(json!({"validateOnly": true})).await, &["access_token"]);
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn the_whole_reply_comes_back_with_the_scopes_that_were_dropped() {
    let fields = json!({
        "resultCode": "A135001", "resultMessage": "done", "accessToken": "new", "tokenType": "DPoP",
        "accessTokenExpiresAt": 9007199254740993_i64, "refreshTokenExpiresAt": 2, "scopes": ["a", "z"],
        "properties": [{"key": "k", "value": "v", "hidden": false}], "forExternalAttachment": true, "tokenId": "id",
        "authorizationDetails": {"elements": [{
            "type": "t", "locations": ["l"], "actions": ["a"], "dataTypes": ["d"], "identifier": "i",
            "privileges": ["p"], "otherFields": "{\"n\": 1.0}",
        }]},
    });
    let (_upstream, server) =
        scripted([Step::json(200, with(fields.clone(), json!({"action": "OK"})))]).await;
    let response = server
        .update(json!({"accessToken": "t", "scopes": {"values": ["c", "a", "b", "c", "z"]}}))
        .await
        .unwrap();
    assert_eq!(warnings(&response), ["SCOPES_IGNORED"]);
    assert_eq!(
        response,
        with(fields, json!({"ignoredScopes": ["c", "b"], "warnings": response["warnings"]}))
    );
}

#[tokio::test]
async fn an_odd_reply_never_fails_a_rotation_that_was_carried_out() {
    let nested = format!("{}{}", "[".repeat(5000), "]".repeat(5000));
    let cases: [(Vec<u8>, _); 6] = [
        (r#""scopes":null,"properties":null,"authorizationDetails":null,"tokenType":null,"accessTokenExpiresAt":null"#.into(), json!({})),
        (r#""resultCode":135001,"accessTokenExpiresAt":"17","refreshTokenExpiresAt":1.8e3"#.into(),
         json!({"resultCode": "135001", "accessTokenExpiresAt": 17, "refreshTokenExpiresAt": 1800})),
        (r#""scopes":["a",null],"properties":[null,{"key":"k","value":null,"new":1}],"authorizationDetails":{"elements":null}"#.into(),
         json!({"scopes": ["a"], "properties": [{"key": "k"}], "authorizationDetails": {}})),
        (r#""scopes":"a","properties":{},"tokenId":[],"forExternalAttachment":7,"resultMessage":"\ud800""#.into(), json!({})),
        (format!(r#""brandNew":{nested},"huge":1e999"#).into(), json!({})),
        (b"\"resultMessage\":\"caf\xe9\"".into(), json!({"resultMessage": "caf\u{fffd}"})),
    ];
    let replies = cases.iter().map(|(members, _)| {
        Step::bytes(
            200,
            ["\u{feff}{\"action\":\"OK\",\"accessToken\":\"new\",".as_bytes(), members, b"}"]
                .concat(),
        )
    });
    let (_upstream, server) = scripted(replies).await;
    for (_, expected) in cases {
        assert_eq!(
            server.update(rotation()).await.unwrap(),
            with(expected, json!({"accessToken": "new"}))
        );
    }
}

#[test]
fn debug_output_of_the_generated_types_shows_no_secret() {
    let request = TokenUpdateRequest { access_token: Some("MARKER".into()), ..Default::default() };
    let response = TokenUpdateResponse { access_token: "MARKER".into(), ..Default::default() };
    let property = Property { value: Some("MARKER".into()), ..Default::default() };
    assert_eq!(
        format!("{request:?} {response:?} {property:?}"),
        "TokenUpdateRequest { .. } TokenUpdateResponse { .. } Property { .. }"
    );
}
