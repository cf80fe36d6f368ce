//! The guard against an Authlete that omits the scopes or the properties when a token is read.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::support::{altered::altered_sandbox, *};

fn set(key: &str) -> Value {
    by_id(json!({"setProperties": [{"key": key, "value": "v"}]}))
}

async fn start(upstream: &Upstream) -> Server {
    Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await
}

async fn gauges(server: &Server) -> [Option<f64>; 2] {
    let gauge = async |list| server.metric(&format!(r#"edits_unsafe{{list="{list}"}}"#)).await;
    [gauge("scopes").await, gauge("properties").await]
}

#[tokio::test]
async fn a_right_guess_costs_one_request_once() {
    let (_sandbox, upstream) = altered_sandbox(|_| ()).await;
    let server = start(&upstream).await;
    let rotate = json!({"accessTokenValueUpdated": true});
    let token = server.update(with(set("a"), rotate)).await.unwrap();
    assert_eq!((warnings(&token), upstream.count()), (vec![], 3));
    assert_eq!(upstream.last().json(), json!({"accessToken": token["accessToken"]}));

    server.update(by_id(json!({"properties": {"allowEmpty": true}}))).await.unwrap();
    server.update(set("b")).await.unwrap();
    assert_eq!((upstream.count(), gauges(&server).await), (6, [Some(0.0); 2]));
}

#[tokio::test]
async fn a_list_that_reads_leave_out_is_erased_once_and_then_refused() {
    let removals = [json!({"removeScopes": ["email"]}), json!({"removeProperties": ["a"]})];
    let [fewer_scopes, fewer_properties] = removals.map(by_id);
    // Each case has the omitted list, an addition to it, a removal from it, and an edit of the other.
    let cases = [
        ("scopes", add("email"), fewer_scopes, set("a")),
        ("properties", set("a"), fewer_properties, add("email")),
    ];
    for (list, addition, removal, other) in cases {
        let (_sandbox, upstream) = altered_sandbox(move |passing| {
            if passing.is_read() {
                passing.leave_out(list);
            }
        })
        .await;
        let server = start(&upstream).await;
        assert_eq!(warnings(&server.update(addition.clone()).await.unwrap()), ["EDITS_UNSAFE"]);
        assert_eq!(server.audit(0).await["warnings"], "EDITS_UNSAFE");
        assert_eq!(server.logged("edits may erase").await["level"], "ERROR");
        let expected = [list == "scopes", list == "properties"].map(|is| Some(f64::from(is)));
        assert_eq!(gauges(&server).await, expected);

        let before = upstream.count();
        for edit in [addition, removal] {
            let refusal = server.update(edit).await;
            let status = assert_error(refusal, Code::FailedPrecondition, "EDITS_UNSAFE");
            assert_eq!(error_metadata(&status, "result_code"), None);
        }
        assert_eq!(upstream.count(), before + 2);
        assert_eq!(warnings(&server.update(other).await.unwrap()), [""; 0]);
        server.update(by_id(json!({list: {"allowEmpty": true}}))).await.unwrap();
    }
}

#[tokio::test]
async fn edits_that_start_together_do_not_all_guess() {
    let (_sandbox, upstream) = altered_sandbox(|passing| {
        if passing.is_read() {
            passing.leave_out("properties");
        }
    })
    .await;
    let server = Setup::v3(&upstream.url).start().await;
    let mut edits = Vec::new();
    for _ in 0..10 {
        let id = server.call("Create", creation()).await.unwrap()["tokenId"].take();
        edits.push(with(set("a"), json!({"tokenId": id})));
    }
    let answers = join_all(edits.into_iter().map(|edit| server.update(edit))).await;
    assert_eq!(answers.iter().flatten().count(), 1);
    for refusal in answers.into_iter().filter(Result::is_err) {
        assert_error(refusal, Code::FailedPrecondition, "EDITS_UNSAFE");
    }
    assert_eq!(upstream.seen().iter().filter(|seen| seen.body.contains("properties")).count(), 1);
}

#[tokio::test]
async fn a_dropped_scope_or_a_failed_read_proves_nothing() {
    let read = |scopes| {
        Step::json(200, json!({"action": "OK", "resultCode": "A135001", "scopes": scopes}))
    };
    let [empty, full] = [json!([]), json!(["a"])].map(read);
    let script = [&empty, &empty, &empty, &full, &Step::Hang, &empty, &full, &full];
    let upstream = Upstream::script(script.map(Step::clone)).await;
    let server = start(&upstream).await;
    let calls = [(vec!["SCOPES_IGNORED"], 2), (vec![], 5), (vec![], 8)];
    for (index, expected) in calls.into_iter().enumerate() {
        let token = server.deadline(3000).update(add("a")).await.unwrap();
        assert_eq!((warnings(&token), upstream.count()), expected);
        assert_eq!(server.audit(index).await["result_code"], "A135001");
    }
}

#[tokio::test]
async fn a_property_that_is_dropped_beside_another_is_not_applied_and_stops_no_other_edit() {
    let (_sandbox, upstream) = altered_sandbox(|passing| {
        if let Some(Value::Array(sent)) = passing.request.get_mut("properties") {
            sent.retain(|property| property["key"] != "dropped");
        }
    })
    .await;
    let server = start(&upstream).await;
    let properties = json!([{"key": "kept"}, {"key": "dropped"}]);
    let token = server.update(by_id(json!({"setProperties": properties}))).await.unwrap();
    assert_eq!(warnings(&token), ["NOT_APPLIED"]);
    assert_has(first_warning(&token), "`set_properties`");

    let id = server.call("Create", creation()).await.unwrap()["tokenId"].take();
    let other = server.update(with(set("a"), json!({"tokenId": id}))).await.unwrap();
    assert_eq!((warnings(&other), gauges(&server).await), (vec![], [Some(0.0); 2]));
}

#[tokio::test]
async fn replies_that_never_show_properties_cost_one_token_its_others() {
    let (sandbox, upstream) = altered_sandbox(|passing| passing.leave_out("properties")).await;
    let server = start(&upstream).await;
    for index in 0..5 {
        let old = json!({"properties": [{"key": "old", "value": "v"}]});
        let id = server.call("Create", with(creation(), old)).await.unwrap()["tokenId"].take();
        let answer = server.update(with(set("new"), json!({"tokenId": id}))).await;
        if index == 0 {
            assert_eq!(warnings(&answer.unwrap()), ["EDITS_UNSAFE"]);
        } else {
            assert_error(answer, Code::FailedPrecondition, "EDITS_UNSAFE");
            let (_, stored) = sandbox.post("update", &json!({"tokenId": id})).await;
            assert_eq!(stored["properties"][0]["key"], "old");
        }
    }
}

#[tokio::test]
async fn each_row_of_the_manuals_table_leads_to_its_conclusion() {
    const ALL: Option<&[&str]> = Some(&["a", "b"]);
    const PART: Option<&[&str]> = Some(&["a"]);
    const NONE: Option<&[&str]> = Some(&[]);
    const FAILS: Option<&[&str]> = None;
    // The columns are what the write's reply shows, what the next read shows, and whether that
    // makes edits unsafe, for scopes and for properties.
    let rows = [
        (ALL, ALL, [false, false]),
        (PART, PART, [false, false]),
        (NONE, ALL, [false, false]),
        (ALL, NONE, [true, true]),
        (PART, NONE, [true, true]),
        (ALL, FAILS, [false, false]),
        (PART, FAILS, [false, false]),
        (NONE, NONE, [false, true]),
        (NONE, FAILS, [false, true]),
    ];
    for (written, read, conclusions) in rows {
        let lists = [("scopes", "addScopes"), ("properties", "setProperties")];
        for ((list, field), is_unsafe) in lists.into_iter().zip(conclusions) {
            let items = |names: &[&str]| {
                let item = |name| if list == "scopes" { json!(name) } else { json!({"key": name}) };
                Value::from_iter(names.iter().map(item))
            };
            let reply = |names: Option<&[&str]>| match names {
                Some([]) => Step::ok(),
                Some(names) => Step::json(200, json!({"action": "OK", list: items(names)})),
                None => Step::status(400),
            };
            let upstream = Upstream::script([NONE, written, read].map(reply)).await;
            let server = start(&upstream).await;
            let token = server.update(by_id(json!({field: items(&["a", "b"])}))).await.unwrap();
            let gauge = server.metric(&format!(r#"edits_unsafe{{list="{list}"}}"#)).await;
            assert_eq!(
                (warnings(&token).contains(&"EDITS_UNSAFE"), gauge),
                (is_unsafe, Some(f64::from(is_unsafe))),
                "{list} {written:?} {read:?}"
            );
        }
    }
}

#[tokio::test]
async fn any_read_with_items_settles_it_for_good() {
    let read = |scopes| Step::json(200, json!({"action": "OK", "scopes": scopes}));
    let [empty, full] = [json!([]), json!(["a"])].map(read);
    let upstream =
        Upstream::script([&empty, &full, &empty, &full, &empty, &full].map(Step::clone)).await;
    let server = start(&upstream).await;
    assert_eq!(warnings(&server.update(add("a")).await.unwrap()), ["EDITS_UNSAFE"]);
    server.update(by_id(json!({}))).await.unwrap();
    assert_eq!(warnings(&server.update(add("a")).await.unwrap()), [""; 0]);
    assert_eq!((upstream.count(), gauges(&server).await), (6, [Some(0.0); 2]));
}

#[tokio::test]
async fn a_missing_item_is_stated_as_a_fact_only_once_a_read_has_shown_its_list() {
    let full = json!({"action": "OK", "scopes": ["a"], "properties": [{"key": "a"}]});
    for removal in [json!({"removeScopes": ["admin"]}), json!({"removeProperties": ["admin"]})] {
        let (_upstream, server) =
            scripted([Step::ok(), Step::json(200, full.clone()), Step::ok()]).await;
        for is_in_doubt in [true, false, false] {
            let token = server.update(by_id(removal.clone())).await.unwrap();
            let message = token["warnings"][0]["message"].as_str().unwrap();
            assert_eq!(warnings(&token), ["NOT_PRESENT"]);
            assert_has(message, "did not have `admin`");
            assert_eq!(message.contains("check --live"), is_in_doubt, "{message}");
        }
    }
}

#[tokio::test]
async fn an_edit_that_had_already_read_its_token_is_refused_before_it_writes() {
    let empty = Step::json(200, json!({"action": "OK"}));
    // The second edit waits only 1 s for the first one's verdict, so a slower try proves nothing.
    let (answer, requests) = eventually("a verdict in time", async || {
        let gate = CancellationToken::new();
        let script =
            [empty.clone(), Step::scopes(&["a"]), empty.clone().gated(&gate), empty.clone()];
        let upstream = Upstream::script(script).await;
        let setup = Setup::v3(&upstream.url).env("TOKIO_WORKER_THREADS", "1");
        let server =
            setup.args(["--metrics-listen", "127.0.0.1:0", "--timeout", "1m"]).start().await;
        let first = server.spawn("Update", add("a"));
        upstream.received(3).await;

        let started = Instant::now();
        let second = server.spawn("Update", json!({"tokenId": "other", "addScopes": ["a"]}));
        eventually("the reply to the second edit's read", async || {
            let replies =
                server.metric(r#"upstream_duration_seconds_count{method="Update"}"#).await;
            replies.filter(|replies| *replies >= 3.0)
        })
        .await;
        gate.cancel();
        assert_eq!(warnings(&first.await.unwrap().unwrap()), ["EDITS_UNSAFE"]);
        let is_in_time = started.elapsed() < Duration::from_millis(900);
        let answer = second.await.unwrap();
        is_in_time.then_some((answer, upstream.count()))
    })
    .await;
    assert_error(answer, Code::FailedPrecondition, "EDITS_UNSAFE");
    assert_eq!(requests, 4);
}

#[tokio::test]
async fn a_get_that_shows_items_ends_the_refusals_but_the_reply_to_a_write_does_not() {
    let [empty, full] = [Step::scopes(&[]), Step::scopes(&["a"])];
    let script = [&empty, &full, &empty, &full, &empty, &full, &empty, &full];
    let upstream = Upstream::script(script.map(Step::clone)).await;
    let server = start(&upstream).await;
    assert_eq!(warnings(&server.update(add("a")).await.unwrap()), ["EDITS_UNSAFE"]);
    server.update(by_id(json!({"scopes": {"values": ["a"]}}))).await.unwrap();
    assert_error(server.update(add("a")).await, Code::FailedPrecondition, "EDITS_UNSAFE");

    server.call("Get", by_id(json!({}))).await.unwrap();
    assert_eq!(gauges(&server).await, [Some(0.0); 2]);
    assert_eq!(warnings(&server.update(add("a")).await.unwrap()), [""; 0]);
    assert_eq!(upstream.count(), 8);
}
