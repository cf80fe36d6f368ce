//! Authlete's replies count against the memory budget, and are dropped only where nothing is lost.

use std::{collections::HashSet, convert::Infallible};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::join_all, stream::FuturesUnordered};
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::support::{
    client::{Answer, Client, SERVICE, encode},
    pki::Authority,
    upstream::reserved_port,
    *,
};

/// Each reply to a large token is charged 8 MB, so the budget has room for this many.
const ROOM: usize = 12;

/// The reserve has room for this many more.
const RESERVE: usize = 8;

fn large_token(scopes: &Value) -> Step {
    Step::json(200, large_reply(scopes))
}

fn large_reply(scopes: &Value) -> Value {
    let properties = json!([{"key": "k", "value": "v".repeat(2_000_000)}]);
    let token =
        json!({"action": "OK", "accessToken": "new", "scopes": scopes, "properties": properties});
    with(token, json!({"totalCount": 0}))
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
        let edit = eventually("a refusal", async || edits.next().now_or_never().flatten()).await;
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

/// Makes a call, and reads only the headers of its response.
async fn begin(client: &Client, method: &str, request: Value) -> Response<Incoming> {
    let body = Full::new(encode(method, request)).boxed();
    client.open(&format!("{SERVICE}/{method}"), body).await.unwrap()
}

/// The length of a response's message, or `None` if the call fails.
async fn length_of(response: Response<Incoming>) -> Option<usize> {
    Some(Answer::read(response).await.ok()?.message().ok()?.len())
}

fn expiry_update() -> Value {
    json!({"accessToken": "t", "accessTokenPersistent": true})
}

/// Sends `request` twice as often as there is room for, from a client that is slow to read. Meanwhile a
/// small call and a large rotation must succeed, and in the end so must every call.
async fn assert_waits_for_room(server: &Server, request: Value) {
    let slow = Client::connect(&server.address).await;
    let room = ROOM + RESERVE;
    let mut calls: FuturesUnordered<_> =
        (0..2 * room).map(|_| begin(&slow, "Update", request.clone())).collect();
    // A reply of unknown length needs more room until it has been read, and so fewer fit.
    let mut unread: Vec<_> = calls.by_ref().take(RESERVE - 2).collect().await;

    server.id("small").update(expiry_update()).await.unwrap();
    while unread.len() < 2 * room {
        // A rotation that takes half of its time has found the reserve full, behind the other calls.
        let started = tokio::time::Instant::now();
        assert_eq!(server.deadline(4000).update(rotation()).await.unwrap()["accessToken"], "new");
        unread.extend(std::iter::from_fn(|| calls.next().now_or_never().flatten()));
        if started.elapsed().as_millis() >= 1500 {
            break;
        }
    }
    // The connection's flow-control window takes the first few responses off the server.
    assert!(unread.len() <= room + 3, "{} responses are held at once", unread.len());

    let later = calls.map(length_of).buffer_unordered(2 * room).collect::<Vec<_>>();
    let (first, later) = tokio::join!(join_all(unread.into_iter().map(length_of)), later);
    assert!(first.iter().chain(&later).all(|length| *length > Some(2_000_000)));
}

#[tokio::test]
async fn replies_to_writes_wait_for_room_whether_or_not_they_give_their_length() {
    let unmeasured = format!("HTTP/1.1 200 OK\r\n\r\n{}", large_reply(&json!([])));
    for reply in [large_token(&json!([])), Step::Raw(unmeasured.into())] {
        let upstream = Upstream::new(move |seen| match seen.headers["request-id"].as_str() {
            "small" => Step::ok(),
            _ => reply.clone(),
        })
        .await;
        assert_waits_for_room(&patient_server(&upstream).await, expiry_update()).await;
    }
}

#[tokio::test]
async fn replies_that_wait_on_http2_hold_up_no_other_reply() {
    let authority = Authority::new();
    let acceptor = authority.issue(&["127.0.0.1"]).offering(&["h2"]);
    let listener = reserved_port().listen(16).unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let large = Bytes::from(large_reply(&json!([])).to_string());
    let authlete = service_fn(move |request: Request<Incoming>| {
        let is_small = request.headers().get("request-id").is_none_or(|id| id == "small");
        let body = if is_small { r#"{"action":"OK"}"#.into() } else { large.clone() };
        request.collect().map(|_| Ok::<_, Infallible>(Response::new(Full::new(body))))
    });
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let Ok(stream) = acceptor.accept(socket).await else { continue };
            let http2 = http2::Builder::new(TokioExecutor::new());
            tokio::spawn(http2.serve_connection(TokioIo::new(stream), authlete.clone()));
        }
    });
    let files = Files::new();
    let ca = files.write("ca", authority.pem());
    let server = Setup::v3(&url).args(["--upstream-ca", &ca, "--timeout", "5m"]).start().await;
    assert_waits_for_room(&server, expiry_update()).await;
}

#[tokio::test]
async fn replays_wait_for_room() {
    let upstream = Upstream::new(|seen| match seen.headers["request-id"].as_str() {
        "small" => Step::ok(),
        _ => large_token(&json!([])),
    })
    .await;
    let server = patient_server(&upstream).await;
    let keyed = with(rotation(), json!({"idempotencyKey": "a-key-of-sufficient-length"}));
    server.update(keyed.clone()).await.unwrap();
    assert_waits_for_room(&server, keyed).await;
}

#[tokio::test]
async fn a_late_reader_loses_its_response_only_to_a_shortage_and_never_a_new_value() {
    for (request, is_memory_short, is_kept) in
        [(expiry_update(), false, true), (expiry_update(), true, false), (rotation(), true, true)]
    {
        let upstream = Upstream::new(|seen| match seen.headers["request-id"].as_str() {
            "hanging" => Step::Hang,
            _ => large_token(&json!([])),
        })
        .await;
        let server = patient_server(&upstream).await;
        let late = Client::connect(&server.address).await;
        // These fill the connection's flow-control window, so that the next response stays in the server.
        let mut unread = join_all([(); 3].map(|()| begin(&late, "Update", expiry_update()))).await;
        let response = begin(&late.deadline(3000), "Update", request).await;
        while is_memory_short && !unread[unread.len() - 1].headers().contains_key("grpc-status") {
            unread.push(begin(&late, "Get", json!({"accessToken": "t"})).await);
        }
        // This call's deadline ends after that of the response.
        server.id("hanging").deadline(3200).update(expiry_update()).await.unwrap_err();
        drop(unread);
        assert_eq!(length_of(response).await > Some(2_000_000), is_kept);
    }
}

/// Each HTTP/1.1 connection that has carried a large reply keeps a large buffer.
#[tokio::test]
async fn at_most_512_connections_are_reused_and_none_after_a_flood_of_large_replies() {
    rlimit::increase_nofile_limit(4096).unwrap();
    for (calls, reply_bytes, reused) in [(520, 60_000, 512), (512, 70_000, 512), (520, 70_000, 0)] {
        let gates = [CancellationToken::new(), CancellationToken::new()];
        let replies = gates.each_ref().map(|gate| {
            Step::json(200, json!({"action": "OK", "unknown": "v".repeat(reply_bytes)})).gated(gate)
        });
        let upstream = Upstream::new(move |seen| {
            replies[usize::from(seen.headers["request-id"] == "1")].clone()
        })
        .await;
        let server = patient_server(&upstream).await;
        for (wave, gate) in gates.iter().enumerate() {
            let client = server.id(&wave.to_string());
            let running =
                Vec::from_iter((0..calls).map(|_| client.spawn("Update", expiry_update())));
            upstream.received((wave + 1) * calls).await;
            gate.cancel();
            assert!(join_all(running).await.into_iter().all(|call| call.unwrap().is_ok()));
        }
        let connections: HashSet<_> = upstream.seen().iter().map(|seen| seen.connection).collect();
        // A connection may be busy for a moment after its call has ended.
        let count = 2 * calls - connections.len();
        assert!((reused * 9 / 10..=reused).contains(&count), "{count} connections were reused");
    }
}

#[tokio::test]
async fn a_write_whose_reply_finds_no_room_in_time_is_in_doubt_and_says_why() {
    let upstream = Upstream::script([large_token(&json!([]))]).await;
    let server = patient_server(&upstream).await;
    let frozen = Client::connect(&server.address).await.deadline(4000);
    let answers =
        join_all((0..2 * (ROOM + RESERVE)).map(|_| begin(&frozen, "Update", expiry_update())));
    let answers = answers.await;
    let failures = answers.iter().filter_map(|answer| Status::from_header_map(answer.headers()));
    let failures: Vec<_> = failures.collect();
    assert!(!failures.is_empty());
    for failure in failures {
        let status =
            assert_error(Err::<Value, _>(failure), Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
        assert!(status.message().contains("too many large replies"), "{status}");
        assert!(error_metadata(&status, "may_be_applied").is_some());
    }
}
