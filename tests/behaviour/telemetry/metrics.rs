//! The Prometheus metrics.

use rustix::process::Signal;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::support::{
    client::framed,
    pki::{Authority, dpop_key, secured},
    relay::Relay,
    upstream::reserved_port,
    *,
};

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
        let request =
            json!({"accessToken": index.to_string(), "scopes": {"values": [index.to_string()]}});
        server.header("x-request-id", index.to_string()).update(request).await.unwrap_err();
    }
    assert_eq!(server.metrics().await.lines().count(), series);
}

#[tokio::test]
async fn series_to_alert_on_start_at_zero() {
    let upstream = Upstream::script([Step::cut()]).await;
    let server = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let unknown =
        |code| format!(r#"calls_total{{method="Update",code="{code}",reason="OUTCOME_UNKNOWN"}}"#);
    for code in ["UNKNOWN", "DEADLINE_EXCEEDED", "CANCELLED"] {
        assert_eq!(server.metric(&unknown(code)).await, Some(0.0));
    }
    server.update(rotation()).await.unwrap_err();
    assert_eq!(server.metric(&unknown("UNKNOWN")).await, Some(1.0));
    assert!(!server.metrics().await.contains("caller="));
}

#[tokio::test]
async fn they_show_callers_a_failed_reload_and_the_certificates_expiry() {
    let authority = Authority::new();
    let files = Files::new();
    let policy = caller(r#"the "shop""#, "methods = ['Create']");
    let flags = ["--metrics-listen", "127.0.0.1:0", "--policy", &files.write("policy", &policy)];
    let server = secured(&authority, &files).args(flags).start().await;
    assert_eq!(
        server.metric(r#"certificate_expiry_timestamp_seconds{file="tls"}"#).await,
        Some(pki::DISTANT as f64)
    );

    let successes = r#"calls_by_caller_total{caller="the \"shop\"",code="OK"}"#;
    for code in ["OK", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED"] {
        assert_eq!(server.metric(&successes.replace("OK", code)).await, Some(0.0), "{code}");
    }
    let client = authority.connect(&server.address, None).await.unwrap();
    client.key(r#"the "shop""#).call("Create", creation()).await.unwrap();
    assert_eq!(server.metric(successes).await, Some(1.0));

    for (text, line, failed) in
        [("oops", "keeping the last good value", 1.0), (&policy, "reloaded", 0.0)]
    {
        assert_eq!(server.metric(r#"reload_failed{file="policy"}"#).await, Some(1.0 - failed));
        files.write("policy", text);
        server.logged(line).await;
        assert_eq!(server.metric(r#"reload_failed{file="policy"}"#).await, Some(failed));
    }
}

fn calls(code: &str, reason: &str) -> String {
    format!(r#"calls_total{{method="Update",code="{code}",reason="{reason}"}}"#)
}

#[tokio::test]
async fn a_call_that_ends_after_its_caller_was_answered_counts_as_that_answer() {
    let relay = Relay::start().await;
    let server = relay.setup().start().await;
    let counts = async || {
        let late = calls("DEADLINE_EXCEEDED", "DEADLINE_EXCEEDED");
        [server.metric(&late).await.unwrap(), server.metric(&calls("OK", "")).await.unwrap()]
    };
    let first = server.id("held").deadline(1500).update(idempotent_rotation()).await;
    let status = assert_error(first, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    assert_eq!(status.metadata().get("x-request-id").unwrap(), "held");
    assert_eq!(error_metadata(&status, "may_be_applied").as_deref(), Some("true"));
    assert_eq!(counts().await, [1.0, 0.0]);
    relay.gate.cancel();
    assert_eq!(server.audit(0).await["code"], "OK");
    assert_eq!(counts().await, [1.0, 0.0]);
    server.update(idempotent_rotation()).await.unwrap();
    assert_eq!(counts().await, [1.0, 1.0]);
}

#[tokio::test]
async fn a_success_that_nobody_heard_counts_as_cancelled() {
    let relay = Relay::start().await;
    let server = relay.setup().start().await;
    let call = server.id("held").spawn("Update", idempotent_rotation());
    relay.has_heard("held").await;
    call.abort();
    call.await.unwrap_err();
    // These follow the cancellation on the same connection, so the server sees it first.
    for _ in 0..10 {
        server.health("").await.unwrap();
    }
    relay.gate.cancel();
    assert_eq!(server.audit(0).await["code"], "OK");
    assert_eq!(server.metric(&calls("CANCELLED", "")).await, Some(1.0));
    assert_eq!(server.metric(&calls("OK", "")).await, Some(0.0));
}

#[tokio::test]
async fn warnings_are_counted_from_zero_even_if_the_call_then_fails() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let count = async |reason| {
        server.metric(&format!(r#"warnings_total{{method="Update",reason="{reason}"}}"#)).await
    };
    assert_eq!([count("LOCK_LOST").await, count("NOT_PRESENT").await], [Some(0.0); 2]);
    server.update(by_id(json!({"removeScopes": ["email"]}))).await.unwrap();
    let removal = by_id(json!({"removeScopes": ["email", "openid"]}));
    let failure = server.id("sandbox-not-applied").update(removal).await;
    assert_has(assert_error(failure, Code::Internal, "NOT_APPLIED").message(), "NOT_PRESENT");
    assert_eq!(server.audit(1).await["warnings"], "NOT_PRESENT");
    assert_eq!([count("LOCK_LOST").await, count("NOT_PRESENT").await], [Some(0.0), Some(2.0)]);
}

#[tokio::test]
async fn each_file_that_reloads_has_its_own_reload_failed() {
    let upstream = Upstream::granting().await;
    let files = Files::new();
    let closed = reserved_port();
    let identity = Authority::new().issue(&["localhost"]);
    let store = format!("redis+sentinel://{}/main", closed.local_addr().unwrap());
    let cases = [
        ("credential", "AUTHLETE_SERVICE_ACCESSTOKEN_FILE", "sandbox".to_owned()),
        ("dpop_key", "AUTHLETE_DPOP_KEY_FILE", dpop_key()),
        ("tls", "AUTHLETE_GRPC_TLS_CERT", identity.certificate),
        ("store_url", "AUTHLETE_GRPC_STORE_URL_FILE", store),
        ("sentinel_password", "AUTHLETE_GRPC_SENTINEL_PASSWORD_FILE", "password".to_owned()),
    ];
    let mut setup = Setup::v3(&upstream.url).env("AUTHLETE_SERVICE_ACCESSTOKEN", "").args([
        "--metrics-listen",
        "127.0.0.1:0",
        "--tls-key",
        &files.write("key", identity.key),
    ]);
    for (file, variable, contents) in &cases {
        setup = setup.env(variable, &files.write(file, contents));
    }
    let server = setup.start().await;
    for (file, ..) in &cases {
        let series = format!(r#"reload_failed{{file="{file}"}}"#);
        assert_eq!(server.metric(&series).await, Some(0.0), "{file}");
        files.write(file, "");
        server.signal(Signal::HUP);
        eventually(file, async || server.metric(&series).await.filter(|failed| *failed == 1.0))
            .await;
    }
}

#[tokio::test]
async fn the_expiry_follows_a_renewed_certificate() {
    let authority = Authority::new();
    let files = Files::new();
    let server =
        secured(&authority, &files).args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let expiry =
        async || server.metric(r#"certificate_expiry_timestamp_seconds{file="tls"}"#).await;
    assert_eq!(expiry().await, Some(pki::DISTANT as f64));
    let renewed = authority.issue_until(&["localhost"], 3_900_000_000);
    files.write("cert", renewed.certificate);
    files.write("key", renewed.key);
    eventually("the new expiry", async || expiry().await.filter(|time| *time == 3.9e9)).await;
}

#[tokio::test]
async fn they_are_served_as_open_metrics_at_one_path() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let url = format!("http://{}", server.port("metrics").await);
    assert_eq!(http_client().get(&url).send().await.unwrap().status(), 404);
    let response = http_client().get(url + "/metrics").send().await.unwrap();
    assert_has(
        response.headers()["content-type"].to_str().unwrap(),
        "application/openmetrics-text",
    );
}

#[tokio::test]
async fn a_scraper_that_accepts_only_plain_text_gets_prometheus_text() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let url = format!("http://{}/metrics", server.port("metrics").await);
    for (accept, is_plain) in [
        ("text/plain", true),
        ("application/vnd.google.protobuf;q=0.7, Text/Plain; version=0.0.4;q=0.3", true),
        ("application/openmetrics-text;version=1.0.0,text/plain;version=0.0.4;q=0.5", false),
        ("*/*", false),
    ] {
        let response = http_client().get(&url).header("accept", accept).send().await.unwrap();
        let content_type = response.headers()["content-type"].to_str().unwrap().to_owned();
        let page = response.text().await.unwrap();
        let (media_type, counter) = match is_plain {
            true => ("text/plain; version=0.0.4", "calls_total"),
            false => ("application/openmetrics-text", "calls"),
        };
        assert!(content_type.starts_with(media_type), "{accept}");
        assert_has(&page, &format!("# TYPE authlete_grpc_{counter} counter\n"));
        assert_eq!(page.ends_with("# EOF\n"), !is_plain);
    }
}
