//! What a policy allows and denies.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tonic::Status;

use crate::support::{client::message_type, *};

const KINDS: [&str; 15] = [
    "edit_scopes",
    "edit_properties",
    "scopes",
    "expiry",
    "properties",
    "persistent",
    "rotate",
    "binding",
    "authorization_details",
    "external_attachment",
    "token_value",
    "jwt_claims",
    "resources",
    "authentication",
    "client_identity",
];

fn allowing(kinds: &[&str]) -> String {
    format!(
        "methods = ['Update', 'Create']\nscopes = ['*']\nproperties = ['*']\nchanges = {kinds:?}"
    )
}

async fn guarded(policy: String) -> (Upstream, Server, Files) {
    // The reply has a property, which proves that reads include properties. So edits make no extra
    // read to verify that.
    let token = json!({"action": "OK", "accessToken": "new", "totalCount": 0, "properties": [{"key": "other"}]});
    let upstream = Upstream::script([Step::json(200, token)]).await;
    let files = Files::new();
    let server =
        Setup::v3(&upstream.url).args(["--policy", &files.write("policy", policy)]).start().await;
    (upstream, server, files)
}

#[track_caller]
fn assert_denied(result: Result<Value, Status>, rule: &str) {
    assert_has(assert_error(result, Code::PermissionDenied, "POLICY_DENIED").message(), rule);
}

/// Each request field, with a sample value and the kind of change that the policy must allow.
fn fields() -> Vec<(&'static str, &'static str, Value, &'static str)> {
    let mut fields = vec![
        ("Update", "scopes", json!({"allowEmpty": true}), "scopes"),
        ("Update", "properties", json!({"allowEmpty": true}), "properties"),
        ("Update", "addScopes", json!(["a"]), "edit_scopes"),
        ("Update", "removeScopes", json!(["a"]), "edit_scopes"),
        ("Update", "setProperties", json!([{"key": "k"}]), "edit_properties"),
        ("Update", "removeProperties", json!(["k"]), "edit_properties"),
        ("Update", "accessTokenExpiresAt", json!(1), "expiry"),
        ("Update", "refreshTokenExpiresAt", json!(1), "expiry"),
        ("Update", "accessTokenExpiresIn", json!("1s"), "expiry"),
        ("Update", "refreshTokenExpiresIn", json!("1s"), "expiry"),
        ("Update", "accessTokenExpiresAtUpdatedOnScopeUpdate", json!(true), "expiry"),
        ("Update", "refreshTokenExpiresAtUpdatedOnScopeUpdate", json!(true), "expiry"),
        ("Update", "accessTokenPersistent", json!(false), "persistent"),
        ("Update", "accessTokenValueUpdated", json!(true), "rotate"),
        ("Update", "forExternalAttachment", json!(false), "external_attachment"),
        ("Create", "scopes", json!(["a"]), "scopes"),
        ("Create", "properties", json!([{"key": "k"}]), "properties"),
        ("Create", "accessTokenDuration", json!(1), "expiry"),
        ("Create", "refreshTokenDuration", json!(1), "expiry"),
        ("Create", "accessToken", json!("chosen"), "token_value"),
        ("Create", "refreshToken", json!("chosen"), "token_value"),
        ("Create", "jwtAtClaims", json!("{}"), "jwt_claims"),
        ("Create", "resources", json!(["urn:r"]), "resources"),
        ("Create", "acr", json!("strong"), "authentication"),
        ("Create", "authTime", json!(1), "authentication"),
        ("Create", "sessionId", json!("s"), "authentication"),
        ("Create", "clientIdAliasUsed", json!(true), "client_identity"),
        ("Create", "clientEntityIdUsed", json!(true), "client_identity"),
        ("Create", "metadataDocumentUsed", json!(true), "client_identity"),
    ];
    for method in ["Update", "Create"] {
        fields.extend([
            (method, "accessTokenPersistent", json!(true), "persistent"),
            (method, "certificateThumbprint", json!(THUMBPRINT), "binding"),
            (method, "dpopKeyThumbprint", json!(THUMBPRINT), "binding"),
            (method, "authorizationDetails", json!({"allowEmpty": true}), "authorization_details"),
            (method, "forExternalAttachment", json!(true), "external_attachment"),
        ]);
    }
    fields
}

#[test]
fn every_request_field_is_a_change_or_only_says_which_token() {
    let no_change = [
        (
            "Update",
            "accessToken accessTokenHash refreshToken refreshTokenHash tokenId validateOnly idempotencyKey",
        ),
        ("Create", "grantType clientId clientIdentifier subject idempotencyKey"),
        ("List", "clientIdentifier subject tokenStatus pageSize pageToken"),
        ("Revoke", "accessTokenIdentifier refreshTokenIdentifier owner"),
        ("Delete", "accessTokenIdentifier"),
    ];
    for (method, names) in no_change {
        let changes = fields().into_iter().filter(|field| field.0 == method).map(|field| field.1);
        let covered: BTreeSet<_> = changes.chain(names.split(' ')).map(String::from).collect();
        let request = message_type(&format!("Token{method}Request"));
        assert_eq!(
            request.fields().map(|field| field.json_name().into()).collect::<BTreeSet<String>>(),
            covered
        );
    }
}

#[tokio::test]
async fn each_field_needs_its_own_kind_of_change_and_no_other() {
    let entries = KINDS.map(|kind| {
        let others: Vec<_> = KINDS.into_iter().filter(|other| *other != kind).collect();
        caller(&format!("only-{kind}"), &allowing(&[kind]))
            + &caller(&format!("not-{kind}"), &allowing(&others))
    });
    let (upstream, server, _files) = guarded(entries.concat()).await;
    for (method, field, value, kind) in fields() {
        let base = if method == "Update" { json!({"accessToken": "t"}) } else { creation() };
        let request = with(base, json!({field: value}));
        let denied = server.key(&format!("not-{kind}"));
        assert_denied(
            denied.call(method, request.clone()).await,
            &format!("`changes` rule does not list `{kind}`"),
        );
        if method == "Update" {
            assert_denied(
                denied.update(with(request.clone(), json!({"validateOnly": true}))).await,
                kind,
            );
        }
        server.key(&format!("only-{kind}")).call(method, request).await.unwrap();
    }
    // The two edits that add an item each make two requests: a read and a write.
    assert_eq!(upstream.count(), fields().len() + 2);
}

#[tokio::test]
async fn scopes_match_whole_or_by_a_trailing_star() {
    let rules = "methods = ['Update', 'Create']\nchanges = ['scopes']";
    let policy = caller("billing", &format!("{rules}\nscopes = ['read', 'billing:*']"))
        + &caller("none", rules);
    let (upstream, server, _files) = guarded(policy).await;
    let update = |scopes: &[&str]| json!({"accessToken": "t", "scopes": {"values": scopes, "allowEmpty": true}});
    let billing = server.key("billing");
    billing.update(update(&["read", "billing:", "billing:a:b"])).await.unwrap();
    for scope in ["read_all", "Read", "billing", "x:billing:a", "*"] {
        assert_denied(
            billing.update(update(&["read", scope])).await,
            &format!("`scopes` rule does not cover the scope `{scope}`"),
        );
        assert_denied(
            billing.call("Create", with(creation(), json!({"scopes": [scope]}))).await,
            "`scopes`",
        );
    }
    assert_invalid(billing.update(update(&["billing:a admin"])).await, &["scopes.values[0]"]);
    assert_denied(server.key("none").update(update(&["read"])).await, "`scopes`");
    server.key("none").update(update(&[])).await.unwrap();
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn max_lifetime_binds_every_way_to_set_one() {
    let (upstream, server, _files) =
        guarded(caller("shop", &format!("{}\nmax_lifetime = '1h'", allowing(&KINDS)))).await;
    let soon = now_millis() + 3_500_000;
    let late = now_millis() + 4_000_000;
    let for_user = |fields| {
        with(
            json!({"grantType": "GRANT_TYPE_PASSWORD", "subject": "bob", "accessTokenDuration": 60}),
            fields,
        )
    };
    let cases = [
        ("Update", json!({"accessTokenExpiresAt": soon, "refreshTokenExpiresIn": "3600s"}), None),
        ("Update", json!({"accessTokenExpiresAt": late}), Some("access_token_expires_at")),
        ("Update", json!({"refreshTokenExpiresAt": late}), Some("refresh_token_expires_at")),
        ("Update", json!({"accessTokenExpiresIn": "3600.001s"}), Some("access_token_expires_in")),
        ("Update", json!({"refreshTokenExpiresIn": "3601s"}), Some("refresh_token_expires_in")),
        ("Update", json!({"accessTokenPersistent": true}), Some("access_token_persistent")),
        (
            "Update",
            json!({"accessTokenExpiresAtUpdatedOnScopeUpdate": true}),
            Some("access_token_expires_at_updated"),
        ),
        (
            "Update",
            json!({"refreshTokenExpiresAtUpdatedOnScopeUpdate": true}),
            Some("refresh_token_expires_at_updated"),
        ),
        ("Create", json!({"accessTokenDuration": 3600}), None),
        ("Create", for_user(json!({"refreshTokenDuration": 3600})), None),
        ("Create", json!({"accessTokenDuration": 3601}), Some("access_token_duration")),
        ("Create", json!({}), Some("set access_token_duration")),
        ("Create", json!({"accessTokenDuration": 0}), Some("set access_token_duration")),
        (
            "Create",
            json!({"accessTokenDuration": 60, "accessTokenPersistent": true}),
            Some("access_token_persistent"),
        ),
        ("Create", for_user(json!({})), Some("set refresh_token_duration")),
        ("Create", for_user(json!({"refreshTokenDuration": 3601})), Some("refresh_token_duration")),
    ];
    for (method, fields, culprit) in cases {
        let base = if method == "Update" { update() } else { creation() };
        let result = server.key("shop").call(method, with(base, fields)).await;
        match culprit {
            None => drop(result.unwrap()),
            Some(field) => [field, "`max_lifetime` of 1h"]
                .into_iter()
                .for_each(|part| assert_denied(result.clone(), part)),
        }
    }
    assert_eq!(upstream.count(), 3);
}

#[tokio::test]
async fn only_update_and_get_are_on_by_default_and_a_policy_narrows_what_is_on() {
    let upstream = Upstream::script([Step::ok()]).await;
    let files = Files::new();
    let default = Setup::v3(&upstream.url).env("AUTHLETE_GRPC_METHODS", "");
    let server = default.start().await;
    server.update(update()).await.unwrap();
    for method in ["List", "Revoke", "Delete", "Create"] {
        assert_denied(server.call(method, json!({})).await, "--methods");
    }

    let policy = files.write("policy", caller("shop", "methods = ['List', 'Create']"));
    let server = default.args(["--methods", "update, List", "--policy", &policy]).start().await;
    assert_eq!(server.logged("the policy lists Create, which is off").await["caller"], "shop");
    assert_denied(server.key("shop").call("Create", creation()).await, "--methods");
    assert_denied(server.key("shop").update(update()).await, "`methods` rule does not list Update");
    assert_eq!(upstream.count(), 1);
    server.key("shop").call("List", json!({})).await.unwrap();
}

#[tokio::test]
async fn a_caller_can_own_some_scopes_and_properties_and_nothing_else() {
    let rules = "methods = ['Update']\nchanges = ['edit_scopes', 'edit_properties']\nscopes = ['read_*']\nproperties = ['billing.*']";
    let files = Files::new();
    let server = Setup::sandbox()
        .args(["--policy", &files.write("policy", caller("billing", rules))])
        .start()
        .await;
    let edit = async |fields| {
        server.key("billing").update(with(json!({"accessToken": "sandbox-token"}), fields)).await
    };

    let own = json!({
        "addScopes": ["read_profile"], "removeScopes": ["read_a", "read_b"],
        "setProperties": [{"key": "billing.plan", "value": "MARKER"}], "removeProperties": ["billing.trial"],
    });
    assert_eq!(edit(own).await.unwrap()["scopes"], json!(["openid", "read_profile"]));
    let line = server.audit(0).await;
    assert_eq!(
        ["changes", "add_scopes", "remove_scopes", "set_properties", "remove_properties"]
            .map(|name| &line[name]),
        [
            "edit_scopes edit_properties",
            "read_profile",
            "read_a read_b",
            "billing.plan",
            "billing.trial"
        ]
    );
    assert!(!server.log().contains("MARKER"));

    for (fields, rule) in [
        (json!({"addScopes": ["email"]}), "`scopes` rule does not cover the scope `email`"),
        (json!({"removeScopes": ["openid"]}), "`scopes` rule does not cover the scope `openid`"),
        (
            json!({"setProperties": [{"key": "role"}]}),
            "`properties` rule does not cover the property key `role`",
        ),
        (
            json!({"removeProperties": ["billing"]}),
            "`properties` rule does not cover the property key `billing`",
        ),
        (json!({"scopes": {"allowEmpty": true}}), "does not list `scopes`"),
        (json!({"properties": {"allowEmpty": true}}), "does not list `properties`"),
    ] {
        assert_denied(edit(fields).await, rule);
    }
}
