//! Where a caller's rights end, and what needs none.

use http_body_util::{BodyExt, Full};
use serde_json::json;

use crate::support::{
    client::{Answer, framed},
    pki::{Authority, secured},
    *,
};

async fn guarded(files: &Files, policy: &str) -> Server {
    let flags = ["--policy", &files.write("policy", policy), "--metrics-listen", "127.0.0.1:0"];
    Setup::sandbox().args(flags).start().await
}

#[tokio::test]
async fn an_empty_policy_denies_everyone_all_but_health_reflection_and_metrics() {
    let files = Files::new();
    let server = guarded(&files, "caller = []").await;
    for method in ["Update", "Get", "List", "Revoke", "Delete", "Create"] {
        for client in [Client::clone(&server), server.key("any")] {
            let result = client.call(method, json!({})).await;
            assert_error(result, Code::Unauthenticated, "CALLER_UNKNOWN");
        }
    }
    server.health("").await.unwrap();
    assert_has(&server.metrics().await, "authlete_grpc_build_info");
    let list_services = Full::new(framed(b"\x3a\x01*")).boxed();
    let path = "grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
    let answer = Answer::read(server.open(path, list_services).await.unwrap()).await.unwrap();
    assert_has(&String::from_utf8_lossy(&answer.message().unwrap()), client::SERVICE);
}

#[tokio::test]
async fn no_method_comes_with_another() {
    let one_token = json!({"accessTokenIdentifier": "unknown"});
    let calls = [
        ("Update", by_id(json!({}))),
        ("Get", by_id(json!({}))),
        ("List", json!({})),
        ("Revoke", one_token.clone()),
        ("Delete", one_token),
        ("Create", creation()),
    ];
    let entries = calls.iter().map(|(name, _)| caller(name, &format!("methods = ['{name}']")));
    let policy: String = entries.chain([caller("none", "")]).collect();
    let files = Files::new();
    let server = guarded(&files, &policy).await;
    for name in calls.iter().map(|call| call.0).chain(["none"]) {
        for (method, request) in &calls {
            let result = server.key(name).call(method, request.clone()).await;
            let is_denied = result.is_err_and(|status| reason(&status) == "POLICY_DENIED");
            assert_eq!(is_denied, name != *method, "{name} calls {method}");
        }
    }
}

#[tokio::test]
async fn one_allowed_part_does_not_carry_the_rest_of_a_request() {
    let rules = "methods = ['Update']\nchanges = ['edit_scopes', 'edit_properties', 'expiry']\n\
        scopes = ['email']\nproperties = ['own', 'old']\nmax_lifetime = '1h'";
    let files = Files::new();
    let server = guarded(&files, &caller("shop", rules)).await;
    for (fields, culprit) in [
        (json!({"addScopes": ["email"], "accessTokenValueUpdated": true}), "`rotate`"),
        (json!({"addScopes": ["email", "read_profile"]}), "`read_profile`"),
        (json!({"removeScopes": ["email", "openid"]}), "`openid`"),
        (json!({"addScopes": ["email"], "removeScopes": ["openid"]}), "`openid`"),
        (json!({"setProperties": [{"key": "own"}, {"key": "owner"}]}), "`owner`"),
        (json!({"removeProperties": ["old", "older"]}), "`older`"),
        (json!({"addScopes": ["email"], "removeProperties": ["email"]}), "property key `email`"),
        (json!({"addScopes": ["email"], "accessTokenExpiresIn": "3601s"}), "`max_lifetime`"),
        (json!({"accessTokenExpiresIn": "1s", "refreshTokenExpiresIn": "3601s"}), "`max_lifetime`"),
    ] {
        let result = server.key("shop").update(by_id(fields)).await;
        assert_has(
            assert_error(result, Code::PermissionDenied, "POLICY_DENIED").message(),
            culprit,
        );
    }
}

#[tokio::test]
async fn who_may_replace_properties_writes_any_key_and_every_caller_reads_them() {
    let policy = caller("writer", "methods = ['Update']\nchanges = ['properties']")
        + &caller("reader", "methods = ['Update', 'Get']");
    let files = Files::new();
    let server = guarded(&files, &policy).await;
    let properties = json!([{"key": "any", "value": "v", "hidden": true}]);
    let request = by_id(json!({"properties": {"values": properties}}));
    server.key("writer").update(request).await.unwrap();
    for method in ["Update", "Get"] {
        let token = server.key("reader").call(method, by_id(json!({}))).await.unwrap();
        assert_eq!((&token["scopes"], &token["properties"]), (&json!(["openid"]), &properties));
    }
}

#[tokio::test]
async fn a_name_removed_from_the_policy_has_no_rights_from_the_next_call() {
    let authority = Authority::new();
    let files = Files::new();
    let policy = |names: &[&str]| {
        let entry =
            format!("[[caller]]\nname = 'shop'\ncertificate = {names:?}\nmethods = ['List']");
        files.write("policy", entry)
    };
    let ca = files.write("ca", authority.pem());
    let names = ["spiffe://test/Shop", "shop.test"];
    let flags = ["--tls-client-ca", &ca, "--policy", &policy(&names)];
    let server = secured(&authority, &files).args(flags).start().await;
    let client = authority.connect(&server.address, Some(&authority.issue(&names))).await.unwrap();
    client.call("List", json!({})).await.unwrap();

    // A URI in another case is another name.
    policy(&["spiffe://test/shop"]);
    server.logged("reloaded").await;
    assert_error(client.call("List", json!({})).await, Code::Unauthenticated, "CALLER_UNKNOWN");

    policy(&["spiffe://test/Shop"]);
    server.nth_logged("reloaded", 1).await;
    client.call("List", json!({})).await.unwrap();
}

#[tokio::test]
async fn a_new_caller_from_keygen_may_change_nothing() {
    let files = Files::new();
    let path = files.path("policy");
    let key = Setup::default().args(["shop", "--append", &path]).run("keygen").await.stdout;
    let server = Setup::sandbox().args(["--policy", &path]).start().await;
    for (method, request) in [("Update", add("email")), ("Update", rotation()), ("List", json!({}))]
    {
        let result = server.key(key.trim()).call(method, request).await;
        assert_error(result, Code::PermissionDenied, "POLICY_DENIED");
    }
}

#[tokio::test]
async fn an_escaped_asterisk_allows_only_the_scope_that_has_one() {
    let rules =
        |scope| format!("methods = ['Update']\nchanges = ['edit_scopes']\nscopes = ['{scope}']");
    let files = Files::new();
    let server = guarded(&files, &caller("clinic", &rules(r"patient/\*.read"))).await;
    server.key("clinic").update(add("patient/*.read")).await.unwrap();
    for scope in ["patient/*.write", "patient/Observation.read"] {
        assert_error(
            server.key("clinic").update(add(scope)).await,
            Code::PermissionDenied,
            "POLICY_DENIED",
        );
    }
    let bare = files.write("bare", caller("clinic", &rules("patient/*.read")));
    assert_has(&Setup::sandbox().args(["--policy", &bare]).refusal().await, r"write `\*`");
}

#[tokio::test]
async fn a_capital_m_is_neither_minutes_nor_months() {
    let files = Files::new();
    let policy = |lifetime| {
        caller(
            "shop",
            &format!("methods = ['Update']\nchanges = ['expiry']\nmax_lifetime = '{lifetime}'"),
        )
    };
    for flag in
        [["--policy", &files.write("ambiguous", policy("15M"))], ["--idempotency-window", "10M"]]
    {
        let refusal = Setup::sandbox().args(flag).refusal().await;
        assert!(refusal.contains("15m") && refusal.contains("15months"), "{refusal}");
    }
    for (lifetime, allows_an_hour) in [("15m", false), ("15months", true)] {
        let server = guarded(&files, &policy(lifetime)).await;
        let result =
            server.key("shop").update(by_id(json!({"accessTokenExpiresIn": "3600s"}))).await;
        assert_eq!(result.is_ok(), allows_an_hour);
    }
}

#[tokio::test]
async fn a_denial_names_every_right_that_is_missing_and_none_that_is_there() {
    let rules = "changes = ['edit_scopes', 'expiry']\nscopes = ['email']\nmax_lifetime = '1h'";
    let policy =
        caller("updater", &format!("methods = ['Update']\n{rules}")) + &caller("other", rules);
    let files = Files::new();
    let server = guarded(&files, &policy).await;
    let request = by_id(json!({
        "accessTokenPersistent": false, "forExternalAttachment": false, "accessTokenExpiresIn": "7200s",
        "addScopes": ["email", "admin"], "removeScopes": ["root"], "setProperties": [{"key": "plan"}],
    }));
    let missing = "the caller's `changes` rule does not list `edit_properties`, `persistent`, `external_attachment`; \
        access_token_expires_in goes past the caller's `max_lifetime` of 1h; \
        the caller's `scopes` rule does not cover the scope `admin`, `root`; \
        the caller's `properties` rule does not cover the property key `plan`";
    for (name, start) in
        [("updater", ""), ("other", "the caller's `methods` rule does not list Update; ")]
    {
        let result = server.key(name).update(request.clone()).await;
        let denial = assert_error(result, Code::PermissionDenied, "POLICY_DENIED");
        assert_eq!(denial.message(), format!("{start}{missing}"));
    }
}
