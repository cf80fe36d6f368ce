//! Authlete's replies count against the memory budget, and are dropped only where nothing is lost.

use futures_util::{StreamExt, stream::FuturesUnordered};
use http_body_util::{BodyExt, Full};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::support::{
    client::{Answer, SERVICE, encode},
    *,
};

/// Each reply to a large token is charged 8 MB, so the budget has room for this many.
const ROOM: usize = 12;

fn large_token(scopes: &Value) -> Step {
    let properties = json!([{"key": "k", "value": "v".repeat(2_000_000)}]);
    let token =
        json!({"action": "OK", "accessToken": "new", "scopes": scopes, "properties": properties});
    Step::json(200, with(token, json!({"totalCount": 0})))
}

async fn patient_server(upstream: &Upstream) -> Server {
    Setup::v3(&upstream.url).args(["--timeout", "5m"]).start().await
}

#[tokio::test]
async fn reads_beyond_the_budget_are_refused_while_writes_and_small_reads_go_on() {
    let gate = CancellationToken::new();
    let held = gate.clone();
    let upstream = Upstream::new(move |seen| match seen.headers["request-id"].as_str() {
        "small" => Step::ok(),
        "edit" if seen.json()["scopes"].is_array() => {
            large_token(&seen.json()["scopes"]).gated(&held)
        }
        _ => large_token(&json!(["a"])),
    })
    .await;
    let server = patient_server(&upstream).await;
    let client = server.id("edit");
    let edit = |number: usize| {
        client
            .spawn("Update", json!({"accessToken": format!("token-{number}"), "addScopes": ["b"]}))
    };
    let mut edits: FuturesUnordered<_> = (0..ROOM + 5).map(edit).collect();
    upstream.received(2 * ROOM + 5).await;
    for _ in 0..5 {
        let edit = eventually("a refusal", async || {
            futures_util::FutureExt::now_or_never(edits.next()).flatten()
        })
        .await;
        let status = assert_error(edit.unwrap(), Code::Unavailable, "OVERLOADED");
        assert!(!retry_delay(&status).is_zero());
    }

    let named = json!({"accessToken": "t"});
    for (method, request) in [("Get", &named), ("List", &json!({"subject": "s"}))] {
        assert_error(server.call(method, request.clone()).await, Code::Unavailable, "OVERLOADED");
    }
    server.id("small").call("Get", named.clone()).await.unwrap();
    server.id("small").update(json!({"accessToken": "t".repeat(250_000)})).await.unwrap();
    assert_eq!(server.update(rotation()).await.unwrap()["accessToken"], "new");
    server.update(with(named.clone(), json!({"scopes": {"values": ["a"]}}))).await.unwrap();

    gate.cancel();
    while let Some(edit) = edits.next().await {
        assert_eq!(edit.unwrap().unwrap()["scopes"], json!(["a", "b"]));
    }
    // No refused edit sent its write.
    assert_eq!(upstream.requests_of("edit").len(), 2 * ROOM + 5);
    server.call("Get", named).await.unwrap();
}

#[tokio::test]
async fn a_response_counts_until_it_is_read_even_if_its_reply_was_compressed() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let properties = json!([{"key": "k", "value": "v".repeat(2_000_000)}]);
    serde_json::to_writer(&mut gzip, &json!({"action": "OK", "properties": properties})).unwrap();
    let compressed = Step::bytes(200, gzip.finish().unwrap()).header("content-encoding", "gzip");
    for reply in [large_token(&json!([])), compressed] {
        let upstream = Upstream::script([reply]).await;
        let server = patient_server(&upstream).await;
        let named = json!({"accessToken": "t"});
        let mut unread = Vec::new();
        let refusal = loop {
            // The connection's flow-control window takes the first few responses off the server.
            assert!(unread.len() < ROOM + 5, "unread responses are not counted");
            let body = Full::new(encode("Get", named.clone())).boxed();
            let response = server.open(&format!("{SERVICE}/Get"), body).await.unwrap();
            if response.headers().contains_key("grpc-status") {
                break Answer::read(response).await.unwrap().decode("Get");
            }
            unread.push(response);
        };
        assert_error(refusal, Code::Unavailable, "OVERLOADED");
        assert!(unread.len() >= ROOM);
        drop(unread);
        eventually("room for a reply", async || server.call("Get", named.clone()).await.ok()).await;
    }
}

#[tokio::test]
async fn responses_that_a_frozen_client_never_reads_count_only_until_their_deadlines() {
    let upstream = Upstream::script([large_token(&json!([]))]).await;
    let server = patient_server(&upstream).await;
    let mut unread = Vec::new();
    while unread.len() < 2 * ROOM {
        let admitted = eventually("room for a reply", async || {
            let body = Full::new(encode("Get", json!({"accessToken": "t"}))).boxed();
            let response =
                server.deadline(3000).open(&format!("{SERVICE}/Get"), body).await.unwrap();
            Some(response).filter(|response| !response.headers().contains_key("grpc-status"))
        });
        unread.push(admitted.await);
    }
}
