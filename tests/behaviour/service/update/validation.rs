//! What Update refuses before anything is sent, and what it sends with a warning.

use serde_json::json;
use tonic_types::StatusExt;

use crate::support::{client::encode, *};

#[tokio::test]
async fn each_mistake_is_refused_with_its_field_and_fix() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let element =
        |element| json!({"authorizationDetails": {"elements": [{"type": "fine"}, element]}});
    let other_fields = "authorization_details.elements[1].other_fields";
    let cases = [
        (json!({"accessToken": ""}), "access_token", "no token is named"),
        (json!({"accessTokenExpiresAt": 1_000_000_000}), "access_token_expires_at", "milliseconds"),
        (
            json!({"accessTokenExpiresAt": 2_592_000_000_i64}),
            "access_token_expires_at",
            "2052-02-20T00:00:00Z",
        ),
        (
            json!({"refreshTokenExpiresAt": 2_592_000_000_i64}),
            "refresh_token_expires_at",
            "set refresh_token_expires_in",
        ),
        (
            json!({"refreshTokenExpiresAt": 99_999_999_999_i64}),
            "refresh_token_expires_at",
            "looks like seconds",
        ),
        (
            json!({"accessTokenExpiresAt": 253_402_300_800_000_i64}),
            "access_token_expires_at",
            "year 9999",
        ),
        (json!({"refreshTokenExpiresAt": i64::MAX}), "refresh_token_expires_at", "nanoseconds"),
        (
            json!({"accessTokenExpiresAt": 0, "accessTokenExpiresIn": "1s"}),
            "access_token_expires_in",
            "only one",
        ),
        (
            json!({"refreshTokenExpiresAt": 1, "refreshTokenExpiresIn": "1s"}),
            "refresh_token_expires_in",
            "only one",
        ),
        (json!({"accessTokenExpiresIn": "0s"}), "access_token_expires_in", "positive"),
        (json!({"accessTokenExpiresIn": "-0.5s"}), "access_token_expires_in", "positive"),
        (
            json!({"refreshTokenExpiresIn": "315576000000s"}),
            "refresh_token_expires_in",
            "year 9999",
        ),
        (json!({"scopes": {"values": ["a", ""]}}), "scopes.values[1]", "is empty"),
        (json!({"scopes": {"values": ["read write"]}}), "scopes.values[0]", "its own value"),
        (json!({"scopes": {"values": ["a\u{3000}b"]}}), "scopes.values[0]", "white space"),
        (json!({"scopes": {"values": ["a\u{7f}"]}}), "scopes.values[0]", "control"),
        (
            json!({"properties": {"values": [{"value": "v"}]}}),
            "properties.values[0].key",
            "is empty",
        ),
        (
            json!({"properties": {"values": [{"key": "id_token"}]}}),
            "properties.values[0].key",
            "reserved",
        ),
        (json!({"certificateThumbprint": "ab".repeat(32)}), "certificate_thumbprint", "is hex"),
        (
            json!({"certificateThumbprint": (["AB"; 32].join(":"))}),
            "certificate_thumbprint",
            "is hex",
        ),
        (
            json!({"dpopKeyThumbprint": format!("{THUMBPRINT}=")}),
            "dpop_key_thumbprint",
            "is padded base64",
        ),
        (
            json!({"dpopKeyThumbprint": THUMBPRINT.replace('-', "+")}),
            "dpop_key_thumbprint",
            "+ or /",
        ),
        (json!({"dpopKeyThumbprint": "Z".repeat(42)}), "dpop_key_thumbprint", "43 base64url"),
        (json!({"dpopKeyThumbprint": "Z".repeat(44)}), "dpop_key_thumbprint", "43 base64url"),
        (json!({"accessTokenExpiresIn": "-1s"}), "access_token_expires_in", "positive"),
        (json!({"dpopKeyThumbprint": ""}), "dpop_key_thumbprint", "43 base64url"),
        (element(json!({"actions": ["a"]})), "authorization_details.elements[1].type", "required"),
        (element(json!({"type": "t", "otherFields": "[1]"})), other_fields, "JSON object"),
        (element(json!({"type": "t", "otherFields": "{} x"})), other_fields, "JSON object"),
        (element(json!({"type": "t", "otherFields": ""})), other_fields, "JSON object"),
    ];
    for (fields, field, fix) in cases {
        assert_has(&assert_invalid(server.update(with(update(), fields)).await, &[field]), fix);
    }
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn expiries_beside_the_refused_ranges_pass() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for at in [i64::MIN, 100_000_000_000, 253_402_300_799_999] {
        server.update(json!({"accessToken": "t", "accessTokenExpiresAt": at})).await.unwrap();
        assert_eq!(upstream.last().json()["accessTokenExpiresAt"], at);
    }
}

#[tokio::test]
async fn all_violations_come_together() {
    let (_upstream, server) = scripted([Step::ok()]).await;
    let request = json!({"accessTokenExpiresAt": 1_800_000_000, "scopes": {"values": [""]}, "dpopKeyThumbprint": "x"});
    let fields =
        ["access_token", "access_token_expires_at", "scopes.values[0]", "dpop_key_thumbprint"];
    let message = assert_invalid(server.update(request).await, &fields);
    fields.iter().for_each(|field| assert_has(&message, field));
}

#[tokio::test]
async fn a_flood_of_violations_still_fits_a_status() {
    let (_upstream, server) = scripted([Step::ok()]).await;
    let request = json!({"accessToken": "t", "scopes": {"values": vec!["読 書"; 9000]}});
    let answer = server.send("Update", encode("Update", request)).await.unwrap();
    assert!(
        answer
            .metadata
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum::<usize>()
            < 4096
    );
    let status = assert_error(answer.decode("Update"), Code::InvalidArgument, "INVALID_REQUEST");
    assert!(status.get_details_bad_request().unwrap().field_violations.len() >= 10);
    assert_has(status.message(), "and 8993 more");
}

#[tokio::test]
async fn a_mistake_is_sent_as_it_is_and_pointed_out() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let cases = [
        (json!({}), "NO_CHANGE", r#""scopes": {"allowEmpty": true}"#),
        (
            json!({"accessTokenExpiresAt": 0, "accessTokenValueUpdated": false}),
            "NO_CHANGE",
            "no change",
        ),
        (json!({"accessTokenExpiresAtUpdatedOnScopeUpdate": true}), "NO_CHANGE", "no change"),
        (
            json!({"accessTokenExpiresAt": 100_000_000_000_i64, "accessTokenPersistent": true}),
            "EXPIRY_IGNORED",
            "access_token_expires_at has no effect",
        ),
        (
            json!({"accessTokenExpiresAt": 100_000_000_000_i64}),
            "EXPIRY_IN_THE_PAST",
            "access_token_expires_in",
        ),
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
async fn a_positive_expiry_is_never_sent_as_one_that_rounds_to_never() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let cases = [(1, 1000), (0, 0), (-1, -1)];
    for (index, (asked, sent)) in cases.into_iter().enumerate() {
        let times = |at| json!({"accessToken": "t", "accessTokenExpiresAt": at, "refreshTokenExpiresAt": at});
        server.update(times(asked)).await.unwrap();
        assert_eq!(upstream.last().json(), times(sent));
        let logged = server.audit(index).await["access_token_expires_at"].as_i64();
        assert_eq!(logged, (sent > 0).then_some(sent));
    }

    let server = Setup::sandbox().start().await;
    let token = server.update(by_id(json!({"accessTokenExpiresAt": 1}))).await.unwrap();
    assert_eq!(warnings(&token), ["EXPIRY_IN_THE_PAST"]);
    let expired = server.call("List", json!({"tokenStatus": "TOKEN_STATUS_INVALID"})).await;
    assert_eq!(expired.unwrap()["totalCount"], 1);
}

#[tokio::test]
async fn every_reserved_property_key_is_refused() {
    let (_upstream, server) = scripted([Step::ok()]).await;
    let setting = |key: &str| by_id(json!({"properties": {"values": [{"key": key}]}}));
    for key in [
        "access_token",
        "token_type",
        "expires_in",
        "refresh_token",
        "scope",
        "error",
        "error_description",
        "error_uri",
        "id_token",
    ] {
        assert_invalid(server.update(setting(key)).await, &["properties.values[0].key"]);
        server.update(setting(&format!("{key}s"))).await.unwrap();
    }
}
