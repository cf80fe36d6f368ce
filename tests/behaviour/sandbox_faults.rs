//! How the faults that a request id triggers in the sandbox affect edits.

use futures_util::future::join_all;
use serde_json::json;

use crate::{
    locks::{add, by_id},
    support::*,
};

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
            assert_eq!(reason(&server.id(id).update(request).await.unwrap_err()), expected);
        }
        assert_eq!(server.audit(0).await["attempts"], 3);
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
async fn no_other_call_sends_the_sandboxs_header() {
    let (upstream, server) = scripted([Step::ok()]).await;
    server.update(add("email")).await.unwrap();
    assert!(upstream.seen().iter().all(|seen| !seen.headers.contains_key("sandbox-fault")));
}
