//! Revoke.

use serde_json::{Value, json};

use crate::support::*;

fn count(count: u32) -> Step {
    Step::json(200, json!({"resultCode": "A312001", "count": count}))
}

fn unknown() -> Step {
    Step::json(404, json!({"resultCode": "A313301"}))
}

fn one() -> Value {
    json!({"accessTokenIdentifier": "t"})
}

fn owner() -> Value {
    json!({"owner": {"subject": "bob"}})
}

#[tokio::test]
async fn each_target_is_sent_alone() {
    let (upstream, server) = scripted([count(1), count(1), count(0)]).await;
    let cases = [
        (one(), r#"{"accessTokenIdentifier":"t"}"#, json!({"count": 1})),
        (
            json!({"refreshTokenIdentifier": "r"}),
            r#"{"refreshTokenIdentifier":"r"}"#,
            json!({"count": 1}),
        ),
        (owner(), r#"{"subject":"bob"}"#, json!({})),
        (
            json!({"owner": {"clientIdentifier": "c", "subject": "s"}}),
            r#"{"clientIdentifier":"c","subject":"s"}"#,
            json!({}),
        ),
    ];
    for (request, body, response) in cases {
        assert_eq!(server.call("Revoke", request).await.unwrap(), response);
        assert_eq!(
            (upstream.last().line.as_str(), upstream.last().body.as_str()),
            ("POST /api/1000/auth/token/revoke", body)
        );
    }
    assert_eq!(upstream.count(), 4);
}

#[tokio::test]
async fn nothing_empty_can_widen_a_revocation() {
    let (upstream, server) = scripted([count(0)]).await;
    let cases = [
        (json!({}), "target"),
        (json!({"owner": {}}), "owner"),
        (json!({"accessTokenIdentifier": ""}), "access_token_identifier"),
        (json!({"refreshTokenIdentifier": ""}), "refresh_token_identifier"),
        (json!({"owner": {"clientIdentifier": "2000", "subject": ""}}), "owner.subject"),
        (json!({"owner": {"clientIdentifier": "2000", "subject": " \n"}}), "owner.subject"),
        (json!({"owner": {"clientIdentifier": "", "subject": "bob"}}), "owner.client_identifier"),
    ];
    for (request, field) in cases {
        assert_invalid(server.call("Revoke", request).await, &[field]);
    }
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn an_owner_loses_every_token_and_nobody_else_does() {
    let server = Setup::sandbox().start().await;
    for _ in 0..47 {
        server
            .call(
                "Create",
                with(creation(), json!({"grantType": "GRANT_TYPE_PASSWORD", "subject": "bob"})),
            )
            .await
            .unwrap();
    }
    assert_eq!(server.call("Revoke", owner()).await.unwrap(), json!({"count": 47}));
    let line = server.audit(47).await;
    assert_eq!(json!([line["subject"], line["count"], line["attempts"]]), json!(["bob", 47, 4]));
    assert_eq!(server.call("List", json!({})).await.unwrap()["totalCount"], 1);
    assert_eq!(
        server
            .call("Revoke", json!({"refreshTokenIdentifier": "sandbox-refresh-token"}))
            .await
            .unwrap()["count"],
        1
    );
}

#[tokio::test]
async fn near_the_deadline_it_answers_with_the_count_so_far() {
    let (upstream, server) = scripted([count(20).after(100)]).await;
    let response = server.deadline(2000).call("Revoke", owner()).await.unwrap();
    assert_eq!(response["moreMayRemain"], true);
    assert!(
        [0, 20].contains(&(upstream.count() as u64 * 20 - response["count"].as_u64().unwrap()))
    );

    // No further round starts with less time left than two rounds take.
    let (upstream, server) = scripted([count(20).after(700)]).await;
    let response = server.deadline(2000).call("Revoke", owner()).await.unwrap();
    assert_eq!((response, upstream.count()), (json!({"count": 20, "moreMayRemain": true}), 1));

    let (_upstream, server) = scripted([count(20), Step::Hang]).await;
    assert_eq!(
        server.deadline(1500).call("Revoke", owner()).await.unwrap(),
        json!({"count": 20, "moreMayRemain": true})
    );
}

#[tokio::test]
async fn an_error_carries_the_count_so_far() {
    for (failure, code, reason) in [
        (Step::status(503), Code::Unavailable, "AUTHLETE_UNAVAILABLE"),
        (
            Step::json(200, json!({"resultCode": "A312001"})),
            Code::Internal,
            "AUTHLETE_BAD_RESPONSE",
        ),
    ] {
        let (_upstream, server) = scripted([count(20), count(13), failure]).await;
        let status = assert_error(server.call("Revoke", owner()).await, code, reason);
        assert_eq!(error_metadata(&status, "count").as_deref(), Some("33"));
    }
}

#[tokio::test]
async fn an_unknown_token_is_not_found_unless_an_earlier_attempt_may_have_removed_it() {
    for absent in [unknown(), count(0), Step::json(400, json!({"resultCode": "A313301"}))] {
        let script = [
            absent.clone(),
            Step::status(429),
            absent.clone(),
            Step::close(),
            absent,
            Step::status(404),
        ];
        let (_upstream, server) = scripted(script).await;
        for _ in 0..2 {
            assert_error(server.call("Revoke", one()).await, Code::NotFound, "TOKEN_NOT_FOUND");
        }
        assert_eq!(server.call("Revoke", one()).await.unwrap(), json!({}));
        assert_error(
            server.call("Revoke", one()).await,
            Code::FailedPrecondition,
            "AUTHLETE_MISCONFIGURED",
        );
    }
}

#[tokio::test]
async fn a_general_code_says_nothing_of_a_token_and_an_owner_may_have_none() {
    let general = Step::json(404, json!({"resultCode": "A000201"}));
    let (_upstream, server) = scripted([general, count(3), unknown()]).await;
    assert_error(
        server.call("Revoke", one()).await,
        Code::FailedPrecondition,
        "AUTHLETE_MISCONFIGURED",
    );
    assert_eq!(server.call("Revoke", owner()).await.unwrap(), json!({"count": 3}));
}
