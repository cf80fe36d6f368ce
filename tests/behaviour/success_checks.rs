//! A call reports success exactly when Authlete's reply passes the success check.

use serde_json::json;

use crate::support::{pki::Authority, upstream::reserved_port, *};

#[tokio::test]
async fn a_success_with_nothing_to_show_is_not_one() {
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

#[tokio::test]
async fn a_whole_reply_is_kept_however_it_is_encoded_or_ended() {
    let json = r#"{"action":"OK","accessToken":"new"}"#;
    let raw =
        |headers: &str, body: &str| format!("HTTP/1.1 200 OK\r\n{headers}\r\n{body}").into_bytes();
    let unfinished =
        raw("transfer-encoding: chunked\r\n", &format!("{:x}\r\n{json}\r\n", json.len()));
    let replies = [
        Step::bytes(200, gzip(json.as_bytes(), 6)).header("content-encoding", "gzip"),
        Step::bytes(200, format!("{json}\n<!-- gateway -->")),
        // These replies end without a TLS close_notify.
        Step::Raw(raw("", json)),
        Step::Raw(raw("content-length: 99\r\n", json)),
        Step::Raw(unfinished.clone()),
        Step::Stalled(unfinished),
        Step::Stalled(raw("", json)),
    ];
    let (authority, files) = (Authority::new(), Files::new());
    let ca = files.write("ca", authority.pem());
    for reply in replies {
        let acceptor = authority.issue(&["127.0.0.1"]).acceptor();
        let step = reply.clone();
        let upstream = Upstream::on(reserved_port(), Some(acceptor), move |_| {
            std::future::ready(step.clone())
        });
        let server =
            Setup::v3(&upstream.url).args(["--upstream-ca", &ca, "--timeout", "1h"]).start().await;
        assert_eq!(server.update(rotation()).await.unwrap()["accessToken"], "new", "{reply:?}");
        assert_eq!(upstream.last().headers["accept-encoding"], "identity");
    }
}

#[tokio::test]
async fn the_limit_on_a_reply_counts_it_inflated() {
    let bomb = format!(r#"{{"action":"OK"}}{}"#, " ".repeat(5_000_000));
    let (_upstream, server) = scripted([Step::bytes(200, gzip(bomb.as_bytes(), 1))]).await;
    assert_error(server.update(update()).await, Code::Internal, "AUTHLETE_BAD_RESPONSE");
}

#[tokio::test]
async fn a_failures_body_is_awaited_until_the_deadline() {
    let body = r#"{"resultCode":"A161202"}"#;
    let head = format!("HTTP/1.1 404 X\r\ncontent-length: {}\r\n\r\n", body.len()).into_bytes();
    let late = Step::Begun(head.clone(), Step::Raw(body.into()).after(900).into());
    let (_upstream, server) = scripted([late, Step::Stalled(head)]).await;
    let delete = async |millis| {
        server.deadline(millis).call("Delete", json!({"accessTokenIdentifier": "t"})).await
    };
    assert_error(delete(60_000).await, Code::NotFound, "TOKEN_NOT_FOUND");
    assert_error(delete(1500).await, Code::FailedPrecondition, "AUTHLETE_MISCONFIGURED");
}
