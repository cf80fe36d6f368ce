//! The Prometheus metrics.

use tokio_util::sync::CancellationToken;

use crate::support::{client::framed, *};

#[tokio::test]
async fn they_count_calls_attempts_and_what_is_in_flight() {
    let gate = CancellationToken::new();
    let upstream =
        Upstream::script([Step::status(503), Step::ok().gated(&gate), Step::status(400)]).await;
    let server = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let call = server.spawn("Update", update());
    upstream.received(2).await;
    assert_eq!(server.metric("calls_in_flight").await, Some(1.0));
    gate.cancel();
    call.await.unwrap().unwrap();
    server.call("Create", creation()).await.unwrap_err();

    for (name, value) in [
        (r#"calls_total{method="Update",code="OK",reason=""}"#, 1.0),
        (
            r#"calls_total{method="Create",code="INVALID_ARGUMENT",reason="AUTHLETE_BAD_REQUEST"}"#,
            1.0,
        ),
        (r#"call_duration_seconds_count{method="Update"}"#, 1.0),
        (r#"upstream_duration_seconds_count{method="Update"}"#, 2.0),
        (r#"retries_total{method="Update"}"#, 1.0),
        ("calls_in_flight", 0.0),
        ("connections", 1.0),
    ] {
        assert_eq!(server.metric(name).await, Some(value), "{name}");
    }
}

#[tokio::test]
async fn a_caller_cannot_add_a_series() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    server.update(update()).await.unwrap_err();
    let series = server.metrics().await.lines().count();
    for index in 0..20 {
        server.send(&format!("Made{index}"), framed(&[])).await.unwrap();
        let request = serde_json::json!({"accessToken": index.to_string(), "scopes": {"values": [index.to_string()]}});
        server.header("x-request-id", index.to_string()).update(request).await.unwrap_err();
    }
    assert_eq!(server.metrics().await.lines().count(), series);
}
