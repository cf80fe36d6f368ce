//! Sends thousands of calls through a proxy that drops, delays and truncates traffic. Afterwards,
//! the sandbox's state must agree with what each caller was told.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::support::{faulty::Proxy, *};

const CALLS: u64 = 4000;
const CONCURRENCY: usize = 64;
const DEADLINE_MILLIS: u64 = 2000;

/// Each call has a token of its own, so the final state tells what the call did.
fn token(call: u64) -> String {
    format!("token-{call}")
}

fn rotates(call: u64) -> bool {
    call.is_multiple_of(2)
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_rotated_twice_or_misreported() {
    let (proxy, upstream) = Proxy::start(Step::Hang).await;
    let create = async |call| {
        let fields = json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob", "accessToken": token(call), "refreshToken": token(call)});
        assert_eq!(proxy.sandbox.post("create", &fields).await.1["action"], "OK");
    };
    stream::iter(0..CALLS).for_each_concurrent(CONCURRENCY, create).await;
    let server = Setup::v3(&upstream.url).start().await;

    // The refresh token survives a rotation, so a duplicate request would rotate the token again.
    let calls = stream::iter(0..CALLS).map(async |call| {
        let request = json!({"refreshToken": token(call), "scopes": {"values": ["email"]}, "accessTokenValueUpdated": rotates(call)});
        (call, server.header("x-request-id", call.to_string()).deadline(DEADLINE_MILLIS).update(request).await)
    });
    let answers: Vec<_> = calls.buffer_unordered(CONCURRENCY).collect().await;
    assert_eq!(server.stop().await.matches(r#""message":"call""#).count() as u64, CALLS);

    let mut outcomes = BTreeMap::<_, u32>::new();
    for (call, answer) in answers {
        let rotated = proxy.stored(&token(call)).await.is_none();
        assert!(
            !rotates(call) || proxy.tally(call, |_| {}).applied <= 1,
            "call {call} rotated twice"
        );
        let outcome = match answer {
            Ok(response) => {
                assert_eq!(rotated, rotates(call));
                let value = response["accessToken"].as_str().map_or(token(call), String::from);
                assert_eq!(
                    proxy.stored(&value).await.expect("the value that was returned")["scopes"],
                    json!(["email"])
                );
                "OK".into()
            }
            Err(status) => reason(&status),
        };
        assert!(
            !rotated || outcome == "OK" || outcome == "OUTCOME_UNKNOWN",
            "call {call} rotated, but was told {outcome}"
        );
        assert!(rotates(call) || outcome != "OUTCOME_UNKNOWN");
        *outcomes.entry((outcome, rotated)).or_default() += 1;
    }
    for (outcome, rotated) in
        [("OK", true), ("OK", false), ("OUTCOME_UNKNOWN", true), ("OUTCOME_UNKNOWN", false)]
    {
        assert!(outcomes[&(outcome.into(), rotated)] > 50, "the faults were too few: {outcomes:?}");
    }
}
