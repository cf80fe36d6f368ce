//! Where each warning about a field starts and stops.

use serde_json::json;

use crate::support::*;

const LATER: i64 = 4_000_000_000_000;

#[tokio::test]
async fn an_expiry_may_differ_by_under_a_second_and_never_be_0() {
    let cases = [
        (LATER + 999, LATER, vec![]),
        (LATER + 1, LATER + 1000, vec![]),
        (LATER, LATER + 1000, vec!["NOT_APPLIED"]),
        (LATER, LATER - 1000, vec!["NOT_APPLIED"]),
        (1, 1000, vec!["EXPIRY_IN_THE_PAST"]),
        (1, 0, vec!["EXPIRY_IN_THE_PAST", "NOT_APPLIED"]),
    ];
    for field in ["accessTokenExpiresAt", "refreshTokenExpiresAt"] {
        let replies = cases
            .iter()
            .map(|(_, shown, _)| Step::json(200, json!({"action": "OK", field: shown})));
        let (_upstream, server) = scripted(replies).await;
        for (asked, shown, expected) in &cases {
            let token =
                server.update(json!({"refreshTokenHash": "h", field: asked})).await.unwrap();
            assert_eq!(&warnings(&token), expected, "{field} {asked} {shown}");
        }
    }
}

#[tokio::test]
async fn each_warning_comes_only_in_its_own_case() {
    let cases = [
        (json!({"scopes": {"values": ["a"]}}), json!({}), vec!["SCOPES_IGNORED"]),
        (json!({"scopes": {"allowEmpty": true}}), json!({}), vec![]),
        (
            json!({"properties": {"allowEmpty": true}}),
            json!({"properties": "k"}),
            vec!["NOT_APPLIED"],
        ),
        (
            json!({"properties": {"values": [{"key": "k", "value": "v", "hidden": true}]}}),
            json!({"properties": [{"key": "k"}]}),
            vec![],
        ),
        (
            json!({"accessTokenPersistent": true, "accessTokenExpiresAt": LATER}),
            json!({"accessTokenExpiresAt": 0}),
            vec!["EXPIRY_IGNORED"],
        ),
        (json!({"accessTokenPersistent": true, "accessTokenExpiresAt": 0}), json!({}), vec![]),
        (
            json!({"accessTokenPersistent": true, "refreshTokenExpiresAt": 1}),
            json!({}),
            vec!["EXPIRY_IN_THE_PAST"],
        ),
        (json!({"accessTokenExpiresAt": now_millis() + 600_000}), json!({}), vec![]),
        (
            json!({"accessTokenExpiresAt": LATER, "refreshTokenExpiresAt": 0}),
            json!({"refreshTokenExpiresAt": 0}),
            vec![],
        ),
        // Authlete goes by the access token here, so it may have found one with no refresh token.
        (
            json!({"refreshToken": "r", "refreshTokenExpiresAt": LATER}),
            json!({"refreshTokenExpiresAt": 0}),
            vec!["NO_EFFECT"],
        ),
    ];
    let replies = cases
        .iter()
        .map(|(_, reply, _)| Step::json(200, with(json!({"action": "OK"}), reply.clone())));
    let (_upstream, server) = scripted(replies).await;
    for (fields, _, expected) in cases {
        let token = server.update(with(json!({"accessToken": "t"}), fields.clone())).await.unwrap();
        assert_eq!(warnings(&token), expected, "{fields}");
    }
}
