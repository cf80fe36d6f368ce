//! The audit line and the request id.

use serde_json::{Value, json};

use crate::support::{client::encode, *};

fn fingerprint(token: &str) -> String {
    sha256_hex(token).chars().take(12).collect()
}

/// Removes the members of an audit line that differ from run to run.
fn stable(mut line: Value) -> Value {
    for name in ["timestamp", "peer", "duration_ms", "level", "target", "message"] {
        line.as_object_mut().unwrap().remove(name).expect(name);
    }
    line
}

#[tokio::test]
async fn every_call_gets_one_line_whatever_the_log_level() {
    let upstream = Upstream::script([Step::status(429), Step::scopes(&["email"])]).await;
    let files = Files::new();
    let policy =
        caller("shop", "methods = ['Update']\nchanges = ['scopes', 'rotate']\nscopes = ['email']");
    let setup = Setup::v3(&upstream.url).env("RUST_LOG", "off,authlete_grpc::server=info");
    let server = setup.args(["--policy", &files.write("policy", policy)]).start().await;
    let client = server.header("x-request-id", "r1");
    let common = json!({"method": "Update", "request_id": "r1", "attempts": 0});
    let known = with(
        common.clone(),
        json!({"caller": "shop", "caller_key": "8d9001d32c6a", "token": fingerprint("the-token")}),
    );

    client.key("shop").update(with(update(), rotation())).await.unwrap();
    let expected = json!({
        "new_token": fingerprint("new-token"), "changes": "scopes rotate", "scopes": "email", "code": "OK",
        "result_code": "A135001", "attempts": 2,
    });
    assert_eq!(stable(server.audit(0).await), with(known.clone(), expected));

    let denial = client
        .key("shop")
        .update(json!({"accessToken": "the-token", "properties": {"allowEmpty": true}, "validateOnly": true}))
        .await;
    let expected = json!({
        "changes": "properties", "properties": "", "validate_only": true, "code": "PERMISSION_DENIED", "reason": "POLICY_DENIED",
        "detail": denial.unwrap_err().message(),
    });
    assert_eq!(stable(server.audit(1).await), with(known, expected));

    let refusal = client.update(update()).await.unwrap_err();
    let expected =
        json!({"code": "UNAUTHENTICATED", "reason": "CALLER_UNKNOWN", "detail": refusal.message()});
    assert_eq!(stable(server.audit(2).await), with(common, expected));
    assert_eq!(server.stop().await.matches(r#""target":"audit""#).count(), 3);
}

#[tokio::test]
async fn callers_text_cannot_forge_or_colour_a_line() {
    for format in ["text", "json"] {
        let server = Setup::sandbox().args(["--log-format", format]).start().await;
        let forgery = "x\"\n\u{1b}[31m\r INFO audit: call caller=\"root\"";
        let client = server.header("x-request-id", r#"a" caller="root"#);
        client
            .update(json!({"accessToken": "t", "scopes": {"values": [forgery]}}))
            .await
            .unwrap_err();
        client.call("List", json!({"subject": forgery})).await.unwrap();
        let log = server.stop().await;
        assert_eq!(log.lines().filter(|line| line.contains("audit")).count(), 2, "{log}");
        assert_eq!(log.lines().count(), 4);
        assert!(!log.contains(['\u{1b}', '\r']) && !log.contains("caller=\"root"), "{log}");
    }
}

#[tokio::test]
async fn the_request_id_is_taken_or_made_and_goes_both_ways() {
    let (upstream, server) = scripted([Step::ok(), Step::status(400)]).await;
    let too_long = "x".repeat(129);
    let cases = [
        (Some(&b"order 17/a"[..]), true),
        (Some(&too_long.as_bytes()[1..]), true),
        (None, false),
        (Some(b""), false),
        (Some(too_long.as_bytes()), false),
        (Some(b"\xff"), false),
    ];
    let mut ids = Vec::new();
    for (index, (given, kept)) in cases.into_iter().enumerate() {
        let client = given.map_or(Client::clone(&server), |id| server.header("x-request-id", id));
        let answer = client.send("Update", encode("Update", update())).await.unwrap();
        let id = answer.metadata["x-request-id"].to_str().unwrap().to_owned();
        assert!(
            if kept { Some(id.as_bytes()) == given } else { id.len() == 16 && !ids.contains(&id) },
            "{id}"
        );
        assert_eq!(upstream.last().headers["request-id"], id);
        assert_eq!(server.audit(index).await["request_id"], id);
        ids.push(id);
    }
}

#[tokio::test]
async fn a_stalled_reader_stalls_no_call_and_each_line_is_written_or_counted() {
    let upstream = Upstream::script([Step::ok()]).await;
    let server = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let stall = server.log_gate.write().await;
    // JSON escapes a control character as six bytes, so these lines fill the log's buffer quickly.
    let long = format!("x{}x", "\u{1}".repeat(1022));
    for _ in 0..500 {
        server.call("List", json!({"subject": long, "clientIdentifier": long})).await.unwrap();
    }
    let dropped = server.metric("log_lines_dropped_total").await.unwrap();
    assert!(dropped > 0.0);
    drop(stall);
    server.logged("log lines were dropped").await;
    assert_eq!(server.stop().await.matches(r#""message":"call""#).count() as f64, 500.0 - dropped);
}

#[tokio::test]
async fn long_fields_are_cut_so_that_every_line_is_kept() {
    let (_upstream, server) = scripted([Step::ok()]).await;
    let request = json!({"accessToken": "t", "scopes": {"values": ["s".repeat(240_000)]}});
    futures_util::future::join_all(
        (0..40).map(async |_| server.update(request.clone()).await.unwrap()),
    )
    .await;
    assert_eq!(server.audit(39).await["scopes"], "s".repeat(1024) + "...");
    assert!(!server.stop().await.contains("dropped"));
}

#[tokio::test]
async fn a_write_that_cannot_be_repeated_is_on_record_before_its_reply() {
    let upstream = Upstream::script([Step::ok(), Step::Hang]).await;
    let setup = Setup::v3(&upstream.url).env("RUST_LOG", "off,authlete_grpc::server=info");
    let server = setup.args(["--timeout", "5m"]).start().await;
    server.update(update()).await.unwrap();
    let _held =
        [server.id("r1").spawn("Update", rotation()), server.id("r2").spawn("Create", creation())];
    let line = server.logged(r#""request_id":"r1""#).await;
    assert_eq!(
        ["target", "message", "method", "changes", "token"]
            .map(|name| line[name].as_str().unwrap()),
        ["audit::sending", "about to send", "Update", "rotate", &fingerprint("the-token")]
    );
    assert_eq!(server.logged(r#""request_id":"r2""#).await["client"], "2000");
    assert_eq!(server.log().matches("about to send").count(), 2);
}

#[tokio::test]
async fn it_has_each_new_expiry_from_the_reply_or_else_as_requested() {
    let times = json!({"action": "OK", "accessTokenExpiresAt": 7000, "refreshTokenExpiresAt": 8000, "accessToken": "new", "expiresAt": 9000});
    let full = Step::json(200, times);
    let later = 4_000_000_000_000_i64;
    let update = |fields| ("Update", with(update(), fields));
    let cases = [
        (update(json!({"accessTokenExpiresAt": later})), full.clone(), json!([7000, null])),
        (update(json!({"refreshTokenExpiresIn": "60s"})), full.clone(), json!([null, 8000])),
        (
            update(json!({"accessTokenExpiresAtUpdatedOnScopeUpdate": true})),
            full.clone(),
            json!([7000, null]),
        ),
        (update(json!({})), full.clone(), json!([null, null])),
        (update(json!({"accessTokenPersistent": true})), Step::ok(), json!([0, null])),
        (update(json!({"refreshTokenExpiresAt": later})), Step::ok(), json!([null, later])),
        (update(json!({"accessTokenExpiresAt": later})), Step::status(400), json!([later, null])),
        (
            ("Create", with(creation(), json!({"accessTokenDuration": 60}))),
            full,
            json!([9000, null]),
        ),
    ];
    let (_upstream, server) = scripted(cases.clone().map(|(_, reply, _)| reply)).await;
    for (index, ((method, request), _, expected)) in cases.into_iter().enumerate() {
        let _ = server.call(method, request).await;
        let line = server.audit(index).await;
        assert_eq!(
            json!([line["access_token_expires_at"], line["refresh_token_expires_at"]]),
            expected,
            "{index}"
        );
    }
}

#[tokio::test]
async fn no_line_is_lost_to_a_non_blocking_pipe_whose_reader_is_behind() {
    use tokio::io::{AsyncBufReadExt, BufReader};

    let (writer, reader) = tokio::net::unix::pipe::pipe().unwrap();
    let mut command = Setup::sandbox().command("serve");
    let _child = command.stderr(writer.into_nonblocking_fd().unwrap()).spawn().unwrap();
    let mut lines = BufReader::new(reader).lines();
    let mut next_line = async || -> serde_json::Value {
        let line = tokio::time::timeout(PATIENCE, lines.next_line()).await.expect("a line");
        serde_json::from_str(&line.unwrap().unwrap()).unwrap()
    };
    let client = Client::connect(next_line().await["address"].as_str().unwrap()).await;
    let request = json!({"accessToken": "sandbox-token", "scopes": {"values": ["s".repeat(1000)]}});
    for index in 0..300 {
        client.id(&index.to_string()).update(request.clone()).await.unwrap();
    }
    for index in 0..300 {
        assert_eq!(next_line().await["request_id"], index.to_string());
    }
}

#[tokio::test]
async fn one_search_follows_a_token_through_its_names_and_a_rotation() {
    let server = Setup::sandbox().start().await;
    let keyed =
        |request| with(request, json!({"idempotencyKey": uuid::Uuid::new_v4().to_string()}));
    let create = keyed(with(creation(), json!({"accessToken": "the-token"})));
    let id = server.call("Create", create.clone()).await.unwrap()["tokenId"].take();
    let hash = server.call("List", json!({})).await.unwrap()["tokens"][1]["accessTokenHash"].take();
    let rotation = keyed(rotation());
    server.call("Create", create).await.unwrap();
    for request in [update(), json!({"accessTokenHash": hash}), rotation.clone(), rotation] {
        server.update(request).await.unwrap();
    }
    server.update(json!({"tokenId": id, "accessTokenExpiresIn": "-1s"})).await.unwrap_err();
    let edit = json!({"refreshToken": "sandbox-refresh-token", "addScopes": ["email"]});
    server.id("sandbox-forbidden").update(edit).await.unwrap_err();

    for call in [0, 2, 3, 4, 5, 6, 7] {
        assert_eq!(
            server.audit(call).await["token_id"],
            fingerprint(id.as_str().unwrap()),
            "{call}"
        );
    }
    assert_eq!(server.audit(8).await["token_id"], fingerprint("sandbox-token-id"));
}

#[tokio::test]
async fn an_expiry_that_the_token_did_not_get_is_not_logged() {
    let reply =
        |members| Step::json(200, with(json!({"action": "OK", "accessToken": "new"}), members));
    let key = json!({"idempotencyKey": "sixteen characters or more"});
    let create = with(creation(), json!({"accessTokenDuration": 60, "refreshTokenDuration": 60}));
    let update =
        with(update(), json!({"accessTokenExpiresIn": "60s", "refreshTokenExpiresIn": "60s"}));
    let zeros = json!({"accessTokenExpiresAt": 0, "refreshTokenExpiresAt": 0});
    // The columns are the call, the reply, how often the call is made, and its last line's expiries.
    let cases = [
        (
            "Create",
            &create,
            json!({"expiresAt": 9000, "refreshToken": "r"}),
            2,
            json!([9000, null]),
        ),
        ("Create", &create, json!({"expiresAt": 9000}), 1, json!([9000, null])),
        ("Update", &update, json!({}), 2, json!([null, null])),
        ("Update", &update, zeros, 1, json!([0, null])),
    ];
    for (method, request, members, calls, expected) in cases {
        let (_upstream, server) = scripted([reply(members)]).await;
        for _ in 0..calls {
            server.call(method, with(request.clone(), key.clone())).await.unwrap();
        }
        let line = server.audit(calls - 1).await;
        assert_eq!(
            json!([line["access_token_expires_at"], line["refresh_token_expires_at"]]),
            expected
        );
    }
}

#[tokio::test]
async fn a_redacted_name_can_be_found_by_its_fingerprint() {
    let server = Setup::sandbox().start().await;
    let owner = |subject: &str| json!({"owner": {"subject": subject}});
    let line_user = format!("U{}", "4af4980629e3b1c7".repeat(2));
    let waad_user = format!("waad|{THUMBPRINT}");
    let keyed = |key: &str| by_id(json!({"addScopes": ["write_profile"], "idempotencyKey": key}));
    let cases = [
        ("Revoke", owner(&line_user), "subject", &*line_user),
        ("Revoke", owner(&waad_user), "subject", &waad_user),
        ("Update", keyed("write_profile-00042"), "add_scopes", "write_profile"),
        ("Update", keyed(&format!("write_profile-{THUMBPRINT}")), "add_scopes", "write_profile"),
    ];
    for (index, (method, request, field, name)) in cases.into_iter().enumerate() {
        server.call(method, request).await.unwrap();
        assert_eq!(server.audit(index).await[field], format!("[redacted]:{}", fingerprint(name)));
    }
    let token = server.update(by_id(json!({"removeScopes": [THUMBPRINT]}))).await.unwrap();
    assert!(first_warning(&token).ends_with("did not have [redacted]"), "{token}");
}

#[tokio::test]
async fn the_keys_of_a_whole_set_of_properties_are_logged_without_their_values() {
    let server = Setup::sandbox().start().await;
    let properties = json!([{"key": "plan", "value": "MARKER"}, {"key": THUMBPRINT}]);
    server.update(by_id(json!({"properties": {"values": properties}}))).await.unwrap();
    server.call("Create", with(creation(), json!({"properties": properties}))).await.unwrap();
    server.call("Create", creation()).await.unwrap();
    let keys = json!(format!("plan [redacted]:{}", fingerprint(THUMBPRINT)));
    for (index, expected) in [&keys, &keys, &Value::Null].into_iter().enumerate() {
        assert_eq!(&server.audit(index).await["properties"], expected);
    }
    assert!(!server.stop().await.contains("MARKER"));
}

#[tokio::test]
async fn a_long_list_cannot_hide_what_a_call_may_have_changed() {
    let server = Setup::sandbox().start().await;
    let padded =
        |name: &str| Vec::from_iter((0..1000).map(|n| format!("x{n}")).chain([name.into()]));
    let keys = Vec::from_iter(padded("plan").into_iter().map(|key| json!({"key": key})));
    // The columns are the request id, the request, the field, the name, and whether the field is cut.
    let cases = [
        ("plain", json!({"addScopes": padded("email")}), "add_scopes", Some("email"), true),
        ("plain", json!({"scopes": {"values": padded("email")}}), "scopes", Some("email"), true),
        ("plain", json!({"removeScopes": padded("email")}), "remove_scopes", Some("email"), false),
        ("plain", json!({"setProperties": keys}), "set_properties", Some("plan"), false),
        ("sandbox-forbidden", json!({"addScopes": padded("email")}), "add_scopes", None, true),
        (
            "sandbox-lost-reply",
            json!({"addScopes": padded("email")}),
            "add_scopes",
            Some("email"),
            false,
        ),
    ];
    for (index, (id, fields, field, name, is_cut)) in cases.into_iter().enumerate() {
        let _ = server.id(id).update(by_id(fields)).await;
        let line = server.audit(index).await;
        let listed = line[field].as_str().unwrap();
        assert_eq!(listed.split(' ').find(|name| !name.starts_with(['x', '.'])), name, "{index}");
        assert_eq!(listed.len() <= 1024 + "...".len(), is_cut, "{index}");
    }
}

/// A limit on the size of files stands in for a disk that fills up.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_log_is_whole_again_after_a_failed_write() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let files = Files::new();
    let log = || std::fs::read_to_string(files.path("log")).unwrap();
    let setup =
        Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).after_shell("trap '' XFSZ");
    let child = setup
        .command("serve")
        .stderr(std::fs::File::create(files.path("log")).unwrap())
        .spawn()
        .unwrap();
    let listening: Value =
        eventually("the start", async || serde_json::from_str(&log()).ok()).await;
    let client = Client::connect(listening["address"].as_str().unwrap()).await;
    let limit_size = |current| {
        let pid = Pid::from_raw(child.id().unwrap().cast_signed());
        prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    };

    limit_size(Some(log().len() as u64 + 50));
    client.id("torn").update(by_id(json!({}))).await.unwrap();
    let metrics = format!("http://{}/metrics", listening["metrics"].as_str().unwrap());
    eventually("a dropped line", async || {
        let text = http_client().get(&metrics).send().await.unwrap().text().await.unwrap();
        text.contains("log_lines_dropped_total 1").then_some(())
    })
    .await;
    limit_size(None);
    client.id("whole").update(by_id(json!({}))).await.unwrap();
    eventually("the report", async || log().ends_with("\"dropped\":1}\n").then_some(())).await;

    let log = log();
    let [_, torn, whole, report] = Vec::from_iter(log.lines()).try_into().unwrap();
    assert_eq!(torn.len(), 50);
    assert_eq!(serde_json::from_str::<Value>(whole).unwrap()["request_id"], "whole");
    assert_has(report, "a write failed: File too large");
}

#[tokio::test]
async fn a_long_list_costs_neither_its_own_line_nor_that_of_another_call() {
    let server = Setup::sandbox().start().await;
    // Each `x` overlaps a name of the token, so it is shown as a fingerprint of eight times its size.
    let scopes = [vec!["x"; 87_000], vec!["email"]].concat();
    let request =
        json!({"accessToken": "sandbox-token", "tokenId": "x", "scopes": {"values": scopes}});
    server.update(request).await.unwrap();
    let line = server.audit(0).await;
    assert!(line.to_string().len() < 8192 && line["scopes"].as_str().unwrap().contains("email"));

    let stall = server.log_gate.write().await;
    let absent = Vec::from_iter((0..200).map(|number| format!("{number:-<1000}")));
    for _ in 0..30 {
        server.update(by_id(json!({"removeScopes": absent}))).await.unwrap();
    }
    drop(stall);
    assert_eq!(server.stop().await.matches(r#""message":"call""#).count(), 31);
}
