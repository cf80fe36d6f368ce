//! Nothing is erased, revealed or ended unless the request asks for that.

use serde_json::{Value, json};

use crate::support::{relay::Relay, *};

#[tokio::test]
async fn an_empty_list_needs_allow_empty_which_authlete_never_sees() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let named = |fields| with(json!({"accessToken": "t"}), fields);
    // The columns are the list, its field, the member that has its items, one item, and the JSON
    // that Authlete gets for no items.
    for (list, field, member, item, emptied) in [
        ("scopes", "scopes", "values", json!("a"), json!([])),
        ("properties", "properties", "values", json!({"key": "a"}), json!([])),
        (
            "authorizationDetails",
            "authorization_details",
            "elements",
            json!({"type": "a"}),
            json!({"elements": []}),
        ),
    ] {
        let sent = upstream.count();
        for extra in
            [json!({}), json!({"validateOnly": true}), json!({"accessTokenValueUpdated": true})]
        {
            let message = assert_invalid(
                server.update(with(named(json!({list: {}})), extra)).await,
                &[field],
            );
            let shape = message.find(&format!(r#"{{"{member}": ["#)).unwrap();
            assert!(shape < message.find("allow_empty").unwrap(), "{message}");
        }
        assert_eq!(upstream.count(), sent);

        server.update(named(json!({list: {"allowEmpty": true}}))).await.unwrap();
        assert_eq!(upstream.last().json(), named(json!({list: emptied})));
        let filled = if member == "values" { json!([item]) } else { json!({member: [item]}) };
        for allows in [false, true] {
            server
                .update(named(json!({list: {member: [item], "allowEmpty": allows}})))
                .await
                .unwrap();
            assert_eq!(upstream.last().json(), named(json!({list: filled})));
        }
    }
    // A new token has nothing to erase.
    server.call("Create", with(creation(), json!({"authorizationDetails": {}}))).await.unwrap();
}

#[tokio::test]
async fn allow_empty_does_not_make_a_repeat_another_request() {
    let server = Setup::sandbox().start().await;
    let lists = |allows: bool| {
        json!({
            "scopes": {"values": ["email"], "allowEmpty": allows},
            "properties": {"values": [{"key": "a"}], "allowEmpty": allows},
            "authorizationDetails": {"elements": [{"type": "a"}], "allowEmpty": allows},
        })
    };
    let first = server.update(with(idempotent_rotation(), lists(false))).await.unwrap();
    let second = server.update(with(idempotent_rotation(), lists(true))).await.unwrap();
    assert_eq!(second, with(first, json!({"replayed": true})));

    for (allows, replayed) in [(false, Value::Null), (true, json!(true))] {
        let details = json!({"authorizationDetails": lists(allows)["authorizationDetails"], "idempotencyKey": "the key of a Create"});
        assert_eq!(
            server.call("Create", with(creation(), details)).await.unwrap()["replayed"],
            replayed
        );
    }
}

#[tokio::test]
async fn a_member_that_set_properties_leaves_unset_keeps_what_is_stored() {
    let relay = Relay::start().await;
    let server = relay.setup().start().await;
    let hidden = json!({"key": "k", "value": "old", "hidden": true});
    let visible = json!({"key": "k", "value": "old"});
    // The columns are the stored property, the members that the edit sets, and what is written.
    let cases = [
        (
            &hidden,
            json!({"value": "new"}),
            Some(json!({"key": "k", "value": "new", "hidden": true})),
        ),
        (
            &hidden,
            json!({"hidden": false}),
            Some(json!({"key": "k", "value": "old", "hidden": false})),
        ),
        (&hidden, json!({"value": ""}), Some(json!({"key": "k", "value": "", "hidden": true}))),
        (&hidden, json!({"value": "old"}), None),
        (&hidden, json!({}), None),
        (&visible, json!({"hidden": true}), Some(hidden.clone())),
        (&visible, json!({"value": "new"}), Some(json!({"key": "k", "value": "new"}))),
    ];
    for (stored, members, written) in cases {
        // With another change beside it, the reply is compared with the edit even if the list stays.
        for beside in [json!({}), json!({"forExternalAttachment": true})] {
            server.update(by_id(json!({"properties": {"values": [stored]}}))).await.unwrap();
            let edit =
                by_id(json!({"setProperties": [with(json!({"key": "k"}), members.clone())]}));
            let token = server.update(with(edit, beside)).await.unwrap();
            let sent = relay.upstream.last().json();
            assert_eq!(sent.get("properties"), written.as_ref().map(|new| json!([new])).as_ref());
            assert_eq!(token["properties"], json!([written.as_ref().unwrap_or(stored)]));
            assert_eq!(warnings(&token), [""; 0], "{members}");
        }
    }
    server.update(by_id(json!({"setProperties": [{"key": "k"}, {"key": "fresh"}]}))).await.unwrap();
    assert_eq!(relay.upstream.last().json()["properties"][1], json!({"key": "fresh"}));
}

#[tokio::test]
async fn only_the_expiry_1_ends_a_token_at_once() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for token in ["access", "refresh"] {
        let [at, after] = ["At", "In"].map(|end| format!("{token}TokenExpires{end}"));
        let request = |name: &str, value: Value| json!({"accessToken": "t", name: value});
        let sent = upstream.count();
        for time in [2_i64, 300_000, 999_999_999, 1_000_000_000, 99_999_999_999] {
            let refused = server.update(request(&at, json!(time))).await;
            let message = assert_invalid(refused, &[&format!("{token}_token_expires_at")]);
            assert_has(&message, &format!("set {token}_token_expires_in"));
        }
        for duration in ["0.000003600s", "0.999999999s"] {
            let refused = server.update(request(&after, json!(duration))).await;
            let message = assert_invalid(refused, &[&format!("{token}_token_expires_in")]);
            assert_has(&message, &format!("set {token}_token_expires_at to 1"));
        }
        assert_eq!(upstream.count(), sent);

        for (time, sent) in
            [(1_i64, 1000_i64), (0, 0), (-5, -5), (100_000_000_000, 100_000_000_000)]
        {
            server.update(request(&at, json!(time))).await.unwrap();
            assert_eq!(upstream.last().json(), request(&at, json!(sent)));
        }
        let before = now_millis();
        server.update(request(&after, json!("1s"))).await.unwrap();
        assert_ahead(&upstream.last().json()[&at], 1, before);
    }
}

#[tokio::test]
async fn a_member_of_other_fields_that_authlete_would_overwrite_is_refused() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let details = |others: &str| {
        let element = json!({"type": "pay", "actions": ["read"], "otherFields": others});
        json!({"authorizationDetails": {"elements": [element]}})
    };
    for (method, request) in [("Update", json!({"accessToken": "t"})), ("Create", creation())] {
        let sent = upstream.count();
        for (others, field) in [
            (r#"{"locations":["https://bank.test"]}"#, "`locations`"),
            (r#"{"datatypes":["iban"]}"#, "`data_types`"),
            (r#"{"actions":["write"]}"#, "`actions`"),
            (r#"{"type":"other"}"#, "`type`"),
            (r#"{"identifier":"i"}"#, "`identifier`"),
            (r#"{"privileges":["p"]}"#, "`privileges`"),
        ] {
            let refused = server.call(method, with(request.clone(), details(others))).await;
            let message =
                assert_invalid(refused, &["authorization_details.elements[0].other_fields"]);
            assert_has(&message, &format!("move it to the element's field {field}"));
        }
        assert_eq!(upstream.count(), sent);
        let repeating = details(r#"{"type":"pay","actions":["read"],"locations":null,"amount":1}"#);
        server.call(method, with(request, repeating.clone())).await.unwrap();
        assert_eq!(
            upstream.last().json()["authorizationDetails"],
            repeating["authorizationDetails"]
        );
    }
}
