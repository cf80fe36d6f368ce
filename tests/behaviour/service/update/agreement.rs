//! A plain OK means that Authlete's reply agrees with the request.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::*;

const LATER: i64 = 4_000_000_000_123;

fn token(members: Value) -> Step {
    Step::json(200, with(json!({"action": "OK", "accessToken": "new"}), members))
}

fn details(elements: Value) -> Value {
    json!({"authorizationDetails": {"elements": elements, "allowEmpty": true}})
}

#[tokio::test]
async fn a_contradiction_is_a_warning_that_names_its_field_and_keeps_a_rotated_value() {
    let plan = |value, hidden| json!([{"key": "plan", "value": value, "hidden": hidden}]);
    let paying = |json: &str| details(json!([{"type": "pay", "otherFields": json}]));
    let [expiry, never] = [LATER, 0].map(|at| json!({"accessTokenExpiresAt": at}));
    let cases = [
        (json!({"accessTokenExpiresIn": "60s"}), expiry.clone(), "access_token_expires_in"),
        (json!({"accessTokenExpiresAt": LATER + 1000}), expiry, "access_token_expires_at"),
        (
            json!({"refreshTokenExpiresIn": "60s"}),
            json!({"refreshTokenExpiresAt": LATER}),
            "refresh_token_expires_in",
        ),
        (
            json!({"accessToken": "", "refreshToken": "r", "refreshTokenExpiresIn": "60s"}),
            json!({"refreshTokenExpiresAt": 0}),
            "refresh_token_expires_in",
        ),
        (json!({"accessTokenExpiresIn": "60s"}), never.clone(), "access_token_expires_in"),
        (
            json!({"accessTokenExpiresAt": LATER, "accessTokenPersistent": false}),
            never,
            "access_token_expires_at",
        ),
        (
            json!({"accessTokenPersistent": true}),
            json!({"accessTokenExpiresAt": now_millis()}),
            "access_token_persistent",
        ),
        (
            json!({"setProperties": plan("free", false)}),
            json!({"properties": plan("MARKER", false)}),
            "set_properties",
        ),
        (
            json!({"properties": {"values": plan("MARKER", true)}}),
            json!({"properties": plan("MARKER", false)}),
            "properties",
        ),
        (
            json!({"properties": {"values": plan("free", true)}}),
            json!({"properties": []}),
            "properties",
        ),
        (json!({"scopes": {"allowEmpty": true}}), json!({"scopes": "admin"}), "scopes"),
        (details(json!([])), paying("{}"), "authorization_details"),
        (paying("{}"), json!({"authorizationDetails": {}}), "authorization_details"),
        (
            paying(r#"{"n":9007199254740993}"#),
            paying(r#"{"n":9007199254740992}"#),
            "authorization_details",
        ),
        (
            json!({"dpopKeyThumbprint": THUMBPRINT}),
            json!({"tokenType": "Bearer"}),
            "dpop_key_thumbprint",
        ),
        (
            json!({"forExternalAttachment": true}),
            json!({"forExternalAttachment": false}),
            "for_external_attachment",
        ),
    ];
    for (fields, reply, field) in cases {
        let (_upstream, server) = scripted([token(reply)]).await;
        let response = server.update(with(rotation(), fields)).await.unwrap();
        assert_eq!(
            (warnings(&response), &response["accessToken"]),
            (vec!["NOT_APPLIED"], &json!("new")),
            "{field}"
        );
        assert_has(first_warning(&response), &format!("`{field}`"));
        assert!(!first_warning(&response).contains("MARKER"));
    }
}

#[tokio::test]
async fn another_form_of_the_same_thing_is_no_contradiction() {
    let two = json!([{"key": "a", "value": "1"}, {"key": "a", "value": "2"}]);
    let cases = [
        (json!({"accessTokenExpiresAt": LATER}), json!({"accessTokenExpiresAt": LATER - 123})),
        (json!({"accessTokenExpiresAt": LATER}), json!({"accessTokenExpiresAt": LATER + 877})),
        (json!({"accessTokenPersistent": false}), json!({"accessTokenExpiresAt": LATER})),
        (json!({"accessTokenPersistent": false}), json!({})),
        (json!({"forExternalAttachment": false}), json!({"forExternalAttachment": false})),
        (json!({"accessTokenPersistent": true}), json!({"accessTokenExpiresAt": i64::MAX})),
        (json!({"scopes": {"values": ["a", "b", "a"]}}), json!({"scopes": ["b", "a"]})),
        (
            json!({"properties": {"values": two}}),
            json!({"properties": [{"key": "a", "value": 2, "hidden": false}]}),
        ),
        (
            details(json!([{"type": "a", "otherFields": r#"{"n": 25, "x": null, "s": "é"}"#}])),
            details(
                json!([{"type": "a", "actions": [], "otherFields": r#"{"s":"\u00e9","n":25.0}"#}]),
            ),
        ),
        (
            details(
                json!([{"type": "a", "identifier": "", "otherFields": r#"{"type":"a","n":1}"#}]),
            ),
            details(json!([{"type": "a", "otherFields": r#"{"n":1}"#}])),
        ),
        (json!({"dpopKeyThumbprint": THUMBPRINT}), json!({"tokenType": "dpop"})),
    ];
    let (_upstream, server) = scripted(cases.clone().map(|(_, reply)| token(reply))).await;
    for (fields, _) in cases {
        let response = server.update(with(json!({"accessToken": "t"}), fields.clone())).await;
        assert_eq!(warnings(&response.unwrap()), [""; 0], "{fields}");
    }
}

#[tokio::test]
async fn a_dropped_scope_is_named_and_so_is_one_that_an_edit_cost_the_token() {
    let scopes = |scopes: &[&str]| token(json!({"scopes": scopes}));
    let script = [scopes(&["legacy"]), scopes(&["gold"]), scopes(&["gold"])];
    let (_upstream, server) = scripted(script).await;
    for (index, (added, dropped, was_held)) in
        [("gold", "legacy", true), ("glod", "glod", false)].into_iter().enumerate()
    {
        let response =
            server.update(json!({"accessToken": "t", "addScopes": [added]})).await.unwrap();
        assert_eq!(
            (warnings(&response), &response["ignoredScopes"]),
            (vec!["SCOPES_IGNORED"], &json!([dropped]))
        );
        assert_has(first_warning(&response), &format!("dropped `{dropped}`"));
        assert_eq!(
            first_warning(&response).contains(&format!("the token had `{dropped}`")),
            was_held
        );
        assert_eq!(server.audit(index).await["ignored_scopes"], dropped);
    }
}

/// The token before each generated update.
fn stored() -> Value {
    json!({
        "tokenType": "Bearer", "accessTokenExpiresAt": 2_000_000_000_000_i64,
        "refreshTokenExpiresAt": 2_000_000_000_000_i64, "forExternalAttachment": false,
        "scopes": ["old", "kept"], "authorizationDetails": {"elements": [{"type": "old"}]},
        "properties": [{"key": "old", "value": "1"}, {"key": "kept", "value": "2", "hidden": true}],
    })
}

/// One change that a request can ask for.
struct Change {
    request: Value,
    /// The member of the reply that shows the change.
    member: &'static str,
}

/// A few changes, each to another member of the token. Each differs from what is `stored`.
fn random_changes(random: &mut Rng) -> Vec<Change> {
    let time = LATER + random.i64(0..1_000_000);
    let duration = format!("{}s", random.u32(1..100_000));
    let new = json!([{"key": "new", "value": "3", "hidden": random.bool()}, {"key": "old", "value": "4"}]);
    let elements = json!([
        {"type": "a", "actions": ["read", "write"], "otherFields": r#"{ "n": 1, "m": [2] }"#},
        {"type": "b", "identifier": "i"},
    ]);
    let forms = [
        (
            "accessTokenExpiresAt",
            json!([{"accessTokenExpiresAt": time}, {"accessTokenExpiresIn": duration}, {"accessTokenPersistent": true}]),
        ),
        (
            "refreshTokenExpiresAt",
            json!([{"refreshTokenExpiresAt": time}, {"refreshTokenExpiresIn": duration}]),
        ),
        (
            "scopes",
            json!([{"scopes": {"values": ["new", "kept"]}}, {"scopes": {"allowEmpty": true}}, {"addScopes": ["new"]}, {"removeScopes": ["old"]}]),
        ),
        (
            "properties",
            json!([{"properties": {"values": new}}, {"properties": {"allowEmpty": true}}, {"setProperties": new}, {"removeProperties": ["old"]}]),
        ),
        ("authorizationDetails", json!([details(elements), details(json!([]))])),
        ("tokenType", json!([{"dpopKeyThumbprint": THUMBPRINT}])),
        ("forExternalAttachment", json!([{"forExternalAttachment": true}])),
        ("accessToken", json!([{"accessTokenValueUpdated": true}])),
    ];
    let mut changes = Vec::from(forms.map(|(member, forms)| Change {
        request: random.choice(forms.as_array().unwrap()).unwrap().clone(),
        member,
    }));
    random.shuffle(&mut changes);
    changes.truncate(random.usize(1..=4));
    changes
}

/// Applies `sent` faithfully, but shows the result in another order and format.
fn applied(sent: &Value) -> Value {
    let mut token = with(stored(), sent.clone());
    for (flag, member, value) in [
        ("accessTokenPersistent", "accessTokenExpiresAt", json!(0)),
        ("accessTokenValueUpdated", "accessToken", json!("rotated")),
        ("dpopKeyThumbprint", "tokenType", json!("DPoP")),
    ] {
        if sent.get(flag).is_some() {
            token[member] = value;
        }
    }
    for expiry in ["accessTokenExpiresAt", "refreshTokenExpiresAt"] {
        token[expiry] = json!(token[expiry].as_i64().unwrap() / 1000 * 1000);
    }
    if let Some(fields) = token.pointer_mut("/authorizationDetails/elements/0/otherFields") {
        *fields = json!(r#"{"m":[2.0],"n":1}"#);
    }
    let details = "/authorizationDetails/elements";
    for list in ["/scopes", "/properties", &format!("{details}/0/actions"), details] {
        token.pointer_mut(list).into_iter().for_each(|list| list.as_array_mut().unwrap().reverse());
    }
    token
}

/// Changes one thing in a member of the reply.
fn alter(member: &mut Value, name: &str, random: &mut Rng) {
    let item = match name {
        "scopes" => json!("extra"),
        "properties" => json!({"key": "extra"}),
        _ => json!({"type": "extra"}),
    };
    match member {
        Value::Number(time) => *time = (time.as_i64().unwrap().max(LATER) + 2_000_000).into(),
        Value::Object(details) => alter(&mut details["elements"], name, random),
        Value::Array(items) => match (items.last_mut(), random.u8(..3)) {
            (Some(_), 0) => drop(items.pop()),
            (Some(last), 1) if name == "properties" => last["value"] = json!("other"),
            (Some(last), 1) if name != "scopes" => last["actions"] = json!(["other"]),
            _ => items.push(item),
        },
        _ => *member = with(stored(), json!({"accessToken": "t"}))[name].take(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    LeftOut,
    Ignored,
    Altered,
}

#[tokio::test]
async fn generated_updates_are_flagged_exactly_when_the_reply_contradicts_them() {
    let plan = Arc::new(Mutex::new((Fault::None, "", Rng::with_seed(0))));
    let current = Arc::clone(&plan);
    let upstream = Upstream::new(move |seen| {
        let sent = seen.json();
        let (fault, member, random) = &mut *current.lock().unwrap();
        let mut reply = applied(&sent);
        match fault {
            _ if sent.as_object().unwrap().len() == 1 => {}
            Fault::None => {}
            Fault::LeftOut => reply[*member] = Value::Null,
            Fault::Ignored => {
                reply[*member] = with(stored(), json!({"accessToken": "t"}))[*member].take()
            }
            Fault::Altered => alter(&mut reply[*member], member, random),
        }
        token(reply)
    })
    .await;
    let server = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await;

    let mut random = Rng::with_seed(27_182_818);
    let mut expected = std::collections::HashMap::<_, f64>::new();
    let mut answers = Vec::new();
    for _ in 0..600 {
        let changes = random_changes(&mut random);
        let member = changes[0].member;
        let fault =
            match random.choice([Fault::None, Fault::LeftOut, Fault::Ignored, Fault::Altered]) {
                // Missing scopes count as dropped ones, and a rotation needs its value.
                Some(Fault::LeftOut) if ["scopes", "accessToken"].contains(&member) => Fault::None,
                fault => fault.unwrap(),
            };
        *plan.lock().unwrap() = (fault, member, random.fork());
        let request = changes
            .into_iter()
            .fold(json!({"accessToken": "t"}), |request, change| with(request, change.request));

        let (code, reason, warned) = match server.update(request.clone()).await {
            Ok(token) => {
                ("OK", String::new(), warnings(&token).into_iter().map(String::from).collect())
            }
            Err(status) => {
                assert_error(Err(status.clone()), Code::Internal, "NOT_APPLIED");
                let named = status.message().split("other warnings: ").nth(1).unwrap_or_default();
                (
                    "INTERNAL",
                    reason(&status),
                    Vec::from_iter(named.split_whitespace().map(String::from)),
                )
            }
        };
        let is_contradicted = matches!(fault, Fault::Ignored | Fault::Altered);
        assert_eq!(
            code != "OK" || !warned.is_empty(),
            is_contradicted,
            "{fault:?} {member} {request}"
        );
        let series = format!(r#"calls_total{{method="Update",code="{code}",reason="{reason}"}}"#);
        *expected.entry(series).or_default() += 1.0;
        for reason in &warned {
            *expected
                .entry(format!(r#"warnings_total{{method="Update",reason="{reason}"}}"#))
                .or_default() += 1.0;
        }
        answers.push((code, reason, warned));
    }

    for (call, (code, reason, mut warned)) in answers.into_iter().enumerate() {
        let line = server.audit(call).await;
        let field = |name: &str| line[name].as_str().unwrap_or_default().to_owned();
        warned.dedup();
        assert_eq!(
            ["code", "reason", "warnings"].map(field),
            [code.into(), reason, warned.join(" ")]
        );
    }
    assert_eq!(expected.len(), 4, "{expected:?}");
    for (series, count) in expected {
        assert_eq!(server.metric(&series).await, Some(count), "{series}");
    }
}

#[tokio::test]
async fn a_rotation_that_returns_what_was_sent_is_not_applied() {
    let (_upstream, server) =
        scripted([Step::json(200, json!({"action": "OK", "accessToken": "old"}))]).await;
    for selector in ["accessToken", "accessTokenHash", "refreshToken"] {
        let result = server.update(json!({selector: "old", "accessTokenValueUpdated": true})).await;
        assert_error(result, Code::Internal, "NOT_APPLIED");
    }
    assert_eq!(server.audit(0).await["new_token"], json!(null));
}

#[tokio::test]
async fn what_a_whole_set_left_out_and_the_token_still_has_is_pointed_out() {
    let token = json!({"action": "OK", "scopes": ["admin", "email"], "properties": [{"key": "k"}]});
    let (_upstream, server) = scripted([Step::json(200, token)]).await;
    let cases: [(_, &[_]); 4] = [
        (json!({"scopes": {"allowEmpty": true}}), &["NOT_APPLIED"]),
        (json!({"properties": {"values": [{"key": "other"}]}}), &["NOT_APPLIED"]),
        (json!({"scopes": {"values": ["email", "dropped", "admin"]}}), &["SCOPES_IGNORED"]),
        (json!({"accessTokenExpiresIn": "60s"}), &[]),
    ];
    for (fields, expected) in cases {
        let response = server.update(with(json!({"accessToken": "t"}), fields)).await.unwrap();
        assert_eq!(warnings(&response), expected);
    }
}

#[tokio::test]
async fn a_member_of_a_detail_that_is_gone_is_always_flagged() {
    let whole = json!({
        "type": "a", "locations": ["l"], "actions": ["r"], "dataTypes": ["d"], "identifier": "i",
        "privileges": ["p"], "otherFields": r#"{"n":1}"#,
    });
    let members: Vec<_> = whole.as_object().unwrap().keys().cloned().collect();
    let mut random = Rng::with_seed(31_415_926);
    let cases: Vec<_> = (0..200)
        .map(|_| {
            // Each element has its own type and some of the other members. One loses a member.
            let sent: Vec<_> = (0..random.usize(1..4))
                .map(|number| {
                    let mut element = whole.clone();
                    element.as_object_mut().unwrap().retain(|_, _| random.bool());
                    with(element, json!({"type": number.to_string()}))
                })
                .collect();
            let mut shown = sent.clone();
            let element = random.usize(..sent.len());
            let member = random.choice(&members).unwrap();
            let is_gone = shown[element].as_object_mut().unwrap().remove(member).is_some();
            random.shuffle(&mut shown);
            (details(json!(sent)), details(json!(shown)), is_gone)
        })
        .collect();
    let (_upstream, server) =
        scripted(cases.iter().map(|(_, shown, _)| token(shown.clone()))).await;
    for (sent, shown, is_gone) in cases {
        let response = server.update(by_id(sent.clone())).await.unwrap();
        let expected: &[_] = if is_gone { &["NOT_APPLIED"] } else { &[] };
        assert_eq!(warnings(&response), expected, "{sent} {shown}");
    }
}

/// Comparing every pair would take minutes here, which counts as a hang.
#[tokio::test]
async fn the_longest_lists_are_compared_in_any_order() {
    let items = |make: fn(usize) -> Value, count| Vec::from_iter((0..count).map(make));
    let elements = items(|number| json!({"type": number.to_string()}), 25_000);
    let properties = items(|number| json!({"key": "k", "value": number.to_string()}), 20_000);
    let reversed = |items: &[Value]| Vec::from_iter(items.iter().rev().cloned());
    let cases = [
        (details(json!(elements)), details(json!(reversed(&elements)))),
        (
            json!({"properties": {"values": properties}}),
            json!({"properties": reversed(&properties)}),
        ),
    ];
    for (fields, reply) in cases {
        let (_upstream, server) = scripted([token(reply)]).await;
        let answer = tokio::time::timeout(PATIENCE / 4, server.update(by_id(fields))).await;
        assert_eq!(warnings(&answer.expect("an answer").unwrap()), [""; 0]);
    }
}
