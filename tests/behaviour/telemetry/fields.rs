//! The audit fields that say who called, which tokens were concerned, and for how long.

use serde_json::{Value, json};
use tokio::{net::TcpStream, time::Instant};

use crate::support::*;

fn fingerprint(value: &str) -> String {
    sha256_hex(value).chars().take(12).collect()
}

/// Those of the fields `names` that `line` has.
fn only(line: &Value, names: &[&str]) -> Value {
    let fields = names.iter().filter_map(|name| Some((name.to_string(), line.get(*name)?.clone())));
    Value::Object(fields.collect())
}

#[tokio::test]
async fn each_method_names_the_tokens_that_it_concerned() {
    let server = Setup::sandbox().start().await;
    let [token, refresh_token, id, gone] =
        ["sandbox-token", "sandbox-refresh-token", "sandbox-token-id", "gone"].map(fingerprint);
    let owner = json!({"subject": "bob", "clientIdentifier": "2000"});
    let owned = json!({"subject": "bob", "client": "2000"});
    let cases = [
        ("Get", json!({"accessToken": "sandbox-token"}), json!({"token": token, "token_id": id})),
        (
            "Update",
            json!({"refreshToken": "sandbox-refresh-token"}),
            json!({"token": refresh_token, "token_id": id}),
        ),
        ("List", owner.clone(), owned.clone()),
        ("Revoke", json!({"owner": owner}), with(owned, json!({"count": 0}))),
        ("Revoke", json!({"accessTokenIdentifier": "gone"}), json!({"token": gone})),
        ("Revoke", json!({"refreshTokenIdentifier": "gone"}), json!({"token": gone})),
        ("Delete", json!({"accessTokenIdentifier": "sandbox-token"}), json!({"token": token})),
    ];
    for (index, (method, request, expected)) in cases.into_iter().enumerate() {
        let _ = server.call(method, request).await;
        let names = ["method", "token", "token_id", "new_token", "client", "subject", "count"];
        assert_eq!(
            only(&server.audit(index).await, &names),
            with(expected, json!({"method": method}))
        );
    }
}

#[tokio::test]
async fn the_line_before_a_write_names_the_caller_and_the_token() {
    let files = Files::new();
    let rules = "methods = ['Update', 'Create']\nchanges = ['rotate']";
    let policy = files.write("policy", caller("shop", rules));
    let server = Setup::sandbox().args(["--policy", &policy]).start().await;
    let cases = [
        (
            "Update",
            by_id(json!({"accessTokenValueUpdated": true})),
            json!({"token_id": fingerprint("sandbox-token-id")}),
        ),
        (
            "Create",
            json!({"grantType": "GRANT_TYPE_PASSWORD", "clientId": 2000, "subject": "bob"}),
            json!({"client": "2000", "subject": "bob"}),
        ),
    ];
    for (index, (method, request, expected)) in cases.into_iter().enumerate() {
        server.key("shop").call(method, request).await.unwrap();
        let line: Value =
            serde_json::from_str(&server.nth_logged("about to send", index).await).unwrap();
        let who = json!({"caller": "shop", "caller_key": fingerprint("shop")});
        assert_eq!(
            only(&line, &["caller", "caller_key", "token_id", "client", "subject"]),
            with(who, expected)
        );
    }
}

#[tokio::test]
async fn the_peer_is_the_callers_address_and_each_time_is_in_its_unit() {
    let upstream = Upstream::script([Step::ok().after(200)]).await;
    let server = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let socket = TcpStream::connect(&server.address).await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let started = Instant::now();
    Client::over(socket).await.update(update()).await.unwrap();
    let possible = 0.2..=started.elapsed().as_secs_f64();

    let line = server.audit(0).await;
    assert_eq!(line["peer"], address);
    assert!(possible.contains(&(line["duration_ms"].as_f64().unwrap() / 1000.0)), "{line}");
    for name in ["call", "upstream"] {
        let series = format!(r#"{name}_duration_seconds_sum{{method="Update"}}"#);
        let seconds = server.metric(&series).await.unwrap();
        assert!(possible.contains(&seconds), "{name} {seconds}");
    }
}
