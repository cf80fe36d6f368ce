//! What an edit sends to Authlete, and how it interprets the replies.

use serde_json::{Value, json};

use crate::support::*;

fn token(members: Value) -> Step {
    Step::json(200, with(json!({"action": "OK"}), members))
}

fn edit(fields: Value) -> Value {
    with(json!({"accessToken": "t"}), fields)
}

fn bodies(upstream: &Upstream) -> Vec<String> {
    upstream.seen().into_iter().map(|seen| seen.body).collect()
}

const READ: &str = r#"{"accessToken":"t"}"#;

#[tokio::test]
async fn it_reads_and_then_writes_the_edited_list_with_the_other_fields() {
    let before = token(json!({"scopes": ["a", "b"], "properties": [{"key": "k"}]}));
    let (upstream, server) = scripted([before, token(json!({"scopes": ["c"]}))]).await;
    let fields =
        json!({"addScopes": ["c", "d"], "removeScopes": ["a"], "accessTokenPersistent": true});
    let response = server.update(edit(fields)).await.unwrap();
    assert_eq!(warnings(&response), ["SCOPES_IGNORED"]);
    let warnings = &response["warnings"];
    assert_eq!(
        response,
        json!({"scopes": ["c"], "ignoredScopes": ["b", "d"], "warnings": warnings})
    );
    assert_eq!(
        bodies(&upstream),
        [READ, r#"{"accessToken":"t","scopes":["b","c","d"],"accessTokenPersistent":true}"#]
    );
}

#[tokio::test]
async fn a_token_with_an_id_is_read_once_however_it_is_named() {
    let hidden = |value| json!({"tokenId": "id", "properties": [{"hidden": true, "key": "k", "value": value}]});
    let (upstream, server) = scripted([token(hidden("new"))]).await;
    let set = json!({"setProperties": [{"key": "plan", "value": "gold"}]});
    server.update(edit(set.clone())).await.unwrap();
    server
        .update(with(set, json!({"tokenId": "id", "scopes": {"allowEmpty": true}})))
        .await
        .unwrap();
    let list =
        r#""properties":[{"hidden":true,"key":"k","value":"new"},{"key":"plan","value":"gold"}]"#;
    assert_eq!(
        bodies(&upstream),
        [
            READ,
            &format!(r#"{{"accessToken":"t",{list}}}"#),
            r#"{"tokenId":"id"}"#,
            &format!(r#"{{"tokenId":"id","scopes":[],{list}}}"#)
        ]
    );
}

#[tokio::test]
async fn an_edit_takes_two_requests_even_if_the_id_is_new_or_has_changed() {
    let with_id = |id| token(json!({"tokenId": id, "scopes": ["a"], "accessToken": "rotated"}));
    let (upstream, server) =
        scripted(vec![with_id("first"); 4].into_iter().chain([with_id("second")])).await;
    let addition = edit(json!({"addScopes": ["b"]}));
    let by_new_value = json!({"accessToken": "rotated", "addScopes": ["b"]});
    let calls = [
        (&addition, 2),
        (&addition, 2),
        (&addition, 2),
        (&addition, 2),
        (&rotation(), 1),
        (&by_new_value, 2),
    ];
    for (request, requests) in calls {
        let before = upstream.count();
        server.update(request.clone()).await.unwrap();
        assert_eq!(upstream.count() - before, requests);
    }
}

#[tokio::test]
async fn nothing_is_written_that_would_not_change() {
    let (upstream, server) = scripted([token(json!({"scopes": ["a"]}))]).await;
    let idle = edit(json!({"addScopes": ["a"], "removeScopes": ["b"], "removeProperties": ["k"]}));
    let response = server.update(idle.clone()).await.unwrap();
    assert_eq!((&response["scopes"], warnings(&response)), (&json!(["a"]), vec!["NOT_PRESENT"; 2]));
    server.update(with(idle.clone(), json!({"validateOnly": true}))).await.unwrap();
    server.update(with(idle, json!({"accessTokenPersistent": true}))).await.unwrap();
    assert_eq!(
        bodies(&upstream),
        [READ, READ, r#"{"accessToken":"t","accessTokenPersistent":true}"#]
    );
}

#[tokio::test]
async fn a_read_that_fails_or_cannot_be_trusted_stops_the_edit() {
    let cases = [
        (token(json!({"resultCode": "A135001", "scopes": ["a", null]})), "AUTHLETE_BAD_RESPONSE"),
        (token(json!({"properties": {"k": "v"}})), "AUTHLETE_BAD_RESPONSE"),
        (
            Step::bytes(200, *b"{\"action\":\"OK\",\"properties\":[{\"key\":\"caf\xe9\"}]}"),
            "AUTHLETE_BAD_RESPONSE",
        ),
        (Step::cut(), "AUTHLETE_UNAVAILABLE"),
    ];
    for (reply, expected) in cases {
        let (upstream, server) = scripted([reply]).await;
        let fields =
            json!({"addScopes": ["b"], "removeProperties": ["k"], "accessTokenValueUpdated": true});
        let status = server.update(edit(fields)).await.unwrap_err();
        assert_eq!(
            (reason(&status).as_str(), error_metadata(&status, "may_be_applied")),
            (expected, None)
        );
        assert_eq!(error_metadata(&status, "result_code"), None);
        assert!(bodies(&upstream).iter().all(|body| body == READ));
    }
}

#[tokio::test]
async fn a_removal_that_did_not_happen_fails_but_never_costs_a_rotated_value() {
    let stubborn = json!({"accessToken": "new", "scopes": ["admin"], "properties": [{"key": "k"}]});
    let garbled = json!({"accessToken": "new", "scopes": "admin", "properties": 7});
    for after in [&stubborn, &garbled] {
        for removal in [json!({"removeScopes": ["admin"]}), json!({"removeProperties": ["k"]})] {
            let (_upstream, server) =
                scripted([&stubborn, after, &stubborn, after].map(|reply| token(reply.clone())))
                    .await;
            let status = assert_error(
                server.update(edit(removal.clone())).await,
                Code::Internal,
                "NOT_APPLIED",
            );
            assert_eq!(error_metadata(&status, "may_be_applied").as_deref(), Some("true"));
            let rotated = server.update(with(rotation(), removal)).await.unwrap();
            assert_eq!(
                (&rotated["accessToken"], warnings(&rotated)),
                (&json!("new"), vec!["NOT_APPLIED"])
            );
        }
    }
}

#[tokio::test]
async fn an_edit_that_contradicts_itself_is_refused() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let cases = [
        (json!({"scopes": {"allowEmpty": true}, "addScopes": ["a"]}), "scopes"),
        (json!({"scopes": {"allowEmpty": true}, "removeScopes": ["a"]}), "scopes"),
        (
            json!({"properties": {"allowEmpty": true}, "setProperties": [{"key": "k"}]}),
            "properties",
        ),
        (json!({"properties": {"allowEmpty": true}, "removeProperties": ["k"]}), "properties"),
        (json!({"addScopes": ["a"], "removeScopes": ["b", "a"]}), "remove_scopes[1]"),
        (json!({"addScopes": ["a b"]}), "add_scopes[0]"),
        (json!({"removeScopes": ["a b"]}), "remove_scopes[0]"),
        (
            json!({"setProperties": [{"key": "k"}], "removeProperties": ["k"]}),
            "remove_properties[0]",
        ),
        (json!({"setProperties": [{"key": "k"}, {"key": "k"}]}), "set_properties[1].key"),
        (json!({"setProperties": [{"key": "scope"}]}), "set_properties[0].key"),
        (json!({"removeProperties": [""]}), "remove_properties[0]"),
    ];
    for (fields, field) in cases {
        assert_invalid(server.update(edit(fields)).await, &[field]);
    }
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn a_removal_that_removed_nothing_is_named_with_its_near_miss_and_no_secret() {
    let properties = json!([{"key": "Plan", "value": "MARKER"}]);
    let token = json!({"action": "OK", "scopes": ["admin", "email"], "properties": properties});
    let (_upstream, server) = scripted([Step::json(200, token)]).await;
    let many: Vec<_> = (0..500)
        .map(|index| format!("{}{index}", "読".repeat(99)))
        .chain(["ADMIN".into()])
        .collect();
    let cases = [
        (
            json!({"removeScopes": ["Admin"]}),
            "remove_scopes[0]: the token did not have `Admin`, but had `admin`",
        ),
        (json!({"removeScopes": ["admin,email"]}), "`admin,email`, but had `admin` and `email`"),
        (
            json!({"removeScopes": ["billing_account_read_write"], "accessTokenExpiresIn": "60s"}),
            "have `billing_account_read_write`",
        ),
        (
            json!({"removeScopes": many}),
            "remove_scopes[500]: the token did not have `ADMIN`, but had `admin`; ",
        ),
        (json!({"removeProperties": ["plan\n"]}), "`plan\\n`, but had `Plan`"),
        (json!({"removeProperties": ["Plan=MARKER"]}), "have `Plan=[redacted]`"),
        (json!({"removeScopes": ["the-MARKER-token"]}), "have [redacted]"),
        (json!({"removeScopes": [THUMBPRINT]}), "have [redacted]"),
    ];
    for (index, (fields, said)) in cases.into_iter().enumerate() {
        let request = with(json!({"accessToken": "the-MARKER-token"}), fields);
        let response = server.update(request).await.unwrap();
        assert_eq!(warnings(&response), ["NOT_PRESENT"]);
        let message = response["warnings"][0]["message"].as_str().unwrap();
        assert_has(message, said);
        assert!(message.len() < 800 && !message.contains("MARKER"), "{message}");
        assert_eq!(server.audit(index).await["warnings"], "NOT_PRESENT");
    }
}

#[tokio::test]
async fn a_property_is_written_if_its_value_or_only_its_hidden_flag_changes() {
    let property = |value: &str, hidden: Option<bool>| match hidden {
        Some(hidden) => json!([{"key": "k", "value": value, "hidden": hidden}]),
        None => json!([{"key": "k", "value": value}]),
    };
    for (old, new, is_written) in [
        (property("v", None), property("v", Some(true)), true),
        (property("v", Some(false)), property("v", Some(true)), true),
        (property("v", Some(true)), property("v", Some(false)), true),
        (property("v", Some(true)), property("v", None), false),
        (property("v", Some(true)), property("w", Some(true)), true),
        (property("v", Some(true)), property("v", Some(true)), false),
        (property("v", None), property("v", Some(false)), false),
    ] {
        let (upstream, server) = scripted([token(json!({"properties": old}))]).await;
        server.update(edit(json!({"setProperties": new}))).await.unwrap();
        let expected = if is_written { json!({"properties": new}) } else { json!({}) };
        assert_eq!(upstream.last().json(), edit(expected), "{old} {new}");
    }
}

#[tokio::test]
async fn any_other_field_is_a_change_and_is_written_even_if_the_edit_changes_nothing() {
    let (upstream, server) = scripted([Step::scopes(&["a"])]).await;
    for fields in [
        json!({"accessTokenExpiresAt": 4_000_000_000_000_i64}),
        json!({"refreshTokenExpiresAt": 4_000_000_000_000_i64}),
        json!({"properties": {"allowEmpty": true}}),
        json!({"authorizationDetails": {"allowEmpty": true}}),
        json!({"accessTokenPersistent": false}),
        json!({"accessTokenValueUpdated": true}),
        json!({"certificateThumbprint": THUMBPRINT}),
        json!({"dpopKeyThumbprint": THUMBPRINT}),
        json!({"forExternalAttachment": false}),
    ] {
        let request = edit(fields);
        assert_eq!(warnings(&server.update(request.clone()).await.unwrap()), [""; 0], "{request}");
        let alone = upstream.last().body;
        let before = upstream.count();
        server.update(with(request, json!({"addScopes": ["a"]}))).await.unwrap();
        assert_eq!(bodies(&upstream)[before..], [READ, alone.as_str()]);
    }
}

#[tokio::test]
async fn it_reads_the_token_by_whichever_name_it_was_given() {
    let (upstream, server) = scripted([Step::scopes(&["a"])]).await;
    for name in ["accessToken", "accessTokenHash", "refreshToken", "refreshTokenHash", "tokenId"] {
        server.update(json!({name: "t", "addScopes": ["a"]})).await.unwrap();
        assert_eq!(upstream.last().json(), json!({name: "t"}));
    }
}

#[tokio::test]
async fn the_reply_to_its_write_is_compared_with_the_whole_list() {
    let before = json!({"scopes": ["a"], "properties": [{"key": "kept", "value": "v"}]});
    let set = json!({"setProperties": [{"key": "new"}]});
    let persistent = |fields| with(json!({"accessTokenPersistent": true}), fields);
    let cases = [
        (json!({"addScopes": ["b"]}), json!({"scopes": ["a", "b", "extra"]}), "`scopes`"),
        (set.clone(), json!({"properties": [{"key": "new"}]}), "`set_properties`"),
        (
            set,
            json!({"properties": [{"key": "new"}, {"key": "kept", "value": "v", "hidden": true}]}),
            "`set_properties`",
        ),
        // These two send no list, because the token already had the item.
        (persistent(json!({"addScopes": ["a"]})), json!({"scopes": []}), "`add_scopes`"),
        (
            persistent(json!({"setProperties": [{"key": "kept", "value": "v"}]})),
            json!({"properties": []}),
            "`set_properties`",
        ),
    ];
    for (fields, after, field) in cases {
        let (_upstream, server) = scripted([token(before.clone()), token(after)]).await;
        let response = server.update(edit(fields)).await.unwrap();
        assert_eq!(warnings(&response), ["NOT_APPLIED"], "{field}");
        assert_has(first_warning(&response), field);
    }
}
