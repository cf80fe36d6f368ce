//! Replies that must not be dropped wait for memory, and callers that do not read cannot keep it.

use std::{collections::HashSet, convert::Infallible, sync::LazyLock};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::join_all, stream::FuturesUnordered};
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::support::{
    client::{Answer, Client, SERVICE, encode},
    pki::Authority,
    upstream::reserved_port,
    *,
};

const VALUE_BYTES: usize = 100_000;

/// The longest reply that is allowed. It is padded with spaces, which take the server little time to read.
static LARGE_REPLY: LazyLock<Bytes> = LazyLock::new(|| {
    let properties = json!([{"key": "k", "value": "v".repeat(VALUE_BYTES)}]);
    let mut reply = json!({"action": "OK", "accessToken": "new", "properties": properties})
        .to_string()
        .into_bytes();
    reply.resize(4 * 1024 * 1024, b' ');
    reply.into()
});

/// How many such replies the budget holds, and how many each reserve.
const ROOM: usize = 6 + 12;

fn large_step() -> Step {
    Step::bytes(200, LARGE_REPLY.clone())
}

async fn large_tokens(reply: Step) -> (Upstream, Server) {
    let upstream = Upstream::new(move |seen| match seen.headers["request-id"].as_str() {
        "small" => Step::ok(),
        "hanging" => Step::Hang,
        _ => reply.clone(),
    })
    .await;
    let server = Setup::v3(&upstream.url).args(["--timeout", "5m"]).start().await;
    (upstream, server)
}

/// Makes a call, and reads only the headers of its response.
async fn begin(client: &Client, method: &str, request: Value) -> Response<Incoming> {
    let body = Full::new(encode(method, request)).boxed();
    client.open(&format!("{SERVICE}/{method}"), body).await.unwrap()
}

async fn is_whole(response: Response<Incoming>) -> bool {
    let message = Answer::read(response).await.and_then(|answer| answer.message());
    message.is_ok_and(|message| message.len() > VALUE_BYTES)
}

fn expiry_update() -> Value {
    json!({"accessToken": "t", "accessTokenPersistent": true})
}

fn keyed(request: Value) -> Value {
    with(request, json!({"idempotencyKey": "a-key-of-sufficient-length"}))
}

/// Sends `request` more often than there is room for, from a client that is slow to read. Meanwhile a
/// small call and a large rotation must succeed, and in the end so must each of the slow client's calls.
async fn assert_waits_for_room(server: &Server, request: Value, cause: &str) {
    let slow = Client::with_small_window(&server.address).await;
    let mut calls: FuturesUnordered<_> =
        (0..ROOM + 10).map(|_| begin(&slow, "Update", request.clone())).collect();
    // Replies of unknown length that are half read can take up the budget, and leave only the reserve.
    let mut unread: Vec<_> = calls.by_ref().take(12).collect().await;

    let behind_them = eventually("a call that waits until its deadline", async || {
        server
            .deadline(1500)
            .update(request.clone())
            .await
            .err()
            .filter(|status| status.message().contains(cause))
    });
    let status = assert_error(
        Err::<Value, _>(behind_them.await),
        Code::DeadlineExceeded,
        "DEADLINE_EXCEEDED",
    );
    assert!(error_metadata(&status, "may_be_applied").is_some());
    server.id("small").update(expiry_update()).await.unwrap();
    assert_eq!(server.update(rotation()).await.unwrap()["accessToken"], "new");
    unread.extend(std::iter::from_fn(|| calls.next().now_or_never().flatten()));
    assert!(unread.len() <= ROOM, "{} responses are held at once", unread.len());

    let later = calls.map(is_whole).buffer_unordered(ROOM).collect::<Vec<_>>();
    let (first, later) = tokio::join!(join_all(unread.into_iter().map(is_whole)), later);
    assert_eq!([first, later].concat(), [true; ROOM + 10]);
}

#[tokio::test]
async fn replies_to_writes_wait_for_room_whether_or_not_they_give_their_length() {
    // Here the padding comes first, because a reply is used as soon as its JSON is complete.
    let (json, padding) = LARGE_REPLY.split_at(LARGE_REPLY.trim_ascii_end().len());
    let unmeasured = [b"HTTP/1.1 200 OK\r\n\r\n", padding, json].concat();
    for reply in [large_step(), Step::Raw(unmeasured)] {
        let (_upstream, server) = large_tokens(reply).await;
        assert_waits_for_room(&server, expiry_update(), "too many large replies").await;
    }
}

#[tokio::test]
async fn replies_that_wait_on_http2_hold_up_no_other_reply() {
    let authority = Authority::new();
    let acceptor = authority.issue(&["127.0.0.1"]).offering(&["h2"]);
    let listener = reserved_port().listen(16).unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let authlete = service_fn(|request: Request<Incoming>| {
        let is_small = request.headers().get("request-id").is_none_or(|id| id == "small");
        let body = if is_small { r#"{"action":"OK"}"#.into() } else { LARGE_REPLY.clone() };
        request.collect().map(|_| Ok::<_, Infallible>(Response::new(Full::new(body))))
    });
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            socket.set_nodelay(true).unwrap();
            let Ok(stream) = acceptor.accept(socket).await else { continue };
            let http2 = http2::Builder::new(TokioExecutor::new());
            tokio::spawn(http2.serve_connection(TokioIo::new(stream), authlete));
        }
    });
    let files = Files::new();
    let ca = files.write("ca", authority.pem());
    let server = Setup::v3(&url).args(["--upstream-ca", &ca, "--timeout", "5m"]).start().await;
    assert_waits_for_room(&server, expiry_update(), "too many large replies").await;
}

#[tokio::test]
async fn replays_wait_for_room() {
    // The stored response has to be as large as the other tests' replies.
    let properties = json!([{"key": "k", "value": "v".repeat(4_190_000)}]);
    let reply = json!({"action": "OK", "accessToken": "new", "properties": properties});
    let (_upstream, server) = large_tokens(Step::json(200, reply)).await;
    server.update(keyed(expiry_update())).await.unwrap();
    assert_waits_for_room(&server, keyed(expiry_update()), "repeat the call to get it").await;
}

#[tokio::test]
async fn rotations_are_read_even_if_their_caller_reads_no_response() {
    let (_upstream, server) = large_tokens(large_step()).await;
    let frozen = Client::with_small_window(&server.address).await;
    let unread = join_all([(); ROOM + 5].map(|()| begin(&frozen, "Update", rotation()))).await;
    assert_eq!(join_all(unread.into_iter().map(is_whole)).await, [true; ROOM + 5]);
}

#[tokio::test]
async fn a_late_reader_loses_its_response_only_to_a_shortage_and_never_a_new_value() {
    let rows = [
        (expiry_update(), false, true),
        (expiry_update(), true, false),
        (rotation(), true, true),
        (keyed(rotation()), true, true),
    ];
    let row = async |(request, is_memory_short, is_kept): (Value, bool, bool)| {
        let (_upstream, server) = large_tokens(large_step()).await;
        // With a key, this makes the next call a replay.
        server.update(request.clone()).await.unwrap();
        let late = Client::with_small_window(&server.address).await;
        let response = begin(&late.deadline(3000), "Update", request).await;
        let mut reads = Vec::new();
        let is_refused = |read: &Response<Incoming>| read.headers().contains_key("grpc-status");
        while is_memory_short && !reads.iter().any(is_refused) {
            reads.push(begin(&late, "Get", json!({"accessToken": "t"})).await);
        }
        // This call ends over a second after the deadline of the response.
        server.id("hanging").deadline(4200).update(expiry_update()).await.unwrap_err();
        assert_eq!(is_whole(response).await, is_kept);
    };
    join_all(rows.map(row)).await;
}

/// Each HTTP/1.1 connection that has carried a large reply keeps a large buffer.
#[tokio::test]
async fn at_most_256_connections_are_reused_and_none_after_a_flood_of_large_replies() {
    rlimit::increase_nofile_limit(4096).unwrap();
    for (calls, reply_bytes, reused) in [(264, 60_000, 256), (256, 70_000, 256), (264, 70_000, 0)] {
        let gates = [CancellationToken::new(), CancellationToken::new()];
        let replies = gates.each_ref().map(|gate| {
            Step::json(200, json!({"action": "OK", "unknown": "v".repeat(reply_bytes)})).gated(gate)
        });
        let upstream = Upstream::new(move |seen| {
            replies[usize::from(seen.headers["request-id"] == "1")].clone()
        })
        .await;
        let server = Setup::v3(&upstream.url).args(["--timeout", "5m"]).start().await;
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
