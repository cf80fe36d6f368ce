//! Which hidden properties a caller can read.

use serde_json::{Value, json};

use crate::support::*;

const EDITOR: &str = "changes = ['edit_properties']\nproperties = ['billing.*']";

fn keys(token: &Value) -> String {
    let properties = token["properties"].as_array().unwrap();
    Vec::from_iter(properties.iter().map(|property| property["key"].as_str().unwrap())).join(" ")
}

/// A server with `callers`, whose token has one visible property and two hidden ones.
async fn server_with(files: &Files, callers: &str) -> Server {
    let server = Setup::sandbox().args(["--policy", &write_policy(files, callers)]).start().await;
    let hidden = |key| json!({"key": key, "value": "MARKER", "hidden": true});
    let properties = [json!({"key": "open"}), hidden("risk"), hidden("billing.plan")];
    server.key("admin").update(by_id(json!({"properties": {"values": properties}}))).await.unwrap();
    server
}

fn write_policy(files: &Files, callers: &str) -> String {
    files.write(
        "policy",
        caller("admin", "methods = ['Update']\nchanges = ['properties']") + callers,
    )
}

#[tokio::test]
async fn a_caller_without_get_reads_only_those_that_it_may_write() {
    let cases = [
        ("nothing", "", "", "open"),
        ("editor", "", EDITOR, "open billing.plan"),
        ("patterns-alone", "", "properties = ['*']", "open"),
        ("replacer", "", "changes = ['properties']", "open risk billing.plan"),
        ("reader", ", 'Get'", "", "open risk billing.plan"),
    ];
    let entries = cases.map(|(name, get, rules, _)| {
        caller(name, &format!("methods = ['Update', 'List'{get}]\n{rules}"))
    });
    let files = Files::new();
    let server = server_with(&files, &entries.concat()).await;
    for (name, _, _, expected) in cases {
        let client = server.key(name);
        assert_eq!(keys(&client.update(by_id(json!({}))).await.unwrap()), expected, "{name}");
        assert_eq!(keys(&client.call("List", json!({})).await.unwrap()["tokens"][0]), expected);
    }

    // An edit keeps what its caller cannot see, and a near miss does not name it.
    let edit = json!({"setProperties": [{"key": "billing.seats"}], "removeProperties": ["billing.x,risk", "billing.Plan"]});
    let token = server.key("editor").update(by_id(edit)).await.unwrap();
    assert_eq!(keys(&token), "open billing.plan billing.seats");
    assert_eq!(first_warning(&token).matches("but had").count(), 1);
    assert_has(first_warning(&token), "but had `billing.plan`");
    let stored = server.key("reader").call("Get", by_id(json!({}))).await.unwrap();
    assert_eq!(keys(&stored), "open risk billing.plan billing.seats");
}

#[tokio::test]
async fn a_replay_shows_what_the_policy_allows_by_then() {
    let entry = |methods| caller("shop", &format!("methods = [{methods}]\nchanges = ['rotate']"));
    let files = Files::new();
    let server = server_with(&files, &entry("'Update', 'Get'")).await;
    let first = server.key("shop").update(idempotent_rotation()).await.unwrap();
    assert_eq!(keys(&first), "open risk billing.plan");

    write_policy(&files, &entry("'Update'"));
    server.logged("reloaded").await;
    let second = server.key("shop").update(idempotent_rotation()).await.unwrap();
    assert_eq!(second, with(first, json!({"replayed": true, "properties": [{"key": "open"}]})));
}
