//! How the faults that a request id triggers in the sandbox affect edits.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{process::Sandbox, *};

#[tokio::test]
async fn a_fault_meets_an_edits_write_and_any_call_that_only_reads() {
    let cases = [
        ("sandbox-lost-reply", "AUTHLETE_UNAVAILABLE", true),
        ("sandbox-unavailable", "AUTHLETE_UNAVAILABLE", false),
        ("sandbox-rate-limited", "RATE_LIMITED", false),
        ("sandbox-error", "AUTHLETE_ERROR", false),
        ("sandbox-forbidden", "AUTHLETE_FORBIDDEN", false),
        ("sandbox-garbled", "AUTHLETE_BAD_RESPONSE", false),
    ];
    join_all(cases.map(async |(id, expected, is_applied)| {
        let server = Setup::sandbox().args(["--max-attempts", "1"]).start().await;
        let edit = json!({"accessToken": "sandbox-token", "addScopes": ["email"]});
        for request in [edit, add("openid"), by_id(json!({}))] {
            // A 429 is sent again until the deadline, and the next call waits out the last one.
            let client =
                if id == "sandbox-rate-limited" { server.deadline(2500) } else { server.clone() };
            assert_eq!(reason(&client.id(id).update(request).await.unwrap_err()), expected);
        }
        // The last two calls only read, so their fault comes with one extra request.
        for call in 0..3 {
            let attempts = server.audit(call).await["attempts"].as_u64().unwrap();
            assert!(attempts == 2 || (id == "sandbox-rate-limited" && attempts > 2), "{id} {call}");
        }
        let scopes = server.update(by_id(json!({}))).await.unwrap()["scopes"].take();
        assert_eq!(scopes == json!(["openid", "email"]), is_applied, "{id}");
    }))
    .await;
}

#[tokio::test]
async fn not_applied_keeps_what_an_edit_removes() {
    let server = Setup::sandbox().start().await;
    let client = server.id("sandbox-not-applied");
    let addition = by_id(json!({"addScopes": ["email"], "setProperties": [{"key": "k"}]}));
    assert_eq!(client.update(addition).await.unwrap()["scopes"], json!(["openid", "email"]));
    for removal in [json!({"removeScopes": ["email"]}), json!({"removeProperties": ["k"]})] {
        assert_error(client.update(by_id(removal)).await, Code::Internal, "NOT_APPLIED");
    }
}

#[tokio::test]
async fn a_sandbox_in_its_own_process_has_the_same_faults() {
    let sandbox = Sandbox::start().await;
    let server = Setup::v3(&sandbox.url).args(["--max-attempts", "1"]).start().await;
    let client = server.id("sandbox-lost-reply");
    let status =
        assert_error(client.update(add("email")).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
    assert_eq!(error_metadata(&status, "may_be_applied").as_deref(), Some("true"));
    for (method, request) in
        [("Update", add("email")), ("Get", by_id(json!({}))), ("Get", json!({"tokenId": "none"}))]
    {
        assert_error(client.call(method, request).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
    }
    let token = server.id("sandbox-not-applied").update(by_id(json!({}))).await.unwrap();
    assert_eq!(token["scopes"], json!(["openid", "email"]));
    assert_eq!(server.audit(4).await["result_code"], "A135001");
}

#[tokio::test]
async fn a_request_id_changes_nothing_that_goes_to_authlete() {
    let upstream = Upstream::granting().await;
    let server = Setup::v3(&upstream.url).start().await;
    let mut sent = Vec::new();
    for id in ["plain", "sandbox-eu-1234", "sandbox-lost-reply"] {
        let before = upstream.count();
        for edit in [add("email"), add("openid")] {
            server.id(id).update(edit).await.unwrap();
        }
        let requests = upstream.seen().split_off(before).into_iter().map(|mut seen| {
            assert_eq!(seen.headers.remove("request-id").unwrap(), id);
            (seen.headers, seen.body)
        });
        sent.push(Vec::from_iter(requests));
    }
    assert_eq!((sent[0].len(), &sent[1], &sent[2]), (3, &sent[0], &sent[0]));
}

#[tokio::test]
async fn no_header_changes_the_outcome_of_a_write() {
    let upstream = Upstream::new(|seen| {
        let token = json!({"action": "OK", "accessToken": "new", "scopes": ["email"], "count": 1});
        match seen.headers["request-id"].as_str() {
            "again" => Step::status(403),
            _ => Step::json(200, token).header("sandbox-follow-up", "again"),
        }
    })
    .await;
    let server = Setup::v3(&upstream.url).start().await;
    let one_token = json!({"accessTokenIdentifier": "t"});
    let writes = [
        ("Update", rotation()),
        ("Update", update()),
        ("Update", with(rotation(), json!({"addScopes": ["email"]}))),
        ("Create", creation()),
        ("Revoke", one_token.clone()),
        ("Delete", one_token),
    ];
    for (method, request) in writes {
        server.call(method, request).await.unwrap();
    }
    assert!(upstream.seen().iter().all(|seen| seen.headers["request-id"] != "again"));
}

#[tokio::test]
async fn a_rotation_or_a_create_has_an_unknown_outcome_unless_it_was_refused() {
    let cases = [
        ("sandbox-rate-limited", "RATE_LIMITED", false),
        ("sandbox-unavailable", "OUTCOME_UNKNOWN", false),
        ("sandbox-lost-reply", "OUTCOME_UNKNOWN", true),
        ("sandbox-error", "OUTCOME_UNKNOWN", false),
        ("sandbox-garbled", "OUTCOME_UNKNOWN", false),
        ("sandbox-forbidden", "AUTHLETE_FORBIDDEN", false),
    ];
    join_all(cases.map(async |(id, expected, is_applied)| {
        let server = Setup::sandbox().args(["--max-attempts", "1"]).start().await;
        let rotation = by_id(json!({"accessTokenValueUpdated": true}));
        for (method, request) in [("Update", rotation), ("Create", creation())] {
            let status = server.id(id).call(method, request).await.unwrap_err();
            assert_eq!(reason(&status), expected, "{id} {method}");
        }
        let page = server.call("List", json!({})).await.unwrap();
        assert_eq!(page["totalCount"], 1 + u64::from(is_applied), "{id}");
    }))
    .await;
}

#[tokio::test]
async fn another_clients_read_gets_its_fault_at_once() {
    let sandbox = Sandbox::start().await;
    let request = sandbox.http.post(format!("{}/api/1000/auth/token/update", sandbox.url));
    let request = request
        .bearer_auth("sandbox")
        .header("content-type", "application/json")
        .header("request-id", "sandbox-unavailable")
        .body(by_id(json!({})).to_string());
    assert_eq!(request.send().await.unwrap().status(), 503);
}
