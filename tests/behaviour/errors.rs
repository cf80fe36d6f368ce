//! The gRPC status that each of Authlete's failures maps to.

use serde_json::json;

use crate::support::{client::encode, *};

fn action(status: u16, action: &str) -> Step {
    Step::json(
        status,
        json!({"action": action, "resultCode": "A000001", "resultMessage": "the reason"}),
    )
}

fn http(status: u16) -> Step {
    Step::json(status, json!({"resultCode": "A000001", "resultMessage": "the reason"}))
}

#[tokio::test]
async fn a_definite_failure_is_reported_once_whether_or_not_it_rotates() {
    let rows = [
        (action(200, "BAD_REQUEST"), Code::InvalidArgument, "AUTHLETE_BAD_REQUEST"),
        (http(400), Code::InvalidArgument, "AUTHLETE_BAD_REQUEST"),
        (http(413), Code::InvalidArgument, "AUTHLETE_BAD_REQUEST"),
        (action(200, "FORBIDDEN"), Code::PermissionDenied, "AUTHLETE_FORBIDDEN"),
        (action(200, "NOT_FOUND"), Code::NotFound, "TOKEN_NOT_FOUND"),
        (http(401), Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED"),
        (http(403), Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED"),
        (http(301), Code::FailedPrecondition, "AUTHLETE_MISCONFIGURED"),
        (http(404), Code::FailedPrecondition, "AUTHLETE_MISCONFIGURED"),
        (http(405), Code::FailedPrecondition, "AUTHLETE_MISCONFIGURED"),
        (action(404, "NOT_FOUND"), Code::NotFound, "TOKEN_NOT_FOUND"),
        (action(403, "FORBIDDEN"), Code::PermissionDenied, "AUTHLETE_FORBIDDEN"),
        (action(400, "OK"), Code::InvalidArgument, "AUTHLETE_BAD_REQUEST"),
    ];
    let (upstream, server) =
        scripted(rows.iter().flat_map(|(step, ..)| [step.clone(), step.clone()])).await;
    for (_, code, reason) in &rows {
        for request in [update(), rotation()] {
            let status = assert_error(server.update(request).await, *code, reason);
            assert_eq!(error_metadata(&status, "result_code").as_deref(), Some("A000001"));
            assert_has(status.message(), "the reason");
            assert_eq!(error_metadata(&status, "may_be_applied"), None);
        }
    }
    assert_eq!(upstream.count(), rows.len() * 2);
}

#[tokio::test]
async fn an_unusable_success_is_a_bad_response_or_an_unknown_outcome() {
    let replies = [
        Step::status(200),
        Step::bytes(200, ""),
        Step::bytes(200, r#"["OK"]"#),
        Step::json(200, json!({"resultCode": "A135001"})),
        action(200, "BRAND_NEW"),
        Step::bytes(200, format!(r#"{{"action":"OK"}}{}"#, " ".repeat(4 * 1024 * 1024))),
        Step::Endless,
    ];
    let (upstream, server) =
        scripted(replies.iter().flat_map(|step| [step.clone(), step.clone()])).await;
    for _ in &replies {
        assert_error(server.update(update()).await, Code::Internal, "AUTHLETE_BAD_RESPONSE");
        assert_error(server.update(rotation()).await, Code::Unknown, "OUTCOME_UNKNOWN");
    }
    assert_eq!(upstream.count(), replies.len() * 2);
}

#[tokio::test]
async fn a_body_is_never_passed_on_and_a_long_message_is_cut() {
    let long = json!({"action": "BAD_REQUEST", "resultMessage": "不正な要求です。".repeat(5000)});
    let (_upstream, server) = scripted([Step::status(404), Step::json(200, long)]).await;
    let status = assert_error(
        server.update(update()).await,
        Code::FailedPrecondition,
        "AUTHLETE_MISCONFIGURED",
    );
    assert!(!status.message().contains("html"));
    assert_eq!(error_metadata(&status, "result_code"), None);

    let answer = server.send("Update", encode("Update", update())).await.unwrap();
    assert!(answer.metadata.values().map(|value| value.len()).sum::<usize>() < 4096);
    let status =
        assert_error(answer.decode("Update"), Code::InvalidArgument, "AUTHLETE_BAD_REQUEST");
    assert_has(status.message(), "不正な要求です。");
}
