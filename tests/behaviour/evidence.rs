//! A call claims no more, and no less, than Authlete's reply says.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_success_with_no_evidence_is_not_one() {
    let (_upstream, server) = scripted([Step::json(200, json!({"action": "OK"}))]).await;
    assert_error(server.update(rotation()).await, Code::Unknown, "OUTCOME_UNKNOWN");
    assert_error(server.call("Create", creation()).await, Code::Unknown, "OUTCOME_UNKNOWN");

    let (_upstream, server) = scripted([Step::json(200, json!({"error": "maintenance"}))]).await;
    let token = json!({"accessTokenIdentifier": "t"});
    for (method, request) in [("List", json!({})), ("Delete", token.clone()), ("Revoke", token)] {
        assert_error(server.call(method, request).await, Code::Internal, "AUTHLETE_BAD_RESPONSE");
    }
}

#[tokio::test]
async fn a_rotation_that_returns_what_was_sent_is_not_applied() {
    let (_upstream, server) =
        scripted([Step::json(200, json!({"action": "OK", "accessToken": "old"}))]).await;
    for selector in ["accessToken", "accessTokenHash", "refreshToken"] {
        let result = server.update(json!({selector: "old", "accessTokenValueUpdated": true})).await;
        assert_error(result, Code::Internal, "NOT_APPLIED");
    }
    assert_eq!(server.audit(0).await["new_token"], json!(null));
}
