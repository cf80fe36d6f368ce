//! Limits on calls.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use serde_json::json;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tonic_health::pb::health_check_response::ServingStatus;

use crate::support::{
    client::{Answer, SERVICE, encode, framed},
    *,
};

#[tokio::test]
async fn calls_over_the_limit_are_refused_while_health_and_the_rest_go_on() {
    let gate = CancellationToken::new();
    let upstream = Upstream::script([Step::ok().gated(&gate)]).await;
    let server =
        Setup::v3(&upstream.url).args(["--max-in-flight", "4", "--timeout", "5m"]).start().await;
    let held: Vec<_> = (0..4).map(|_| server.spawn("Update", rotation())).collect();
    upstream.received(4).await;

    // Thousands of refusals must not close the connection that the four pending calls are using.
    let mut refused = stream::iter(0..3000).map(|_| server.update(update())).buffer_unordered(200);
    while let Some(result) = refused.next().await {
        let status = assert_error(result, Code::Unavailable, "OVERLOADED");
        assert!(!retry_delay(&status).is_zero());
        assert_eq!(status.metadata().get("grpc-retry-pushback-ms").unwrap(), "100");
    }
    assert_eq!(server.health("").await.unwrap(), ServingStatus::Serving);
    assert_eq!(upstream.count(), 4);

    gate.cancel();
    for call in held {
        call.await.unwrap().unwrap();
    }
    server.update(update()).await.unwrap();
}

#[tokio::test]
async fn a_request_may_be_256_kib_and_no_more() {
    let (upstream, server) = scripted([Step::ok()]).await;
    // The field's tag and length take four bytes.
    let of_size = |bytes: usize| json!({"accessToken": "t".repeat(bytes - 4)});
    server.update(of_size(256 * 1024)).await.unwrap();
    for bytes in [256 * 1024 + 1, 2_000_000] {
        assert_error(server.update(of_size(bytes)).await, Code::OutOfRange, "REQUEST_TOO_LARGE");
    }
    assert_eq!(upstream.count(), 1);
    assert_eq!(server.audit(1).await["reason"], "REQUEST_TOO_LARGE");
}

#[tokio::test]
async fn a_reply_may_be_4_mib() {
    let (_upstream, server) = scripted([Step::bytes(
        200,
        format!(r#"{{"action":"OK"}}{}"#, " ".repeat(4 * 1024 * 1024 - 15)),
    )])
    .await;
    server.update(update()).await.unwrap();
}

#[tokio::test]
async fn a_request_that_is_not_one_plain_message_is_refused() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let valid = encode("Update", update());
    let cases = [
        (Bytes::new(), "exactly one message"),
        ([&valid[..], &valid[..]].concat().into(), "exactly one message"),
        (valid.slice(..9), "cannot be decoded"),
        (framed(b"\x0a\x02\xff\xfe"), "access_token"),
    ];
    for (body, cause) in cases {
        let result = server.send("Update", body).await.unwrap().decode("Update");
        assert_has(assert_error(result, Code::InvalidArgument, "INVALID_REQUEST").message(), cause);
    }
    assert_error(
        server.header("grpc-encoding", "snappy").update(update()).await,
        Code::Unimplemented,
        "INVALID_REQUEST",
    );
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn health_watches_are_bounded_and_cannot_crowd_out_a_probe() {
    let server = Setup::sandbox().args(["--max-in-flight", "5000"]).start().await;
    let mut watches: Vec<_> =
        stream::iter(0..4097).map(|_| server.open_health("Watch", "")).buffered(50).collect().await;
    let refused = watches
        .iter()
        .filter_map(|watch| tonic::Status::from_header_map(watch.as_ref().unwrap().headers()));
    assert_eq!(Vec::from_iter(refused.map(|status| status.code())), [Code::ResourceExhausted]);
    assert_eq!(server.health("").await.unwrap(), ServingStatus::Serving);

    let is_reflection_refused = async || {
        let path = "grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
        let response = server.open(path, Full::new(Bytes::new()).boxed()).await.unwrap();
        response.headers().get("grpc-status").is_some_and(|code| code == "8")
    };
    assert!(is_reflection_refused().await);
    drop(watches.swap_remove(0));
    eventually("a free stream", async || (!is_reflection_refused().await).then_some(())).await;
}

#[tokio::test]
async fn large_requests_beyond_the_budget_are_refused_while_ordinary_calls_go_on() {
    let details = json!({"authorizationDetails": {"elements": vec![json!({"type": "a"}); 50_000]}});
    let scopes = json!({"scopes": {"values": vec!["a"; 80_000]}});
    let keys = json!({"removeProperties": vec!["a"; 60_000]});
    for (fields, is_compressed) in [(details, false), (scopes, true), (keys, false)] {
        let gate = CancellationToken::new();
        let held = gate.clone();
        let upstream = Upstream::new(move |seen| match seen.headers["request-id"].as_str() {
            "large" => Step::ok().gated(&held),
            _ => Step::json(200, json!({"action": "OK", "count": 1})),
        })
        .await;
        let server = Setup::v3(&upstream.url).args(["--timeout", "5m"]).start().await;
        let mut body = encode("Update", with(json!({"accessToken": "t"}), fields));
        if is_compressed {
            body = client::compressed(&body, 6);
        }
        let client = server.id("large").header("grpc-encoding", "gzip");
        let send = async || client.send("Update", body.clone()).await.unwrap().decode("Update");

        let mut calls = stream::iter(0..20).map(|_| send()).buffer_unordered(20);
        for _ in 0..16 {
            let status = assert_error(calls.next().await.unwrap(), Code::Unavailable, "OVERLOADED");
            assert!(!retry_delay(&status).is_zero());
        }
        server.update(update()).await.unwrap();
        server.update(json!({"accessToken": "t".repeat(10_000)})).await.unwrap();
        server.call("Revoke", json!({"accessTokenIdentifier": "t"})).await.unwrap();
        gate.cancel();
        assert!(calls.collect::<Vec<_>>().await.iter().any(Result::is_ok));
        send().await.unwrap();
    }
}

#[tokio::test]
async fn metadata_may_be_16_kib_and_no_more() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let padded = |bytes: usize| server.header("x-padding", "a".repeat(bytes));
    // As HTTP/2 counts them, the other headers take about 400 bytes.
    padded(16 * 1024 - 512).update(update()).await.unwrap();
    let body = Full::new(encode("Update", update())).boxed();
    let response = padded(16 * 1024 - 256).open(&format!("{SERVICE}/Update"), body).await;
    // The stream is reset after the 431, and the client may see the reset first.
    let status = response.ok().map(|response| response.status().as_u16());
    assert!(matches!(status, None | Some(431)), "{status:?}");
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn a_request_of_unknown_length_is_refused_as_soon_as_it_is_too_large() {
    let server = Setup::sandbox().start().await;
    let result = server.stall("Update", vec![0_u8; 260 * 1024].into()).await;
    assert_error(result, Code::OutOfRange, "REQUEST_TOO_LARGE");
}

#[tokio::test]
async fn a_request_has_10_s_to_arrive_however_distant_its_deadline_is() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let client = server.deadline(3_600_000);
    let metrics = server.port("metrics").await;
    let started = Instant::now();
    let call = async {
        let result = client.stall("Update", encode("Update", update())).await;
        assert_error(result, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
        started.elapsed()
    };
    let probe = async {
        let body = StreamBody::new(stream::pending::<Result<Frame<Bytes>, Infallible>>());
        let response = client.open("grpc.health.v1.Health/Check", BodyExt::boxed(body)).await;
        let answer = Answer::read(response.unwrap()).await.unwrap();
        assert_eq!(answer.message().unwrap_err().code(), Code::DeadlineExceeded);
        started.elapsed()
    };
    let all = async { tokio::join!(call, probe, wait_for_hang_up(&metrics, b"GET /")) };
    let (call, probe, scrape) = timeout(PATIENCE, all).await.expect("three answers");
    for waited in [call, probe, scrape] {
        assert!((10..15).contains(&waited.as_secs()), "{waited:?}");
    }
}

/// Data that follows an answer counts as an error of the connection, which other calls share.
#[tokio::test]
async fn a_refusal_waits_250_ms_for_the_rest_of_its_request() {
    let server = Setup::sandbox().start().await;
    let client = server.header("grpc-encoding", "snappy");
    let started = Instant::now();
    let result = client.stall("Update", encode("Update", update())).await;
    assert_error(result, Code::Unimplemented, "INVALID_REQUEST");
    assert!(started.elapsed().as_millis() >= 250);
}
