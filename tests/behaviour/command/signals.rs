//! How the server handles signals, including shutdown.

use std::time::Duration;

use prost::Message;
use rustix::process::Signal;
use serde_json::json;
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;
use tonic_health::pb::{HealthCheckResponse, health_check_response::ServingStatus};

use crate::support::{client::Answer, *};

#[tokio::test]
async fn calls_in_flight_finish_and_new_ones_are_refused() {
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT] {
        let gate = CancellationToken::new();
        let (upstream, server) = scripted([Step::ok().gated(&gate)]).await;
        let call = server.spawn("Update", rotation());
        upstream.received(1).await;
        server.signal(signal);
        eventually("a closed port", async || TcpStream::connect(&server.address).await.err()).await;
        assert_eq!(server.update(update()).await.unwrap_err().code(), Code::Unavailable);

        gate.cancel();
        assert_eq!(call.await.unwrap().unwrap()["accessToken"], "new-token");
        assert_has(&server.exited().await, r#""code":"OK""#);
        assert_eq!(upstream.count(), 1);
    }
}

#[tokio::test]
async fn a_client_that_has_not_heard_of_the_shutdown_is_told_to_go_elsewhere() {
    let (upstream, server) = scripted([Step::Hang, Step::ok()]).await;
    let client = Client::ignoring_goaway(TcpStream::connect(&server.address).await.unwrap()).await;
    let _held = client.spawn("Update", rotation());
    upstream.received(1).await;
    server.signal(Signal::TERM);
    for name in ["", client::SERVICE] {
        eventually("NOT_SERVING", async || {
            client.health(name).await.ok().filter(|status| *status == ServingStatus::NotServing)
        })
        .await;
    }
    let result = client.call("Create", creation()).await;
    let status = assert_error(result, Code::Unavailable, "SHUTTING_DOWN");
    assert_eq!(status.metadata().get("grpc-retry-pushback-ms").unwrap(), "0");
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn the_exit_waits_for_a_write_whose_caller_has_gone() {
    let gate = CancellationToken::new();
    let (upstream, server) = scripted([Step::ok().gated(&gate)]).await;
    let call = server.spawn("Update", rotation());
    upstream.received(1).await;
    call.abort();
    call.await.unwrap_err();
    server.signal(Signal::TERM);
    eventually("the last connection's end", async || server.is_closed().then_some(())).await;
    // A server that waited only for its connections would exit now.
    sleep(Duration::from_millis(300)).await;
    gate.cancel();
    assert_has(&server.exited().await, r#""abandoned":true"#);
}

#[tokio::test]
async fn a_watch_hears_not_serving_and_nothing_idle_holds_up_the_exit() {
    let server = Setup::sandbox()
        .args(["--shutdown-timeout", "1h", "--handshake-timeout", "1h"])
        .start()
        .await;
    let _silent = TcpStream::connect(&server.address).await.unwrap();
    let mut deaf = TcpStream::connect(&server.address).await.unwrap();
    deaf.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
    let watches =
        [server.open_health("Watch", "").await, server.open_health("Watch", client::SERVICE).await];
    server.stop().await;
    for watch in watches {
        let updates = Answer::read(watch.unwrap()).await.unwrap().body;
        let last = HealthCheckResponse::decode(updates.slice(updates.len() - 2..)).unwrap();
        assert_eq!(last.status(), ServingStatus::NotServing);
    }
}

#[tokio::test]
async fn calls_left_at_the_limit_get_a_true_answer_and_an_audit_line() {
    let upstream = Upstream::script([Step::Hang]).await;
    let server = Setup::v3(&upstream.url)
        .args(["--shutdown-timeout", "4s", "--timeout", "1h"])
        .start()
        .await;
    let plain = server.spawn("Update", update());
    let rotated = server.spawn("Update", rotation());
    let created = server.spawn("Create", creation());
    upstream.received(3).await;
    let started = Instant::now();
    let log = server.stop().await;
    // The last second is kept for the answers. The default limit is fifteen seconds.
    assert!((3..8).contains(&started.elapsed().as_secs()), "{:?}", started.elapsed());
    assert_error(created.await.unwrap(), Code::Unknown, "OUTCOME_UNKNOWN");
    assert_error(plain.await.unwrap(), Code::Unavailable, "SHUTTING_DOWN");
    assert_error(rotated.await.unwrap(), Code::Unknown, "OUTCOME_UNKNOWN");
    assert_has(&log, r#""reason":"OUTCOME_UNKNOWN""#);
}

#[tokio::test]
async fn a_reader_of_the_log_that_has_stalled_does_not_hold_up_the_exit() {
    let mut server = Setup::sandbox().start().await;
    let _stall = server.log_gate.clone().write_owned().await;
    for _ in 0..200 {
        server
            .update(
                json!({"accessToken": "sandbox-token", "scopes": {"values": ["s".repeat(1000)]}}),
            )
            .await
            .unwrap();
    }
    server.signal(Signal::TERM);
    assert!(tokio::time::timeout(PATIENCE, server.child.wait()).await.unwrap().unwrap().success());
}

#[tokio::test]
async fn other_signals_end_neither_a_call_nor_the_server() {
    let gate = CancellationToken::new();
    let (upstream, server) = scripted([Step::ok().gated(&gate)]).await;
    let call = server.spawn("Update", rotation());
    upstream.received(1).await;
    for signal in [Signal::USR1, Signal::USR2, Signal::ALARM, Signal::PIPE, Signal::HUP] {
        server.signal(signal);
    }
    server.logged("reading the files again").await;
    gate.cancel();
    assert_eq!(call.await.unwrap().unwrap()["accessToken"], "new-token");
    server.update(update()).await.unwrap();
}

#[tokio::test]
async fn a_request_that_is_still_arriving_at_the_cutoff_is_answered_and_logged() {
    let flags = ["--shutdown-timeout", "2s", "--metrics-listen", "127.0.0.1:0"];
    let server = Setup::sandbox().args(flags).start().await;
    let stop = async {
        eventually("the call", async || {
            server.metric("calls_in_flight").await.filter(|calls| *calls == 1.0)
        })
        .await;
        server.signal(Signal::TERM);
    };
    let (answer, ()) = tokio::join!(server.stall("Update", bytes::Bytes::from_static(&[0])), stop);
    assert_error(answer, Code::Unavailable, "SHUTTING_DOWN");
    assert_has(&server.exited().await, "SHUTTING_DOWN");
}
