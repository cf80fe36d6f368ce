//! How Authlete's replies are read, and the gRPC status that each one maps to.

use serde_json::json;

use crate::support::{client::encode, pki::Authority, upstream::reserved_port, *};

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
async fn a_whole_reply_is_kept_however_it_is_encoded_or_ended() {
    let json = r#"{"action":"OK","accessToken":"new"}"#;
    let raw =
        |headers: &str, body: &str| format!("HTTP/1.1 200 OK\r\n{headers}\r\n{body}").into_bytes();
    let unfinished =
        raw("transfer-encoding: chunked\r\n", &format!("{:x}\r\n{json}\r\n", json.len()));
    let replies = [
        Step::bytes(200, gzip(json.as_bytes(), 6)).header("content-encoding", "gzip"),
        Step::bytes(200, format!("\u{feff}{json}")),
        Step::bytes(200, format!("{json}\n<!-- gateway -->")),
        // These replies end without a TLS close_notify.
        Step::Raw(raw("", json)),
        Step::Raw(raw("content-length: 99\r\n", json)),
        Step::Raw(unfinished.clone()),
        Step::Stalled(unfinished),
        Step::Stalled(raw("", json)),
    ];
    let authority = Authority::new();
    let files = Files::new();
    let ca = files.write("ca", authority.pem());
    for reply in replies {
        let acceptor = authority.issue(&["127.0.0.1"]).acceptor();
        let step = reply.clone();
        let upstream = Upstream::on(reserved_port(), Some(acceptor), move |_| {
            std::future::ready(step.clone())
        });
        let server =
            Setup::v3(&upstream.url).args(["--upstream-ca", &ca, "--timeout", "1h"]).start().await;
        // An attempt times out after a minute, and its reply would be kept then too.
        let answer = tokio::time::timeout(PATIENCE / 2, server.update(rotation())).await;
        assert_eq!(
            answer.expect("no wait for the end").unwrap()["accessToken"],
            "new",
            "{reply:?}"
        );
        assert_eq!(upstream.last().headers["accept-encoding"], "identity");
    }
}

#[tokio::test]
async fn the_limit_on_a_reply_counts_it_inflated() {
    let padded = |spaces| {
        let body = format!(r#"{{"action":"OK"}}{}"#, " ".repeat(spaces));
        Step::bytes(200, gzip(body.as_bytes(), 1)).header("content-encoding", "gzip")
    };
    let (_upstream, server) =
        scripted([padded(4 * 1024 * 1024 - 15), padded(4 * 1024 * 1024 - 14)]).await;
    server.update(update()).await.unwrap();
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
    assert_error(delete(1500).await, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
}

#[tokio::test]
async fn a_cut_reply_leaves_doubt_unless_its_status_proves_a_refusal() {
    let cut = |status: u16, body| {
        Step::Raw(format!("HTTP/1.1 {status} X\r\ncontent-length: 99\r\n\r\n{body}").into())
    };
    // The columns are the statuses, how an update and a rotation end if a retry would succeed, and
    // whether they are in doubt.
    let rows: [(&[u16], [&str; 2], bool); 3] = [
        (&[200, 408, 499, 500], ["OK", "OUTCOME_UNKNOWN"], true),
        (&[302, 400, 403, 404, 421, 422, 429], ["OK"; 2], false),
        (&[401], ["AUTHLETE_ACCESS_DENIED"; 2], false),
    ];
    for (statuses, endings, is_in_doubt) in rows {
        for status in statuses {
            for (request, expected) in [update(), rotation()].into_iter().zip(endings) {
                let bodies = ["", r#"{"resultCode":"A13"#, "<html>a pro"];
                for body in bodies {
                    let (_upstream, server) =
                        scripted([cut(*status, body), Step::scopes(&["email"])]).await;
                    let (ending, doubt) = match server.update(request.clone()).await {
                        Ok(token) => {
                            ("OK".into(), warnings(&token) == ["EARLIER_ATTEMPT_IN_DOUBT"])
                        }
                        Err(error) => {
                            (reason(&error), error_metadata(&error, "may_be_applied").is_some())
                        }
                    };
                    assert_eq!(
                        (ending.as_str(), doubt),
                        (expected, is_in_doubt),
                        "{status} {body}"
                    );
                }
            }
        }
    }
}

#[tokio::test]
async fn a_refusal_whose_body_stalls_is_not_in_doubt() {
    let stalled = |status: u16| {
        Step::Stalled(format!("HTTP/1.1 {status} X\r\ncontent-length: 99\r\n\r\n{{").into())
    };
    let (_upstream, server) = scripted([stalled(429), Step::ok(), stalled(400)]).await;
    server.update(rotation()).await.unwrap();
    let late = server.deadline(1500).update(rotation()).await;
    let status = assert_error(late, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    assert_eq!(error_metadata(&status, "may_be_applied"), None);
}

#[tokio::test]
async fn a_cut_429_still_holds_other_calls_back_and_a_huge_failure_keeps_its_status() {
    let head = "HTTP/1.1 429 X\r\nretry-after: 200\r\ncontent-length: 99\r\n\r\n";
    let huge = Step::bytes(403, " ".repeat(5_000_000));
    let (upstream, server) = scripted([huge, Step::Raw(head.into())]).await;
    assert_error(
        server.update(rotation()).await,
        Code::FailedPrecondition,
        "AUTHLETE_ACCESS_DENIED",
    );
    for _ in 0..2 {
        assert_error(server.update(update()).await, Code::ResourceExhausted, "RATE_LIMITED");
    }
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn a_404_with_an_unknown_code_means_no_such_token_only_where_one_token_is_removed() {
    let (_upstream, server) = scripted([Step::json(404, json!({"resultCode": "A999299"}))]).await;
    let token = json!({"accessTokenIdentifier": "t"});
    for (method, request, expected) in [
        ("Delete", token.clone(), "TOKEN_NOT_FOUND"),
        ("Revoke", token, "TOKEN_NOT_FOUND"),
        ("Revoke", json!({"owner": {"subject": "bob"}}), "AUTHLETE_MISCONFIGURED"),
        ("Get", json!({"accessToken": "t"}), "AUTHLETE_MISCONFIGURED"),
        ("List", json!({}), "AUTHLETE_MISCONFIGURED"),
        ("Create", creation(), "AUTHLETE_MISCONFIGURED"),
    ] {
        assert_eq!(reason(&server.call(method, request).await.unwrap_err()), expected, "{method}");
    }
}

#[tokio::test]
async fn naming_the_wrong_client_or_another_services_token_is_the_callers_mistake() {
    const CALLERS: [&str; 3] =
        ["AUTHLETE_BAD_REQUEST", "AUTHLETE_FORBIDDEN", "AUTHLETE_BAD_REQUEST"];
    const OPERATORS: [&str; 3] =
        ["AUTHLETE_ACCESS_DENIED", "AUTHLETE_ACCESS_DENIED", "AUTHLETE_MISCONFIGURED"];
    // The request id tells this Authlete which status and result code to answer with.
    let upstream = Upstream::new(|seen| {
        let (status, code) = seen.headers["request-id"].split_once(' ').unwrap();
        Step::json(status.parse().unwrap(), json!({"resultCode": code}))
    })
    .await;
    let server = Setup::v3(&upstream.url).start().await;
    let calls = [
        ("Create", creation()),
        ("List", json!({"clientIdentifier": "7"})),
        ("Revoke", json!({"owner": {"clientIdentifier": "7", "allSubjects": true}})),
        ("Delete", json!({"accessTokenIdentifier": "t"})),
        ("Update", update()),
    ];
    let rows = [
        ("A001212 A001215 A001216 A001218 A001222 A134203 A161203", CALLERS),
        ("A001211 A001217 A001223 A457101 A458101", OPERATORS),
    ];
    for (method, request) in calls {
        for (codes, reasons) in rows {
            for code in codes.split(' ') {
                for (status, expected) in [401, 403, 404].into_iter().zip(reasons) {
                    let answer =
                        server.id(&format!("{status} {code}")).call(method, request.clone()).await;
                    assert_eq!(reason(&answer.unwrap_err()), expected, "{method} {status} {code}");
                }
            }
        }
        let refusal = server.id("200 A001212").call(method, request).await;
        assert_error(refusal, Code::InvalidArgument, "AUTHLETE_BAD_REQUEST");
    }
}

#[tokio::test]
async fn only_a_denial_from_authlete_itself_blames_the_credential() {
    for (step, is_authletes) in [
        (Step::status(403), false),
        (Step::status(401), false),
        (Step::json(403, json!({"message": "Forbidden"})), false),
        (Step::json(403, json!({"resultCode": "A457101"})), true),
    ] {
        let upstream = Upstream::script([step]).await;
        let setup = Setup::v3(&upstream.url);
        let result = setup.start().await.update(update()).await;
        let status = assert_error(result, Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED");
        let said = [
            "this server's credentials",
            "not Authlete's JSON, and may come from a firewall or proxy",
        ];
        assert_eq!(said.map(|part| status.message().contains(part)), [is_authletes, !is_authletes]);
        assert_eq!(setup.run("check").await.stderr.contains("Wrong credentials"), is_authletes);
    }
}
