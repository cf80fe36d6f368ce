//! The sandbox's rules. `command/check_live.rs` tests its assumptions about Authlete.

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::{process::Sandbox, *};

fn scopes(values: &[&str]) -> Value {
    json!({"accessToken": "sandbox-token", "scopes": {"values": values, "allowEmpty": true}, "accessTokenExpiresAtUpdatedOnScopeUpdate": true})
}

#[tokio::test]
async fn it_says_that_it_is_a_sandbox_and_starts_with_one_token() {
    let before = now_millis();
    let mut server = Setup::sandbox().start().await;
    let mut lines = BufReader::new(server.child.stdout.take().unwrap()).lines();
    assert_has(&lines.next_line().await.unwrap().unwrap(), "This is a sandbox");
    let page = server.call("List", json!({})).await.unwrap();
    let token = &page["tokens"][0];
    assert_eq!(
        json!([page["totalCount"], token["subject"], token["clientId"], token["scopes"]]),
        json!([1, "alice", 2000, ["openid"]])
    );
    assert_ahead(&token["accessTokenExpiresAt"], 3600, before);
}

#[tokio::test]
async fn the_expiry_follows_the_shortest_scope_only_when_all_three_conditions_hold() {
    let server = Setup::sandbox().start().await;
    let expiry =
        async |request| server.update(request).await.unwrap()["accessTokenExpiresAt"].take();
    let before = now_millis();
    assert_ahead(&expiry(scopes(&["read_profile"])).await, 10_000, before);
    assert_ahead(&expiry(scopes(&["read_profile", "write_profile"])).await, 5000, before);

    let fixed = json!(1_900_000_000_000_i64);
    assert_eq!(
        expiry(with(scopes(&["read_profile"]), json!({"accessTokenExpiresAt": fixed}))).await,
        fixed
    );
    assert_eq!(
        expiry(scopes(&["read_profile", "read_profile", "unknown"])).await,
        fixed,
        "the set is the same"
    );
    assert_eq!(expiry(scopes(&["email"])).await, fixed, "no scope has a duration");
    let unflagged = with(
        scopes(&["write_profile"]),
        json!({"accessTokenExpiresAtUpdatedOnScopeUpdate": false}),
    );
    assert_eq!(expiry(unflagged).await, fixed);

    let request = with(
        scopes(&["stay_signed_in"]),
        json!({"refreshTokenExpiresAtUpdatedOnScopeUpdate": true}),
    );
    assert_ahead(
        &server.update(request).await.unwrap()["refreshTokenExpiresAt"],
        2_592_000,
        before,
    );
}

#[tokio::test]
async fn it_drops_unknown_scopes_binds_dpop_and_lets_persistence_win() {
    let server = Setup::sandbox().start().await;
    let details =
        json!({"elements": [{"type": "t", "dataTypes": ["d"], "otherFields": "{\"a\": 1}"}]});
    let fields = json!({
        "dpopKeyThumbprint": THUMBPRINT, "accessTokenPersistent": true, "accessTokenExpiresIn": "60s",
        "authorizationDetails": details,
    });
    server
        .update(with(
            scopes(&["email"]),
            json!({"authorizationDetails": {"elements": [{"type": "old"}]}}),
        ))
        .await
        .unwrap();
    let token = server.update(with(scopes(&["admin", "email"]), fields)).await.unwrap();
    let found = json!([
        token["scopes"],
        token["ignoredScopes"],
        token["tokenType"],
        token["accessTokenExpiresAt"],
        token["authorizationDetails"]
    ]);
    assert_eq!(found, json!([["email"], ["admin"], "DPoP", null, details]));
}

#[tokio::test]
async fn the_first_selector_given_decides() {
    let server = Setup::sandbox().start().await;
    let listed = server.call("List", json!({})).await.unwrap()["tokens"][0].take();
    let selectors = [
        ("accessToken", json!("sandbox-token")),
        ("accessTokenHash", listed["accessTokenHash"].clone()),
        ("refreshToken", json!("sandbox-refresh-token")),
        ("refreshTokenHash", listed["refreshTokenHash"].clone()),
        ("tokenId", json!("sandbox-token-id")),
    ];
    for pair in selectors.windows(2) {
        let [(first, first_value), (second, second_value)] = pair else { unreachable!() };
        server.update(json!({*first: first_value, *second: "wrong"})).await.unwrap();
        server.update(json!({*second: second_value})).await.unwrap();
        assert_error(
            server.update(json!({*first: "wrong", *second: second_value})).await,
            Code::NotFound,
            "TOKEN_NOT_FOUND",
        );
    }
}

#[tokio::test]
async fn it_checks_credentials_and_v2_has_no_token_id() {
    let sandbox = Sandbox::start().await;
    for setup in [
        Setup::v2(&sandbox.url).env("AUTHLETE_SERVICE_APIKEY", "1001"),
        Setup::v3(&sandbox.url).env("AUTHLETE_SERVICE_ACCESSTOKEN", "wrong"),
    ] {
        assert_error(
            setup.start().await.update(update()).await,
            Code::FailedPrecondition,
            "AUTHLETE_ACCESS_DENIED",
        );
    }
    let by_id =
        Setup::v2(&sandbox.url).start().await.update(json!({"tokenId": "sandbox-token-id"})).await;
    assert_has(
        assert_error(by_id, Code::InvalidArgument, "AUTHLETE_BAD_REQUEST").message(),
        "version 3",
    );
}

#[tokio::test]
async fn it_takes_explicit_nulls_and_invents_no_authlete_code() {
    let sandbox = Sandbox::start().await;
    let nulls = json!({
        "accessToken": "sandbox-token", "accessTokenHash": null, "scopes": null, "accessTokenPersistent": null,
        "accessTokenExpiresAt": 0, "authorizationDetails": null,
        "properties": [{"key": "scope", "value": "ignored", "hidden": null}, {"key": "k", "value": "v", "hidden": null}],
    });
    let (_, token) = sandbox.post("update", &nulls).await;
    assert_eq!(
        json!([token["scopes"], token["properties"]]),
        json!([["openid"], [{"key": "k", "value": "v"}]])
    );

    let oversized = json!({"accessToken": "sandbox-token", "scopes": [], "properties": [{"key": "k", "value": "v".repeat(50_000)}]});
    for (request, status, action) in [
        (json!({"accessToken": "other"}), 200, json!("NOT_FOUND")),
        (json!({"accessToken": 1}), 400, Value::Null),
        (oversized, 200, json!("BAD_REQUEST")),
    ] {
        let (answered, reply) = sandbox.post("update", &request).await;
        assert_eq!(
            (answered, &reply["action"], &reply["resultCode"]),
            (status, &action, &json!("SANDBOX"))
        );
    }
    assert_eq!(
        sandbox.post("update", &json!({"accessToken": "sandbox-token"})).await.1["scopes"],
        json!(["openid"])
    );
}

#[tokio::test]
async fn it_caps_a_page_a_revocation_and_the_tokens_it_keeps() {
    let sandbox = Sandbox::start().await;
    let request = json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob"});
    let create = async || sandbox.post("create", &request).await.1["action"].take();
    let actions: Vec<_> =
        stream::iter(0..10_000).map(|_| create()).buffer_unordered(8).collect().await;
    assert_eq!(actions.iter().filter(|action| *action != "OK").collect::<Vec<_>>(), ["FORBIDDEN"]);

    let expired = json!({"accessToken": "sandbox-token", "accessTokenExpiresAt": 1000, "refreshTokenExpiresAt": 1000});
    sandbox.post("update", &expired).await;
    assert_eq!([create().await, create().await], ["OK", "FORBIDDEN"]);

    assert_eq!(sandbox.post("revoke", &json!({"subject": "bob"})).await.1["count"], 20);
    for (end, status) in [(25, 200), (26, 400)] {
        let url = format!("{}/api/1000/auth/token/get/list?start=5&end={end}", sandbox.url);
        assert_eq!(
            sandbox.http.get(url).bearer_auth("sandbox").send().await.unwrap().status(),
            status
        );
    }
}

#[tokio::test]
async fn your_own_data_replaces_the_starting_data() {
    let text = include_str!("../../../examples/sandbox.toml").to_owned() + "[[client]]\nid = 78\n";
    let saved_on_windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let files = Files::new();
    let path = files
        .write("data", Vec::from_iter(saved_on_windows.encode_utf16().flat_map(u16::to_le_bytes)));
    let before = now_millis();
    let server = Setup::sandbox().args(["--sandbox-data", &path]).start().await;

    let edit =
        json!({"refreshToken": "test-refresh-token", "addScopes": ["billing:write", "email"]});
    let token = server.update(edit).await.unwrap();
    assert_eq!(
        json!([token["scopes"], token["ignoredScopes"], token["tokenId"], token["properties"]]),
        json!([["openid", "billing:read", "billing:write"], ["email"], "test-token-id", [{"key": "billing.plan", "value": "gold", "hidden": true}]])
    );
    assert_ahead(&token["accessTokenExpiresAt"], 86_400, before);
    assert_error(server.update(scopes(&[])).await, Code::NotFound, "TOKEN_NOT_FOUND");

    server.call("Create", with(creation(), json!({"clientId": 78}))).await.unwrap();
    assert_eq!(
        server
            .call("Revoke", json!({"owner": {"clientIdentifier": "78", "allSubjects": true}}))
            .await
            .unwrap()["count"],
        1
    );
    assert_eq!(server.call("List", json!({})).await.unwrap()["tokens"][0]["clientId"], 77);
    assert_has(
        server.call("Create", creation()).await.unwrap_err().message(),
        "There is no such client. Try the id 77 or 78.",
    );
}

#[tokio::test]
async fn wrong_data_stops_each_command_with_its_line() {
    let files = Files::new();
    let flag = ["--sandbox-data", &files.write("data", "[[client]]\nid = 'seven'")];
    for (setup, command) in
        [(Setup::sandbox(), "serve"), (Setup::sandbox(), "check"), (Setup::default(), "sandbox")]
    {
        let finished = setup.args(flag).run(command).await;
        assert_eq!(finished.code, Some(2));
        assert_has(&finished.stderr, "line 2: invalid type");
    }
    assert_has(&Setup::v3("http://127.0.0.1:1").args(flag).refusal().await, "pass --sandbox too");
}

#[tokio::test]
async fn a_request_id_asks_for_a_fault() {
    let cases = [
        ("sandbox-rate-limited", "RATE_LIMITED", "RATE_LIMITED", false),
        ("sandbox-lost-reply-7", "OUTCOME_UNKNOWN", "AUTHLETE_UNAVAILABLE", true),
        ("sandbox-unavailable/a", "OUTCOME_UNKNOWN", "AUTHLETE_UNAVAILABLE", false),
        ("sandbox-slow", "OUTCOME_UNKNOWN", "DEADLINE_EXCEEDED", true),
    ];
    stream::iter(cases)
        .for_each_concurrent(None, async |(id, rotating, updating, is_applied)| {
            let server = Setup::sandbox().start().await;
            let deadline = match id {
                "sandbox-slow" => 1500,
                "sandbox-rate-limited" => 3000,
                _ => 30_000,
            };
            let client = server.id(id).deadline(deadline);
            let rotation = json!({"accessToken": "sandbox-token", "accessTokenValueUpdated": true});
            for (request, expected) in [(scopes(&["email"]), updating), (rotation, rotating)] {
                let status = client.update(request).await.unwrap_err();
                assert_eq!(reason(&status), expected, "{id}");
                assert!(!status.message().contains("[redacted]"), "{status}");
            }
            let token = server.update(json!({"tokenId": "sandbox-token-id"})).await.unwrap();
            assert_eq!(token["scopes"] == json!(["email"]), is_applied, "{id}");
            assert_eq!(server.update(scopes(&[])).await.is_err(), is_applied, "{id}");
        })
        .await;
}

#[tokio::test]
async fn a_fault_is_on_the_wire_for_any_client() {
    let sandbox = Sandbox::start().await;
    let list = async |id: &str| {
        let url = format!("{}/api/1000/auth/token/get/list", sandbox.url);
        let response =
            sandbox.http.get(url).bearer_auth("sandbox").header("request-id", id).send().await?;
        let head = (response.status().as_u16(), response.headers().contains_key("retry-after"));
        response.bytes().await.map(|_| head)
    };
    assert_eq!(list("sandbox-rate-limited").await.unwrap(), (429, true));
    assert_eq!(list("sandbox-unavailable").await.unwrap(), (503, false));
    assert!(list("sandbox-lost-reply").await.is_err());
    let started = tokio::time::Instant::now();
    assert_eq!(list("sandbox-slow").await.unwrap(), (200, false));
    assert!(started.elapsed().as_secs() >= 2);
    assert_eq!(list("my-sandbox-unavailable").await.unwrap(), (200, false));
}

#[tokio::test]
async fn it_rounds_an_expiry_to_the_nearest_second() {
    let sandbox = Sandbox::start().await;
    for (sent, stored) in
        [(1, 0), (499, 0), (500, 1000), (4_000_000_148_973_i64, 4_000_000_149_000_i64)]
    {
        let times = json!({"accessTokenExpiresAt": sent, "refreshTokenExpiresAt": sent});
        let (_, token) = sandbox.post("update", &by_id(times)).await;
        assert_eq!([&token["accessTokenExpiresAt"], &token["refreshTokenExpiresAt"]], [stored; 2]);
    }
}

#[tokio::test]
async fn your_own_durations_are_in_seconds_and_a_negative_one_has_expired() {
    let data = "[[scope]]\nname = 'a'\naccess_token_duration = 70\nrefresh_token_duration = 900\n\
        [[client]]\nid = 7\n\
        [[token]]\naccess_token = 'sandbox-token'\nrefresh_token = 'r'\nclient_id = 7\n\
        subject = 'bob'\nexpires_in = -60";
    let before = now_millis();
    let files = Files::new();
    let server =
        Setup::sandbox().args(["--sandbox-data", &files.write("data", data)]).start().await;
    let page = server.call("List", json!({"subject": "bob"})).await.unwrap();
    assert_ahead(&page["tokens"][0]["accessTokenExpiresAt"], -60, before);

    let request = with(scopes(&["a"]), json!({"refreshTokenExpiresAtUpdatedOnScopeUpdate": true}));
    let token = server.update(request).await.unwrap();
    assert_ahead(&token["accessTokenExpiresAt"], 70, before);
    assert_ahead(&token["refreshTokenExpiresAt"], 900, before);
}

#[tokio::test]
async fn an_unknown_client_has_no_tokens_to_list_or_revoke() {
    let server = Setup::sandbox().start().await;
    for client in ["2001", "alias"] {
        let owner = json!({"clientIdentifier": client});
        let page = server.call("List", owner.clone()).await.unwrap();
        assert_eq!(page["totalCount"].as_u64().unwrap_or_default(), 0);
        let owner = with(owner, json!({"allSubjects": true}));
        server.call("Revoke", json!({"owner": owner})).await.unwrap();
    }
    assert_eq!(server.call("List", json!({})).await.unwrap()["totalCount"], 1);
}

#[tokio::test]
async fn a_persistent_token_takes_no_expiry_from_its_scopes() {
    let server = Setup::sandbox().start().await;
    server.update(by_id(json!({"accessTokenPersistent": true}))).await.unwrap();
    let token = server.update(scopes(&["read_profile"])).await.unwrap();
    assert_eq!(token["accessTokenExpiresAt"], Value::Null);
}
