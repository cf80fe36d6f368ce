//! A secret of a call that its caller also put in the request id, or in a property key.

use serde_json::{Value, json};

use crate::support::{collector::Collector, *};

const SECRET: &str = "078-05-1120-and-more";

fn redacted(name: &str) -> String {
    format!("[redacted]:{:.12}", sha256_hex(name))
}

#[tokio::test]
async fn a_request_id_that_is_a_secret_of_its_call_is_logged_as_a_fingerprint() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let keyed = json!({"idempotencyKey": SECRET});
    let cases: [(&str, Value, String); 7] = [
        ("Update", with(rotation(), keyed.clone()), SECRET.into()),
        ("Update", with(rotation(), keyed.clone()), format!("retry-2-of-{SECRET}")),
        ("Update", with(rotation(), json!({"accessToken": SECRET})), SECRET.into()),
        (
            "Update",
            with(rotation(), json!({"idempotencyKey": format!("{SECRET}-2")})),
            SECRET.into(),
        ),
        ("Get", json!({"accessToken": "t", "refreshToken": SECRET}), SECRET.into()),
        ("Create", with(creation(), json!({"refreshToken": SECRET})), SECRET.into()),
        ("Delete", json!({"accessTokenIdentifier": SECRET}), SECRET.into()),
    ];
    for (index, (method, request, id)) in cases.into_iter().enumerate() {
        let answer = server.id(&id).send(method, client::encode(method, request)).await.unwrap();
        assert_eq!(answer.metadata["x-request-id"], id.as_str());
        assert_eq!(server.audit(index).await["request_id"], redacted(&id), "{index}");
    }
    // One of the calls was a replay.
    let sent = upstream.seen().into_iter().map(|seen| seen.headers["request-id"].clone());
    assert_eq!(Vec::from_iter(sent), vec![redacted(SECRET); 6]);
    server.key(SECRET).id(SECRET).update(update()).await.unwrap();
    assert_eq!(server.audit(7).await["request_id"], redacted(SECRET));
    assert!(!server.stop().await.contains(SECRET));
}

#[tokio::test]
async fn spans_show_the_same_request_id_as_the_log() {
    let upstream = Upstream::script([Step::ok()]).await;
    let collector = Collector::start().await;
    let server = collector.receives(Setup::v3(&upstream.url)).start().await;
    for id in [SECRET, "an-ordinary-request-id"] {
        server.id(id).update(with(update(), json!({"accessToken": SECRET}))).await.unwrap();
    }
    server.stop().await;
    let spans = format!("{:?}", collector.spans());
    assert_has(&spans, &redacted(SECRET));
    assert_has(&spans, "an-ordinary-request-id");
    assert!(!spans.contains(SECRET));
}

#[tokio::test]
async fn other_request_ids_stay_readable_even_if_they_are_random() {
    let (_upstream, server) = scripted([Step::ok()]).await;
    let ids = [THUMBPRINT, "7b1e4c90-2d3a-4f68-9c05-e8a1b6d47f32", "Root=1-67891233-abcdef01", "1"];
    for (index, id) in ids.into_iter().enumerate() {
        let request = with(rotation(), json!({"idempotencyKey": format!("{SECRET}-{index}")}));
        server.key("a-caller-key").id(id).update(request).await.unwrap();
        assert_eq!(server.audit(index).await["request_id"], id);
    }
}

#[tokio::test]
async fn a_request_id_that_shares_a_word_with_a_value_or_a_key_stays_readable() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let request = json!({
        "properties": {"values": [{"key": "source", "value": "checkout"}]},
        "idempotencyKey": format!("checkout-7f3a9c-{IDEMPOTENCY_KEY}"),
    });
    server.id("checkout-7f3a9c").update(with(update(), request)).await.unwrap();
    assert_eq!(server.audit(0).await["request_id"], "checkout-7f3a9c");
    assert_eq!(upstream.last().headers["request-id"], "checkout-7f3a9c");
}

#[tokio::test]
async fn a_call_that_is_refused_before_it_is_decoded_hides_its_secret_too() {
    let upstream = Upstream::script([Step::Hang]).await;
    let server = Setup::v3(&upstream.url).args(["--max-in-flight=1", "--timeout=5m"]).start().await;
    let _held = server.spawn("Update", update());
    upstream.received(1).await;
    let [ordinary, longer] = ["an-ordinary-request-id", &format!("{SECRET}-2")];
    for (index, (id, logged)) in
        [(SECRET, redacted(SECRET)), (longer, redacted(longer)), (ordinary, ordinary.into())]
            .into_iter()
            .enumerate()
    {
        let refusal =
            server.id(id).update(with(rotation(), json!({"idempotencyKey": SECRET}))).await;
        assert_error(refusal, Code::Unavailable, "OVERLOADED");
        assert_eq!(server.audit(index).await["request_id"], logged);
    }
}

#[tokio::test]
async fn a_property_key_that_has_a_value_in_it_is_hidden_with_no_fingerprint() {
    let files = Files::new();
    let rules = "methods = ['Update']\nchanges = ['properties', 'edit_properties', 'edit_scopes']\nscopes = ['*']";
    let policy = caller("free", &format!("{rules}\nproperties = ['*']"))
        + &caller("bound", &format!("{rules}\nproperties = ['ssn']"));
    let server = Setup::sandbox().args(["--policy", &files.write("policy", policy)]).start().await;
    let [equals, colon] = ['=', ':'].map(|sign| format!("ssn{sign}{SECRET}"));
    let stored = json!({"key": "ssn", "value": SECRET});
    let whole_set = |key: &str| json!({"properties": {"values": [stored, {"key": key}]}});
    // The columns are the caller, its request, the audit field, and what that must show.
    let cases = [
        ("free", whole_set(&colon), "properties", "ssn ssn:[redacted]"),
        ("free", whole_set(&equals), "properties", "ssn ssn=[redacted]"),
        ("free", json!({"removeProperties": [equals]}), "remove_properties", "ssn=[redacted]"),
        ("free", json!({"removeProperties": [colon]}), "remove_properties", "ssn:[redacted]"),
        ("free", json!({"removeProperties": [SECRET]}), "remove_properties", "[redacted]"),
        (
            "free",
            json!({"removeProperties": ["pin=MARKER"]}),
            "remove_properties",
            "pin=[redacted]",
        ),
        (
            "free",
            json!({"setProperties": [{"key": "pin=MARKER"}]}),
            "set_properties",
            "pin=[redacted]",
        ),
        ("free", json!({"setProperties": [{"key": colon}]}), "set_properties", "ssn:[redacted]"),
        ("bound", json!({"removeProperties": [equals]}), "remove_properties", "ssn=[redacted]"),
    ];
    for (index, (caller, request, field, shown)) in cases.into_iter().enumerate() {
        let answer = server.key(caller).update(by_id(request)).await;
        assert_eq!(answer.is_ok(), caller == "free", "{index}");
        let message = answer
            .map_or_else(|status| status.message().into(), |token| token["warnings"].to_string());
        assert!(!message.contains("MARKER") && !message.contains(SECRET), "{message}");
        assert_eq!(server.audit(index).await[field], shown);
    }

    let ordinary = json!({
        "setProperties": [{"key": "type", "value": "customer"}, {"key": "urn:a:b", "value": "email"}],
        "removeProperties": ["customer_id"],
        "addScopes": ["email"],
    });
    let token = server.key("free").update(by_id(ordinary)).await.unwrap();
    assert_has(first_warning(&token), "`customer_id`");
    let line = server.audit(9).await;
    assert_eq!(
        ["set_properties", "remove_properties", "add_scopes"].map(|field| line[field].clone()),
        ["type urn:a:b", "customer_id", "email"]
    );
    assert!(!server.stop().await.contains(SECRET));
}

#[tokio::test]
async fn each_secret_of_a_create_is_redacted_where_a_name_belongs() {
    let (_upstream, server) = scripted([Step::ok()]).await;
    for (index, field) in ["accessToken", "refreshToken", "idempotencyKey"].into_iter().enumerate()
    {
        let request =
            with(creation(), json!({field: SECRET, "subject": SECRET, "scopes": [SECRET]}));
        server.call("Create", request).await.unwrap();
        let line = server.audit(index).await;
        assert_eq!([&line["subject"], &line["scopes"]], [&redacted(SECRET); 2], "{field}");
    }
}
