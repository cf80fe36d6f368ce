//! Sends marker secrets through every failure path at the most verbose log level, and checks that
//! none leaks.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tonic::Status;

use crate::support::{
    collector::Collector,
    upstream::{Seen, reserved_port, url_of},
    *,
};

/// The markers are short, so that the scrubber cannot redact one merely for looking like a token.
const MARKERS: [&str; 9] = [
    "ZZtoken",
    "ZZrefresh",
    "ZZhash",
    "ZZ value",
    "ZZclaim",
    "ZZcredential",
    "ZZkey",
    "ZZnew",
    "ZZwrong",
];

fn requests() -> Vec<(&'static str, Value)> {
    let property = json!([{"key": "k", "value": "ZZ value"}]);
    let selectors =
        json!({"accessToken": "ZZtoken", "refreshToken": "ZZrefresh", "accessTokenHash": "ZZhash"});
    let update = with(selectors, json!({"properties": {"values": property}}));
    let chosen = json!({"accessToken": "ZZtoken", "properties": property, "jwtAtClaims": r#"{"c":"ZZclaim"}"#});
    vec![
        ("Update", update.clone()),
        ("Update", with(update.clone(), json!({"accessTokenValueUpdated": true}))),
        ("Update", with(update.clone(), json!({"dpopKeyThumbprint": "ZZtoken"}))),
        ("Update", with(update, json!({"accessTokenPersistent": true}))),
        ("Create", with(creation(), chosen)),
        ("Revoke", json!({"refreshTokenIdentifier": "ZZrefresh"})),
        ("Delete", json!({"accessTokenIdentifier": "ZZtoken"})),
        ("Delete", json!({"accessTokenIdentifier": "ZZtoken\n"})),
        ("List", json!({"pageToken": "ZZtoken"})),
    ]
}

/// Fails in the way that the request id names, and quotes the whole request in its reply.
fn indiscreet(seen: Seen) -> Step {
    let spaced = seen.body.replace(['"', '\\', ':', ',', '{', '}', '[', ']'], " ");
    let quote =
        format!("ZZnew {} ZZcredential {} {spaced}", seen.headers["authorization"], seen.line);
    let body =
        json!({"resultCode": "ZZcredential", "resultMessage": quote, "accessToken": "ZZnew"});
    let id = seen.headers["request-id"].as_str();
    match id {
        "close" => Step::close(),
        "hang" => Step::Hang,
        "garbage" => Step::Raw(quote.into()),
        "text" => Step::bytes(200, quote),
        "mistyped" => Step::json(200, json!({"action": quote, "count": quote, "scopes": quote})),
        "redirect" => Step::json(307, body).header("location", "/ZZtoken"),
        _ => match id.parse() {
            Ok(status) => Step::json(status, body),
            Err(_) => Step::json(200, with(body, json!({"action": id, "count": 1}))),
        },
    }
}

fn describe(status: &Status) -> String {
    format!(
        "{} {} {:?}\n",
        status.message(),
        String::from_utf8_lossy(status.details()),
        status.metadata()
    )
}

#[tokio::test]
async fn no_secret_reaches_a_log_a_status_a_metric_or_a_span() {
    let upstream = Upstream::new(indiscreet).await;
    let closed = reserved_port();
    let files = Files::new();
    let collector = Collector::start().await;
    let rules = "methods = ['Update', 'List', 'Revoke', 'Delete', 'Create']\nchanges = ['properties', 'rotate', 'token_value', 'jwt_claims']";
    let policy = files.write("policy", caller("ZZkey", rules).replace("'ZZkey'", "'shop'"));
    let faults = "OK BAD_REQUEST NOT_FOUND FORBIDDEN INTERNAL_SERVER_ERROR NEW 400 401 404 429 500 close garbage text mistyped redirect hang";
    let setups = [
        (Setup::v2(&upstream.url).env("AUTHLETE_SERVICE_APISECRET", "ZZcredential"), faults),
        (Setup::v3(&upstream.url).env("AUTHLETE_SERVICE_ACCESSTOKEN", "ZZcredential"), faults),
        (
            Setup::v3(&url_of(&closed)).env("AUTHLETE_SERVICE_ACCESSTOKEN", "ZZcredential"),
            "refused",
        ),
    ];
    let mut written = String::new();
    for (setup, faults) in setups {
        let setup = collector.receives(setup).env("RUST_LOG", "trace");
        let server = setup
            .args(["--policy", &policy, "--metrics-listen", "127.0.0.1:0", "--max-attempts", "1"])
            .start()
            .await;
        for fault in faults.split(' ') {
            let client = server
                .header("x-request-id", fault)
                .deadline(if ["hang", "429"].contains(&fault) { 100 } else { 60_000 });
            for ((method, request), key) in
                requests().into_iter().flat_map(|call| [(call.clone(), "ZZkey"), (call, "ZZwrong")])
            {
                written.extend(
                    client.key(key).call(method, request).await.err().as_ref().map(describe),
                );
            }
        }
        written += &server.metrics().await;
        written += &server.stop().await;
    }
    written += &format!("{:?}", collector.spans());

    for proof_of_coverage in
        ["[redacted]", "OUTCOME_UNKNOWN", "cannot connect", "POLICY_DENIED", "Authlete Delete"]
    {
        assert!(written.contains(proof_of_coverage), "{proof_of_coverage}");
    }
    let basic = BASE64_STANDARD.encode("1000:ZZcredential");
    for marker in MARKERS.into_iter().chain([basic.as_str()]) {
        assert_eq!(written.lines().find(|line| line.contains(marker)), None);
    }
}

#[tokio::test]
async fn a_success_is_scrubbed_of_the_credential_and_otherwise_left_as_it_is() {
    let cases = [
        (r#""Done for Bearer ZZcredential/1.""#, "Done for Bearer [redacted]"),
        (r#""Done for ZZcreden...""#, "Done for [redacted]"),
        (r#""Done for ZZcre\u0064entia\u006c\/1""#, "Done for [redacted]"),
        (r#""Done:\n100% of authorization_code_grant""#, "Done:\n100% of authorization_code_grant"),
    ];
    let reply = |quote| {
        format!(
            r#"{{"action":"OK","accessToken":"new","resultCode":{quote},"resultMessage":{quote}}}"#
        )
    };
    let upstream = Upstream::script(cases.map(|(quote, _)| Step::bytes(200, reply(quote)))).await;
    let server = Setup::v3(&upstream.url)
        .env("AUTHLETE_SERVICE_ACCESSTOKEN", "ZZcredential/1")
        .start()
        .await;
    let calls = [("Update", rotation()), ("Create", creation())];
    for ((_, shown), (method, request)) in cases.into_iter().zip(calls.iter().cycle()) {
        let response = server.call(method, request.clone()).await.unwrap();
        assert_eq!([&response["resultCode"], &response["resultMessage"]], [shown; 2]);
    }
}

/// A request for each field that takes a name, with `name` in that field.
fn requests_naming(name: &str) -> Vec<(&'static str, Value)> {
    let update = |fields| ("Update", with(json!({"accessToken": "sandbox-token"}), fields));
    let create = |fields| ("Create", with(with(creation(), json!({"accessToken": "own"})), fields));
    vec![
        update(json!({"scopes": {"values": ["email", name]}})),
        update(json!({"addScopes": [name]})),
        update(json!({"removeScopes": [name]})),
        update(json!({"setProperties": [{"key": name}]})),
        update(json!({"removeProperties": [name]})),
        create(json!({"scopes": [name]})),
        create(json!({"subject": name})),
        create(json!({"clientIdentifier": name})),
        ("List", json!({"subject": name})),
        ("List", json!({"clientIdentifier": name})),
        ("Revoke", json!({"owner": {"subject": name}})),
        ("Revoke", json!({"owner": {"clientIdentifier": name}})),
    ]
}

#[tokio::test]
async fn a_token_in_the_place_of_a_name_is_redacted_and_a_long_name_is_not() {
    let files = Files::new();
    let methods = "methods = ['Update', 'List', 'Revoke', 'Create']";
    let changes = "changes = ['scopes', 'edit_scopes', 'edit_properties', 'token_value']";
    let policy =
        caller("allowed", &format!("{methods}\n{changes}\nscopes = ['*']\nproperties = ['*']"))
            + &caller(
                "denied",
                &format!("{methods}\n{changes}\nscopes = ['email']\nproperties = ['k']"),
            );
    let setup = Setup::sandbox().args(["--policy", &files.write("policy", policy)]);
    let url = "https://api.example.com/auth/PaymentInitiationServiceProvider.readonly";
    // The columns are the name, how many of the requests to send, and what their audit lines show.
    // The second name is known to be a token only where the request names its token by it.
    for (name, requests, shown) in
        [(THUMBPRINT, 12, "[redacted]"), ("sandbox-token", 5, "[redacted]"), (url, 12, url)]
    {
        let server = setup.start().await;
        let mut said = String::new();
        let mut calls = 0;
        for (method, request) in requests_naming(name).into_iter().take(requests) {
            for caller in ["allowed", "denied"] {
                said += &match server.key(caller).call(method, request.clone()).await {
                    Ok(response) => response["warnings"].to_string(),
                    Err(status) => describe(&status),
                };
                assert_has(&server.audit(calls).await.to_string(), shown);
                calls += 1;
            }
        }
        assert_has(&said, "does not cover the scope");
        assert_eq!(said.contains(name), name == url, "{said}");
        assert_eq!(server.stop().await.contains(name), name == url);
    }
}
