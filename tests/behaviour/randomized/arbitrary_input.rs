//! Seeded property-based tests, with arbitrary valid requests, replies and request bytes.

use std::sync::{Arc, Mutex};

use proptest::{
    collection::vec,
    option,
    prelude::*,
    sample::select,
    strategy::ValueTree,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use serde_json::{Map, Value, json};
use tonic::Status;

use crate::support::{client::framed, *};

fn samples<S: Strategy>(strategy: S, count: usize) -> Vec<S::Value> {
    let mut runner = TestRunner::new_with_rng(
        Config::default(),
        TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]),
    );
    (0..count).map(|_| strategy.new_tree(&mut runner).unwrap().current()).collect()
}

fn value(strategy: impl Strategy<Value: Into<Value>> + 'static) -> BoxedStrategy<Value> {
    strategy.prop_map(Into::into).boxed()
}

/// Generates an object with every member of `required` and any subset of `optional`.
fn object(
    required: Vec<(&'static str, BoxedStrategy<Value>)>,
    optional: Vec<(&'static str, BoxedStrategy<Value>)>,
) -> BoxedStrategy<Value> {
    let required =
        required.into_iter().map(|(name, value)| (Just(name), value.prop_map(Some).boxed()));
    let optional =
        optional.into_iter().map(|(name, value)| (Just(name), option::of(value).boxed()));
    value(required.chain(optional).collect::<Vec<_>>().prop_map(|members| {
        members
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?)))
            .collect::<Map<_, _>>()
    }))
}

/// Generates a valid request in Authlete's JSON format.
fn authlete_request() -> impl Strategy<Value = Value> {
    let text = || value("(?s).{0,12}");
    let name = || value("(?s).{1,12}");
    let flag = || value(any::<bool>());
    let list = || value(vec("(?s).{0,5}", 1..3));
    let expiry =
        || value(prop_oneof![Just(0), i64::MIN..0, 100_000_000_000..=253_402_300_799_999_i64]);
    let property =
        object(vec![("key", value("k.{0,8}"))], vec![("value", text()), ("hidden", flag())]);
    let element = object(
        vec![("type", name())],
        vec![
            ("locations", list()),
            ("actions", list()),
            ("dataTypes", list()),
            ("privileges", list()),
            ("identifier", text()),
            ("otherFields", value(r#" ?\{"[a-z]{1,4}": ?[1-9][0-9]{0,25}(\.0)?\}\n?"#)),
        ],
    );
    let selectors =
        ["accessToken", "accessTokenHash", "refreshToken", "refreshTokenHash", "tokenId"];
    let mut fields = vec![
        ("accessTokenExpiresAt", expiry()),
        ("refreshTokenExpiresAt", expiry()),
        ("scopes", value(vec("[!-~é読]{1,10}", 0..4))),
        ("properties", value(vec(property, 0..3))),
        ("authorizationDetails", object(vec![("elements", value(vec(element, 0..3)))], vec![])),
        ("accessTokenExpiresAtUpdatedOnScopeUpdate", flag()),
        ("refreshTokenExpiresAtUpdatedOnScopeUpdate", flag()),
        ("accessTokenPersistent", flag()),
        ("accessTokenValueUpdated", flag()),
        ("forExternalAttachment", flag()),
        ("certificateThumbprint", value("[A-Za-z0-9_-]{43}")),
        ("dpopKeyThumbprint", value("[A-Za-z0-9_-]{43}")),
    ];
    fields.extend(selectors.map(|selector| (selector, name())));
    object(vec![], fields).prop_filter("a token is named", move |request| {
        selectors.iter().any(|name| request.get(name).is_some())
    })
}

#[tokio::test]
async fn any_valid_request_arrives_with_exactly_the_fields_that_were_set() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for expected in samples(authlete_request(), 500) {
        let mut request = expected.clone();
        for list in ["scopes", "properties"] {
            if let Some(values) = request.get_mut(list) {
                *values = json!({"values": values});
            }
        }
        for list in ["scopes", "properties", "authorizationDetails"] {
            if let Some(list) = request.get_mut(list) {
                list["allowEmpty"] = true.into();
            }
        }
        server.update(request).await.unwrap();
        assert_eq!(upstream.last().json(), expected);
    }
}

fn any_reply() -> impl Strategy<Value = Step> {
    let names = "action resultCode resultMessage accessToken accessTokenExpiresAt scopes properties key value hidden \
                 authorizationDetails elements otherFields accessTokens totalCount count grantType clientId";
    let name = select(names.split(' ').map(String::from).collect::<Vec<_>>());
    let actions = select(vec![
        "OK",
        "OK",
        "NOT_FOUND",
        "BAD_REQUEST",
        "FORBIDDEN",
        "INTERNAL_SERVER_ERROR",
        "ok",
    ]);
    let leaf = prop_oneof![
        Just(Value::Null),
        value(any::<bool>()),
        value(any::<i64>()),
        value(any::<f64>()),
        value("(?s).{0,300}")
    ];
    let members = move |inner| value(vec((name.clone(), inner), 0..8).prop_map(Map::from_iter));
    let nested = members.clone();
    let tree = leaf.prop_recursive(4, 40, 6, move |inner| {
        prop_oneof![value(vec(inner.clone(), 0..4)), nested(inner)]
    });
    let json =
        (members(tree.boxed()), option::of(actions), select(vec!["new", "new", "the-token", ""]))
            .prop_map(|(body, action, value)| {
                let body = with(json!({"accessToken": value}), body);
                with(body, json!({"action": action})).to_string().into_bytes()
            });
    let body = prop_oneof![4 => json, 1 => vec(any::<u8>(), 0..200)];
    let status = prop_oneof![3 => Just(200_u16), 2 => 200..700_u16];
    prop_oneof![
        9 => (status, body).prop_map(|(status, body)| Step::bytes(status, body).header("connection", "close")),
        1 => vec(any::<u8>(), 0..100).prop_map(Step::Raw),
    ]
}

fn assert_documented(status: &Status, repeatable: bool) {
    let documented = match (status.code(), reason(status).as_str()) {
        (Code::InvalidArgument, "AUTHLETE_BAD_REQUEST")
        | (Code::PermissionDenied, "AUTHLETE_FORBIDDEN")
        | (Code::NotFound, "TOKEN_NOT_FOUND")
        | (Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED" | "AUTHLETE_MISCONFIGURED")
        | (Code::ResourceExhausted, "RATE_LIMITED") => true,
        (Code::Unavailable, "AUTHLETE_UNAVAILABLE")
        | (Code::Internal, "AUTHLETE_BAD_RESPONSE" | "AUTHLETE_ERROR") => repeatable,
        (Code::Unknown, "OUTCOME_UNKNOWN") | (Code::Internal, "NOT_APPLIED") => !repeatable,
        _ => false,
    };
    assert!(documented, "{status:?}");
}

#[tokio::test]
async fn any_reply_ends_in_a_documented_status() {
    let next = Arc::new(Mutex::new(Step::ok()));
    let current = Arc::clone(&next);
    let upstream = Upstream::new(move |_| current.lock().unwrap().clone()).await;
    let server = Setup::v3(&upstream.url).args(["--max-attempts", "1"]).start().await;
    let calls = [
        ("Update", update(), true),
        ("Update", rotation(), false),
        ("Create", creation(), false),
        ("List", json!({}), true),
        ("Revoke", json!({"accessTokenIdentifier": "t"}), true),
        ("Delete", json!({"accessTokenIdentifier": "t"}), true),
    ];
    let mut successes = [0; 2];
    for (reply, (method, request, repeatable)) in
        samples(any_reply(), 1500).into_iter().zip(calls.iter().cycle())
    {
        *next.lock().unwrap() = reply;
        match server.call(method, request.clone()).await {
            Ok(response) => {
                let value = response["accessToken"].as_str().unwrap_or_default();
                let is_new = !value.trim().is_empty() && request["accessToken"] != value;
                assert!(*repeatable || is_new, "{method} is OK with no new value: {response}");
                successes[usize::from(*repeatable)] += 1;
            }
            Err(status) => assert_documented(&status, *repeatable),
        }
    }
    assert!(successes.iter().all(|count| (10..900).contains(count)), "{successes:?}");
    server.stop().await;
}

#[tokio::test]
async fn any_request_bytes_get_an_answer_with_a_reason() {
    let server = Setup::sandbox().start().await;
    // Small byte values are plausible protobuf tags and lengths, so many of these inputs decode.
    let bytes = vec(prop_oneof![3 => 0..24_u8, 1 => any::<u8>()], 0..12);
    let methods = ["Update", "List", "Revoke", "Delete", "Create"].into_iter().cycle();
    for ((bytes, prefixed), method) in
        samples((bytes, prop::bool::weighted(0.9)), 1000).into_iter().zip(methods)
    {
        let body = if prefixed { framed(&bytes) } else { bytes.into() };
        if let Err(status) = server.send(method, body).await.unwrap().decode(method) {
            assert!(
                ["INVALID_REQUEST", "REQUEST_TOO_LARGE", "TOKEN_NOT_FOUND"]
                    .contains(&reason(&status).as_str()),
                "{status:?}"
            );
        }
    }
    server.stop().await;
}
