//! A secret of a call that its caller also put in the request id, or in a property key.

use serde_json::{Value, json};

use crate::support::{collector::Collector, *};

const SECRET: &str = "078-05-1120-and-more";

fn redacted(name: &str) -> String {
    format!("[redacted]:{:.12}", sha256_hex(name))
}

#[tokio::test]
async fn a_request_id_that_is_a_secret_of_its_call_is_logged_as_a_fingerprint() {
    let (_upstream, server) = scripted([Step::ok()]).await;
    let keyed = json!({"idempotencyKey": SECRET});
    let with_value = json!({"properties": {"values": [{"key": "ssn", "value": SECRET}]}});
    let cases: [(&str, Value, String); 7] = [
        ("Update", with(rotation(), keyed.clone()), SECRET.into()),
        ("Update", with(rotation(), keyed.clone()), format!("retry-2-of-{SECRET}")),
        ("Update", with(rotation(), json!({"accessToken": SECRET})), SECRET.into()),
        ("Update", with(update(), with_value), SECRET.into()),
        ("Get", json!({"accessToken": "t", "refreshToken": SECRET}), SECRET.into()),
        ("Create", with(creation(), json!({"refreshToken": SECRET})), SECRET.into()),
        ("Delete", json!({"accessTokenIdentifier": SECRET}), SECRET.into()),
    ];
    for (index, (method, request, id)) in cases.into_iter().enumerate() {
        let answer = server.id(&id).send(method, client::encode(method, request)).await.unwrap();
        assert_eq!(answer.metadata["x-request-id"], id.as_str());
        assert_eq!(server.audit(index).await["request_id"], redacted(&id), "{index}");
    }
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
async fn a_property_key_that_has_a_value_in_it_is_logged_as_a_fingerprint() {
    let files = Files::new();
    let rules = "methods = ['Update']\nchanges = ['properties', 'edit_properties', 'edit_scopes']\nscopes = ['*']";
    let policy = caller("free", &format!("{rules}\nproperties = ['*']"))
        + &caller("bound", &format!("{rules}\nproperties = ['ssn']"));
    let server = Setup::sandbox().args(["--policy", &files.write("policy", policy)]).start().await;
    let [equals, colon] = ['=', ':'].map(|sign| format!("ssn{sign}{SECRET}"));
    let stored = json!({"key": "ssn", "value": SECRET});
    let whole_set = |key: &str| json!({"properties": {"values": [stored, {"key": key}]}});
    // The columns are the caller, its request, the audit field, and the key that must be redacted there.
    let cases = [
        ("free", whole_set(&colon), "properties", &colon),
        ("free", whole_set(&equals), "properties", &equals),
        ("free", json!({"removeProperties": [equals]}), "remove_properties", &equals),
        ("free", json!({"removeProperties": [colon]}), "remove_properties", &colon),
        ("free", json!({"setProperties": [{"key": colon}]}), "set_properties", &colon),
        ("bound", json!({"removeProperties": [equals]}), "remove_properties", &equals),
    ];
    for (index, (caller, request, field, key)) in cases.into_iter().enumerate() {
        let answer = server.key(caller).update(by_id(request)).await;
        assert_eq!(answer.is_ok(), caller == "free", "{index}");
        assert_has(server.audit(index).await[field].as_str().unwrap(), &redacted(key));
    }

    let ordinary = json!({
        "setProperties": [{"key": "customer_id", "value": "email"}, {"key": "urn:a:b", "value": "customer_id=7"}],
        "removeProperties": ["cn=admin"],
        "addScopes": ["email"],
    });
    server.key("free").update(by_id(ordinary)).await.unwrap();
    let line = server.audit(6).await;
    assert_eq!(
        ["set_properties", "remove_properties", "add_scopes"].map(|field| line[field].clone()),
        ["customer_id urn:a:b", "cn=admin", "email"]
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
