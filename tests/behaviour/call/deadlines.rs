//! Deadlines, and callers that go away.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::support::{
    client::encode,
    network::{Network, State},
    pki::Authority,
    upstream::reserved_port,
    *,
};

#[tokio::test]
async fn expiry_is_deadline_exceeded_and_says_if_the_outcome_is_unknown() {
    let upstream = Upstream::script([Step::Hang]).await;
    let server = Setup::v3(&upstream.url).args(["--timeout", "1h"]).start().await;
    let client = server.deadline(1000);
    let (plain, rotated, created) = tokio::join!(
        client.update(update()),
        client.update(rotation()),
        client.call("Create", creation())
    );
    assert_error(plain, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    assert_has(
        assert_error(rotated, Code::DeadlineExceeded, "OUTCOME_UNKNOWN").message(),
        "token_id",
    );
    assert_error(created, Code::DeadlineExceeded, "OUTCOME_UNKNOWN");
    assert_eq!(upstream.count(), 3);
}

#[tokio::test]
async fn the_timeout_applies_only_where_the_caller_has_no_deadline() {
    let upstream = Upstream::new(|seen| match seen.headers["request-id"].as_str() {
        "slow" => Step::ok().after(600),
        _ => Step::Hang,
    })
    .await;
    let server = Setup::v3(&upstream.url).args(["--timeout", "200ms"]).start().await;
    for client in [Client::clone(&server), server.header("grpc-timeout", "soon")] {
        assert_error(client.update(update()).await, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    }
    for timeout in ["30S", "99999999H", "50000000u"] {
        server.id("slow").header("grpc-timeout", timeout).update(update()).await.unwrap();
    }
}

#[tokio::test]
async fn one_deadline_covers_all_attempts() {
    let upstream = Upstream::script([Step::status(503).after(400)]).await;
    let server = Setup::v3(&upstream.url).args(["--max-attempts", "15"]).start().await;
    let status = server.deadline(6000).update(update()).await.unwrap_err();
    assert!(["DEADLINE_EXCEEDED", "AUTHLETE_UNAVAILABLE"].contains(&reason(&status).as_str()));
    // That is more than the default of three attempts, and far fewer than the fifteen allowed.
    assert!((4..=9).contains(&upstream.count()), "{}", upstream.count());
}

#[tokio::test]
async fn a_rotation_that_never_left_is_not_in_doubt() {
    // The port accepts, but never answers the TLS handshake, so connecting times out.
    let listener = reserved_port().listen(8).unwrap();
    let files = Files::new();
    let setup = Setup::v3(&format!("https://{}", listener.local_addr().unwrap()))
        .args(["--max-attempts", "1"]);
    let server =
        setup.args(["--upstream-ca", &files.write("ca", Authority::new().pem())]).start().await;
    let result = server.deadline(600_000).update(rotation()).await;
    assert_has(
        assert_error(result, Code::Unavailable, "AUTHLETE_UNAVAILABLE").message(),
        "cannot connect",
    );
    for client in [server.deadline(300), server.header("grpc-timeout", "1n")] {
        assert_error(client.update(rotation()).await, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    }
}

#[tokio::test]
async fn a_request_that_never_ends_is_not_acted_on() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let result = server.deadline(200).stall("Update", encode("Update", rotation())).await;
    assert_error(result, Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn no_attempt_starts_after_the_caller_has_gone() {
    let (upstream, server) =
        scripted([Step::status(429).header("retry-after", "200"), Step::ok()]).await;
    let call = server.deadline(600_000).spawn("Update", rotation());
    upstream.received(1).await;
    call.abort();
    let line = server.audit(0).await;
    assert_eq!(
        json!([line["code"], line["abandoned"], line["attempts"]]),
        json!(["CANCELLED", true, 1])
    );
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn a_write_whose_caller_has_gone_is_audited_with_its_real_outcome() {
    let gate = CancellationToken::new();
    let (upstream, server) = scripted([Step::ok().gated(&gate), Step::Hang]).await;
    let expected =
        [json!(["OK", null, "A135001", true]), json!(["CANCELLED", "OUTCOME_UNKNOWN", null, true])];
    for (index, expected) in expected.into_iter().enumerate() {
        let call = server.deadline(600_000).spawn("Update", rotation());
        upstream.received(index + 1).await;
        call.abort();
        call.await.unwrap_err();
        // These health checks follow the cancellation on the same connection, so the server has
        // seen the cancellation by the time they return.
        for _ in 0..10 {
            server.health("").await.unwrap();
        }
        gate.cancel();
        let line = server.audit(index).await;
        assert_eq!(
            json!([line["code"], line["reason"], line["result_code"], line["abandoned"]]),
            expected
        );
    }
}

/// A deadline of 2 s gives the server 1,900 ms. A wait of this long leaves it 150 ms or less.
const UNTIL_THE_LAST_MOMENT: Duration = Duration::from_millis(1750);

#[tokio::test]
async fn a_write_that_gets_its_lock_at_the_last_moment_is_sent_only_if_it_can_be_repeated() {
    let gate = CancellationToken::new();
    let (upstream, server) = scripted([Step::ok().gated(&gate), Step::ok()]).await;
    let holder = server.spawn("Update", json!({"accessToken": "the-token", "removeScopes": ["a"]}));
    upstream.received(1).await;
    let rotating = server.deadline(2000).spawn("Update", with(update(), rotation()));
    let patient = server.deadline(60_000).spawn("Update", update());
    sleep(UNTIL_THE_LAST_MOMENT).await;
    gate.cancel();
    holder.await.unwrap().unwrap();
    patient.await.unwrap().unwrap();

    // On a busy machine the deadline may pass before the lock is free.
    let status = rotating.await.unwrap().unwrap_err();
    assert!(["DEADLINE_EXCEEDED", "TOKEN_BUSY"].contains(&reason(&status).as_str()), "{status:?}");
    assert_eq!((error_metadata(&status, "may_be_applied"), upstream.count()), (None, 2));
}

#[tokio::test]
async fn a_rotation_that_gets_its_connection_at_the_last_moment_is_not_sent() {
    let authority = Authority::new();
    let files = Files::new();
    let upstream = Upstream::on(
        reserved_port(),
        Some(authority.issue(&["127.0.0.1"]).acceptor()),
        async |_| Step::ok(),
    );
    let network = Network::to(upstream.url.replace("https://", ""), Duration::ZERO).await;
    // This text is in the first message of the TLS handshake.
    network.set(State::HoldAt("http/1.1"));
    let setup = Setup::v3(&format!("https://{}", network.address));
    let setup = setup.args(["--upstream-protocol", "http1", "--no-warm-up"]);
    let server = setup.args(["--upstream-ca", &files.write("ca", authority.pem())]).start().await;
    let rotating = server.deadline(2000).spawn("Update", rotation());
    sleep(UNTIL_THE_LAST_MOMENT).await;
    network.set(State::Open);

    let status = assert_error(rotating.await.unwrap(), Code::DeadlineExceeded, "DEADLINE_EXCEEDED");
    server.update(update()).await.unwrap();
    assert_eq!((error_metadata(&status, "may_be_applied"), upstream.count()), (None, 1));
}

#[tokio::test]
async fn a_short_deadline_alone_does_not_keep_a_rotation_from_being_sent() {
    let (upstream, server) = scripted([Step::ok()]).await;
    // A busy machine can delay a call as a wait would, so it gets more than one try.
    eventually("a rotation", async || server.deadline(200).update(rotation()).await.ok()).await;
    assert_eq!(upstream.last().json(), rotation());
}
