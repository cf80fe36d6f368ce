//! Delete.

use serde_json::{Value, json};

use crate::support::*;

fn of(identifier: &str) -> Value {
    json!({"accessTokenIdentifier": identifier})
}

#[tokio::test]
async fn the_identifier_stays_one_path_segment() {
    let upstream = Upstream::script([Step::bytes(204, "")]).await;
    let server = Setup::v2(&upstream.url).start().await;
    for (identifier, segment) in [
        ("a-b_c.d", "a-b_c.d"),
        ("a/b\\c?d#e;f+=", "a%2Fb%5Cc%3Fd%23e%3Bf%2B%3D"),
        ("%2e%2E", "%252e%252E"),
        ("鍵", "%E9%8D%B5"),
    ] {
        assert_eq!(server.call("Delete", of(identifier)).await.unwrap(), json!({}));
        assert_eq!(upstream.last().line, format!("DELETE /api/auth/token/delete/{segment}"));
    }
    for identifier in [
        "",
        ".",
        "..",
        "...",
        "..\n",
        "\t.",
        "a b",
        "a\0",
        "../../client/delete/1",
        &"a".repeat(4097),
        &"+".repeat(2049),
    ] {
        assert_invalid(server.call("Delete", of(identifier)).await, &["access_token_identifier"]);
    }
    assert_eq!(upstream.count(), 4);
}

#[tokio::test]
async fn it_removes_the_refresh_token_too() {
    let server = Setup::sandbox().start().await;
    server.call("Delete", of("sandbox-token")).await.unwrap();
    assert_error(
        server.update(json!({"refreshToken": "sandbox-refresh-token"})).await,
        Code::NotFound,
        "TOKEN_NOT_FOUND",
    );
    assert_error(
        server.call("Delete", of("sandbox-token")).await,
        Code::NotFound,
        "TOKEN_NOT_FOUND",
    );
}

#[tokio::test]
async fn a_retry_that_finds_nothing_succeeds_but_a_web_page_does_not() {
    let (_upstream, server) = scripted([
        Step::close(),
        Step::json(404, json!({"resultCode": "A161202"})),
        Step::status(200),
    ])
    .await;
    server.call("Delete", of("t")).await.unwrap();
    assert_error(server.call("Delete", of("t")).await, Code::Internal, "AUTHLETE_BAD_RESPONSE");
}

#[tokio::test]
async fn a_refresh_token_names_the_token_too() {
    let server = Setup::sandbox().start().await;
    server.call("Delete", of("sandbox-refresh-token")).await.unwrap();
    let status = assert_error(
        server.call("Delete", of("sandbox-token")).await,
        Code::NotFound,
        "TOKEN_NOT_FOUND",
    );
    assert_eq!(error_metadata(&status, "result_code").as_deref(), Some("A161202"));
}

#[tokio::test]
async fn an_identifier_may_have_4096_bytes_or_6144_once_encoded_and_no_segment_of_dots() {
    let (upstream, server) = scripted([Step::bytes(204, "")]).await;
    for (allowed, refused) in [
        ("a".repeat(4096), "a".repeat(4097)),
        ("+".repeat(2048), "+".repeat(2048) + "a"),
        ("a/..b".into(), "a/..".into()),
        ("a\\..b".into(), "a\\..\\b".into()),
    ] {
        server.call("Delete", of(&allowed)).await.unwrap();
        assert_invalid(server.call("Delete", of(&refused)).await, &["access_token_identifier"]);
    }
    assert_eq!(upstream.count(), 4);
}

#[tokio::test]
async fn an_empty_body_confirms_a_deletion_only_with_200_or_204() {
    for (status, body, is_confirmed) in [
        (204, "", true),
        (200, "", true),
        (200, "{}", true),
        (202, r#"{"resultCode":"A161001"}"#, true),
        (202, "", false),
        (202, "{}", false),
        (201, "\n", false),
    ] {
        let (_upstream, server) = scripted([Step::bytes(status, body)]).await;
        let result = server.call("Delete", json!({"accessTokenIdentifier": "t"})).await;
        let failure = result.err().map(|status| reason(&status));
        assert_eq!(
            failure.as_deref(),
            (!is_confirmed).then_some("AUTHLETE_BAD_RESPONSE"),
            "{status}"
        );
    }
}
