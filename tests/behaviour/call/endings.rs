//! However a call ends, it is answered, logged and counted once, and gives its slot back.

use std::time::Duration;

use bytes::Bytes;
use serde_json::json;
use tokio::{
    io::{copy_bidirectional, duplex},
    net::TcpStream,
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use crate::support::{
    client::{encode, framed},
    relay::Relay,
    *,
};

/// A server with one slot, and the caller `shop`, which may only replace scopes.
async fn strict(upstream: &Upstream, files: &Files) -> Server {
    let policy = caller("shop", "methods = ['Update']\nchanges = ['scopes']\nscopes = ['email']");
    let setup = Setup::v3(&upstream.url).args(["--policy", &files.write("policy", policy)]);
    let flags = ["--max-in-flight", "1", "--timeout", "5m", "--metrics-listen", "127.0.0.1:0"];
    setup.args(flags).start().await
}

async fn counted(server: &Server, code: &str, reason: &str) -> f64 {
    let series = format!(r#"calls_total{{method="Update",code="{code}",reason="{reason}"}}"#);
    server.metric(&series).await.unwrap_or_default()
}

#[tokio::test]
async fn a_call_that_ends_at_any_step_has_its_request_id_one_line_and_one_count() {
    let upstream = Upstream::granting().await;
    let files = Files::new();
    let server = strict(&upstream, &files).await;
    let stranger = server.key("stranger");
    let shop = server.key("shop");
    let snappy = shop.header("grpc-encoding", "snappy");
    let valid = encode("Update", update());
    let cases = [
        (&stranger, valid.clone(), "UNAUTHENTICATED", "CALLER_UNKNOWN"),
        (&snappy, valid.clone(), "UNIMPLEMENTED", "INVALID_REQUEST"),
        (&shop, Bytes::new(), "INVALID_ARGUMENT", "INVALID_REQUEST"),
        (&shop, framed(&vec![0; 256 * 1024 + 1]), "OUT_OF_RANGE", "REQUEST_TOO_LARGE"),
        (&shop, framed(b"\x0a\x02\xff\xfe"), "INVALID_ARGUMENT", "INVALID_REQUEST"),
        (&shop, encode("Update", json!({})), "INVALID_ARGUMENT", "INVALID_REQUEST"),
        (&shop, encode("Update", rotation()), "PERMISSION_DENIED", "POLICY_DENIED"),
        (&shop, valid, "OK", ""),
    ];
    for (index, (client, body, code, reason)) in cases.into_iter().enumerate() {
        let by_caller = format!(r#"calls_by_caller_total{{caller="shop",code="{code}"}}"#);
        let counts = async || {
            let own = server.metric(&by_caller).await.unwrap_or_default();
            [counted(&server, code, reason).await, own]
        };
        let id = format!("call-{index}");
        let before = counts().await;
        let answer = client.id(&id).send("Update", body).await.unwrap();
        assert_eq!(answer.metadata["x-request-id"], id.as_str());

        let line = server.audit(index).await;
        let is_known = code != "UNAUTHENTICATED";
        assert_eq!(
            ["request_id", "caller", "code", "reason"]
                .map(|name| line[name].as_str().unwrap_or_default()),
            [id.as_str(), if is_known { "shop" } else { "" }, code, reason]
        );
        assert!(line["abandoned"].is_null() && line["may_be_applied"].is_null(), "{line}");
        let expected = [before[0] + 1.0, before[1] + f64::from(u8::from(is_known))];
        assert_eq!(counts().await, expected, "{index}");
    }
    assert_eq!(server.metric("calls_in_flight").await, Some(0.0));
    assert_eq!(server.metric(r#"call_duration_seconds_count{method="Update"}"#).await, Some(8.0));
    assert_eq!(server.stop().await.matches(r#""message":"call""#).count(), 8);
}

#[tokio::test]
async fn the_caller_and_then_the_load_are_checked_before_the_message_is_read() {
    let upstream = Upstream::script([Step::Hang]).await;
    let files = Files::new();
    let server = strict(&upstream, &files).await;
    let _held = server.key("shop").spawn("Update", update());
    upstream.received(1).await;
    for (key, code, reason) in [
        ("stranger", Code::Unauthenticated, "CALLER_UNKNOWN"),
        ("shop", Code::Unavailable, "OVERLOADED"),
    ] {
        assert_error(server.key(key).stall("Update", framed(&[])).await, code, reason);
    }
    assert_eq!(server.audit(1).await["caller"], "shop");
}

#[tokio::test]
async fn a_caller_that_disconnects_before_its_request_ends_is_logged_and_not_served() {
    let upstream = Upstream::granting().await;
    let files = Files::new();
    let server = strict(&upstream, &files).await;
    let (own_end, mut other_end) = duplex(65536);
    let mut socket = TcpStream::connect(&server.address).await.unwrap();
    let wire = tokio::spawn(async move { copy_bidirectional(&mut other_end, &mut socket).await });
    let client = Client::over(own_end).await.key("shop");
    tokio::spawn(async move { client.stall("Update", encode("Update", update())).await });
    let load_becomes = async |calls: f64, connections: f64| {
        eventually("the load", async || {
            let load =
                [server.metric("calls_in_flight").await?, server.metric("connections").await?];
            (load == [calls, connections]).then_some(())
        })
        .await;
    };
    load_becomes(1.0, 2.0).await;
    wire.abort();
    load_becomes(0.0, 1.0).await;

    let line = server.audit(0).await;
    assert_eq!(json!([line["code"], line["abandoned"]]), json!(["CANCELLED", true]));
    assert_eq!((counted(&server, "CANCELLED", "").await, upstream.count()), (1.0, 0));
}

#[tokio::test]
async fn an_abandoned_call_keeps_its_slot_and_counts_as_cancelled_with_what_needs_an_alert() {
    let request = with(rotation(), json!({"scopes": {"values": ["email", "admin"]}}));
    // The columns are the reply, the line's code, the reason that is counted, and whether it warns.
    for (reply, code, reason, warns) in [
        (Step::cut(), "UNKNOWN", "OUTCOME_UNKNOWN", false),
        (Step::status(400), "INVALID_ARGUMENT", "", false),
        (Step::scopes(&["email"]), "OK", "", true),
    ] {
        let gate = CancellationToken::new();
        let upstream = Upstream::script([reply.gated(&gate)]).await;
        let flags = ["--max-in-flight", "1", "--metrics-listen", "127.0.0.1:0"];
        let server = Setup::v3(&upstream.url).args(flags).start().await;
        let call = server.spawn("Update", request.clone());
        upstream.received(1).await;
        abandon(&server, call).await;
        assert_error(server.call("List", json!({})).await, Code::Unavailable, "OVERLOADED");
        gate.cancel();

        let line = server.audit(1).await;
        assert_eq!(json!([line["code"], line["abandoned"]]), json!([code, true]));
        assert_eq!(counted(&server, "CANCELLED", reason).await, 1.0, "{code}");
        assert_eq!(line["warnings"].is_string(), warns, "{line}");
        for warning in line["warnings"].as_str().unwrap_or_default().split_whitespace() {
            let series = format!(r#"warnings_total{{method="Update",reason="{warning}"}}"#);
            assert_eq!(server.metric(&series).await, Some(1.0));
        }
    }
}

#[tokio::test]
async fn a_deadline_that_passes_after_the_caller_has_gone_is_not_counted() {
    let relay = Relay::start().await;
    let server = relay.setup().start().await;
    let call = server.id("held").deadline(1500).spawn("Update", idempotent_rotation());
    relay.has_heard("held").await;
    abandon(&server, call).await;
    sleep(Duration::from_millis(1500)).await;
    relay.gate.cancel();
    assert_eq!(server.audit(0).await["code"], "OK");
    assert_eq!(counted(&server, "DEADLINE_EXCEEDED", "DEADLINE_EXCEEDED").await, 0.0);
    assert_eq!(counted(&server, "CANCELLED", "").await, 1.0);
}

/// Tests are always built to unwind, so only the manifest can show this.
#[test]
fn no_profile_aborts_on_a_panic() {
    let manifest = include_str!("../../../Cargo.toml");
    assert!(!manifest.lines().any(|line| line.starts_with("panic") && line.contains("abort")));
}
