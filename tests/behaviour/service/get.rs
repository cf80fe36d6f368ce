//! `Get`: what it sends and returns, and what it shares with `Update`.

use serde_json::{Value, json};

use crate::support::{relay::Relay, *};

fn by_value() -> Value {
    json!({"accessToken": "sandbox-token"})
}

#[tokio::test]
async fn it_sends_only_the_names_and_returns_the_token_without_its_value() {
    let token = json!({
        "tokenType": "DPoP", "accessTokenExpiresAt": 1, "refreshTokenExpiresAt": 2, "scopes": ["a"],
        "properties": [{"key": "k", "value": "v", "hidden": true}], "forExternalAttachment": true,
        "authorizationDetails": {"elements": [{"type": "t"}]}, "tokenId": "id",
    });
    let rest = json!({"action": "OK", "accessToken": "secret", "resultMessage": "Updated secret."});
    let (upstream, server) = scripted([Step::json(200, with(token.clone(), rest))]).await;
    let names = json!({
        "accessToken": "", "accessTokenHash": "ath", "refreshToken": "rt", "refreshTokenHash": "rth",
        "tokenId": "id",
    });
    assert_eq!(server.call("Get", names).await.unwrap(), token);
    assert_eq!(upstream.last().line, "POST /api/1000/auth/token/update");
    assert_eq!(
        upstream.last().body,
        r#"{"accessTokenHash":"ath","refreshToken":"rt","refreshTokenHash":"rth","tokenId":"id"}"#
    );
    assert_invalid(server.call("Get", json!({"accessToken": ""})).await, &["access_token"]);
}

#[tokio::test]
async fn it_is_on_by_default_and_is_a_method_of_its_own() {
    let relay = Relay::start().await;
    let files = Files::new();
    let policy = caller("reader", "methods = ['Get']") + &caller("writer", "methods = ['Update']");
    let setup = relay.setup().env("AUTHLETE_GRPC_METHODS", "");
    let server = setup.args(["--policy", &files.write("policy", policy)]).start().await;
    server.key("reader").call("Get", by_value()).await.unwrap();
    for (caller, method) in [("reader", "Update"), ("writer", "Get")] {
        let result = server.key(caller).call(method, by_value()).await;
        let status = assert_error(result, Code::PermissionDenied, "POLICY_DENIED");
        assert_has(status.message(), &format!("`methods` rule does not list {method}"));
    }
    let line = server.audit(0).await;
    assert_eq!((&line["method"], line["token_id"].is_string()), (&json!("Get"), true));
    for series in [
        r#"calls_total{method="Get",code="OK",reason=""}"#,
        r#"upstream_duration_seconds_count{method="Get"}"#,
    ] {
        assert_eq!(server.metric(series).await, Some(1.0));
    }
}

#[tokio::test]
async fn it_takes_no_lock() {
    let relay = Relay::start().await;
    let server = relay.setup().start().await;
    let edit = server.id("held").spawn("Update", add("email"));
    relay.has_heard("held").await;
    server.call("Get", json!({"tokenId": "sandbox-token-id"})).await.unwrap();
    assert!(!edit.is_finished());
}

#[tokio::test]
async fn it_is_retried_is_never_in_doubt_and_shares_the_cooldown_of_update() {
    let limited = Step::status(429).header("retry-after", "200");
    let (upstream, server) = scripted([Step::cut(), limited]).await;
    let status =
        assert_error(server.call("Get", by_value()).await, Code::ResourceExhausted, "RATE_LIMITED");
    assert_eq!(error_metadata(&status, "may_be_applied"), None);
    assert_error(server.update(update()).await, Code::ResourceExhausted, "RATE_LIMITED");
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn its_failures_open_the_circuit_breaker_of_update_even_if_that_is_off() {
    let upstream = Upstream::script([Step::status(503)]).await;
    let flags = ["--methods", "Get", "--max-attempts", "1", "--metrics-listen", "127.0.0.1:0"];
    let server = Setup::v3(&upstream.url).args(flags).start().await;
    eventually("an open breaker", async || {
        let status = server.call("Get", by_value()).await.unwrap_err();
        status.message().contains("circuit breaker").then_some(())
    })
    .await;
    assert_eq!(server.logged("the circuit breaker opened").await["method"], "Update");
    assert_eq!(server.metric(r#"method_breaker_open{method="Get"}"#).await, Some(1.0));
}

#[tokio::test]
async fn any_one_name_is_enough_and_an_unknown_token_is_not_found() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for name in ["accessToken", "accessTokenHash", "refreshToken", "refreshTokenHash", "tokenId"] {
        server.call("Get", json!({name: "t"})).await.unwrap();
        assert_eq!(upstream.last().json(), json!({name: "t"}));
    }
    let server = Setup::sandbox().start().await;
    let result = server.call("Get", json!({"accessToken": "gone"})).await;
    assert_error(result, Code::NotFound, "TOKEN_NOT_FOUND");
}
