//! Counting the new values that reach no caller and are not stored for a repeat.

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::support::{redis::Redis, *};

#[derive(Clone, Copy, Debug)]
enum Caller {
    Waits,
    Cancels,
    TimesOut,
}

async fn lost(server: &Server, method: &str) -> Option<f64> {
    server.metric(&format!(r#"values_lost_total{{method="{method}"}}"#)).await
}

fn with_metrics(upstream: &Upstream) -> Setup {
    Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"])
}

/// Makes one call, whose `reply` comes only once `caller` has done what it does.
async fn is_lost(method: &'static str, request: Value, caller: Caller, reply: Step) -> bool {
    let gate = CancellationToken::new();
    let upstream = Upstream::script([reply.gated(&gate)]).await;
    let server = with_metrics(&upstream).start().await;
    assert_eq!(lost(&server, method).await, Some(0.0));
    let deadline = if matches!(caller, Caller::TimesOut) { 2000 } else { 60_000 };
    let call = server.deadline(deadline).spawn(method, request);
    upstream.received(1).await;
    match caller {
        Caller::Waits => {}
        Caller::Cancels => abandon(&server, call).await,
        Caller::TimesOut => drop(call.await.unwrap().unwrap_err()),
    }
    gate.cancel();
    let is_lost = server.audit(0).await["value_lost"] == true;
    assert_eq!(lost(&server, method).await, Some(f64::from(is_lost)));
    is_lost
}

#[tokio::test]
async fn a_value_is_lost_unless_its_caller_or_the_store_has_it() {
    use Caller::*;
    // The last columns say whether the value is lost without an idempotency key, and with one.
    let rows = [
        (Waits, Step::ok(), [false, false]),
        (Waits, Step::status(400), [false, false]),
        (Waits, Step::status(504), [true, true]),
        (Cancels, Step::ok(), [true, false]),
        (Cancels, Step::status(400), [false, false]),
        (Cancels, Step::status(504), [true, true]),
        (TimesOut, Step::ok(), [true, false]),
        (TimesOut, Step::status(504), [true, true]),
    ];
    let check = async |(caller, reply, expected): (Caller, Step, [bool; 2])| {
        for (method, request) in [("Update", rotation()), ("Create", creation())] {
            let requests = [request.clone(), with_idempotency_key(request)];
            for (request, expected) in requests.into_iter().zip(expected) {
                let row = format!("{caller:?} {reply:?} {request}");
                assert_eq!(
                    is_lost(method, request, caller, reply.clone()).await,
                    expected,
                    "{row}"
                );
            }
        }
        assert!(!is_lost("Update", update(), caller, reply).await);
    };
    futures_util::future::join_all(rows.map(check)).await;
}

#[tokio::test]
async fn a_rotation_that_keeps_the_old_value_loses_none() {
    let same = Step::json(200, json!({"action": "OK", "accessToken": "the-token"}));
    assert!(!is_lost("Update", rotation(), Caller::Waits, same).await);
}

#[tokio::test]
async fn an_imported_token_loses_only_a_refresh_token_that_authlete_makes() {
    let of_user = json!({"grantType": "GRANT_TYPE_PASSWORD", "subject": "alice"});
    for (fields, expected) in [
        (json!({}), false),
        (of_user.clone(), true),
        (with(of_user, json!({"refreshToken": "imported-too"})), false),
    ] {
        let request = with(with(creation(), json!({"accessToken": "imported"})), fields);
        assert_eq!(is_lost("Create", request, Caller::Cancels, Step::ok()).await, expected);
    }
}

#[tokio::test]
async fn repeats_add_nothing() {
    let upstream = Upstream::script([Step::status(504)]).await;
    let server = with_metrics(&upstream).start().await;
    for index in 0..3 {
        assert_error(server.update(idempotent_rotation()).await, Code::Unknown, "OUTCOME_UNKNOWN");
        assert_eq!(server.audit(index).await["value_lost"] == true, index == 0);
    }
    assert_eq!(lost(&server, "Update").await, Some(1.0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_a_value_that_cannot_be_stored_is_lost_only_if_its_caller_had_gone() {
    let redis = Redis::start(&[]).await;
    let gate = CancellationToken::new();
    let upstream = Upstream::script([Step::ok(), Step::ok().gated(&gate)]).await;
    let setup = with_metrics(&upstream).args(["--idempotency-window", "2s", "--timeout", "1m"]);
    let replicas = redis.replicas(setup).await;
    let server = &replicas.0[0];
    let keyed = |name: &str| with(rotation(), json!({"idempotencyKey": name.repeat(8)}));
    server.update(keyed("stored")).await.unwrap();
    let served = server.id("served").spawn("Update", keyed("first"));
    let cancelled = server.id("cancelled").spawn("Update", keyed("second"));
    upstream.received(3).await;
    abandon(server, cancelled).await;
    drop(redis);
    gate.cancel();

    served.await.unwrap().unwrap();
    server.nth_logged("a response could not be stored", 1).await;
    assert_eq!(server.logged("value_lost").await["request_id"], "cancelled");
    assert_eq!(lost(server, "Update").await, Some(1.0));
}
