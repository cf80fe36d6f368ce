//! Flags and variables.

use crate::support::{upstream::reserved_port, *};

#[tokio::test]
async fn with_no_settings_it_says_what_to_set_and_does_not_start() {
    let refusal = Setup::default().refusal().await;
    for part in [
        "AUTHLETE_BASE_URL",
        "AUTHLETE_SERVICE_APIKEY",
        "AUTHLETE_SERVICE_ACCESSTOKEN",
        "--sandbox",
    ] {
        assert_has(&refusal, part);
    }
}

#[tokio::test]
async fn all_mistakes_are_reported_at_once() {
    let setup = Setup::default()
        .env("AUTHLETE_BASE_URL", "http://authlete.invalid")
        .env("AUTHLETE_API_VERSION", "V4")
        .env("AUTHLETE_SERVICE_APIKEY", "../1")
        .env("AUTHLETE_DPOP_KEY", "MARKER")
        .env("AUTHLETE_GRPC_MAX_IN_FLIGHT", "lots")
        .env("AUTHLETE_GRPC_ALLOW_UNAUTHENTICATED", "perhaps")
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", "collector")
        .args([
            "--timeout",
            "10",
            "--max-attempts",
            "-1",
            "--listen",
            "50051",
            "--methods",
            "Update,Read",
        ])
        .args([
            "--policy",
            "/missing.toml",
            "--upstream-ca",
            "/missing.pem",
            "--tls-key",
            "k",
            "--log-format",
            "xml",
        ]);
    let refusal = setup.refusal().await;
    let fixes = [
        "use https, or pass --allow-insecure-upstream",
        "AUTHLETE_API_VERSION is neither V2 nor V3",
        "AUTHLETE_SERVICE_APIKEY may hold only",
        "AUTHLETE_DPOP_KEY: it is not a JWK",
        "AUTHLETE_GRPC_MAX_IN_FLIGHT (--max-in-flight) is not valid; use a whole number",
        "use true or false",
        "OTEL_EXPORTER_OTLP_ENDPOINT is not a URL",
        "--timeout is not valid; use a positive duration with a unit",
        "--max-attempts is not valid",
        "use an IP address and a port",
        "list some of Update",
        "--policy \"/missing.toml\": cannot read",
        "--upstream-ca \"/missing.pem\": cannot read",
        "--tls-cert and --tls-key go together",
        "use text or json",
    ];
    fixes.iter().for_each(|fix| assert_has(&refusal, fix));
    assert_eq!(refusal.matches("\n  - ").count(), fixes.len());
}

#[tokio::test]
async fn a_flag_beats_its_variable_and_an_empty_variable_is_unset() {
    let upstream = Upstream::script([Step::status(503)]).await;
    let setup =
        Setup::v3(&upstream.url).env("AUTHLETE_GRPC_TIMEOUT", " ").env("AUTHLETE_DPOP_KEY", "");
    let server =
        setup.env("AUTHLETE_GRPC_MAX_ATTEMPTS", "5").args(["--max-attempts", "2"]).start().await;
    assert_error(server.update(update()).await, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn beyond_loopback_it_does_not_start_unguarded() {
    // `check` opens no port, so nothing here listens beyond loopback.
    let open = Setup::sandbox().args(["--listen", "0.0.0.0:0"]);
    assert_has(&open.refusal().await, "--allow-unauthenticated");
    let files = Files::new();
    let policy = files.write("policy", "caller = []");
    for setup in [open.clone().args(["--allow-unauthenticated"]), open.args(["--policy", &policy])]
    {
        assert_eq!(setup.run("check").await.code, Some(0));
    }
}

#[tokio::test]
async fn a_port_in_use_is_a_clear_error() {
    let taken = reserved_port().listen(1).unwrap();
    let finished = Setup::sandbox()
        .args(["--metrics-listen", &taken.local_addr().unwrap().to_string()])
        .run("serve")
        .await;
    assert_eq!(finished.code, Some(1));
    assert_has(&finished.stderr, "choose another address with --metrics-listen");
}

#[tokio::test]
async fn the_manual_lists_every_flag_that_the_help_does() {
    let help = Setup::default().args(["--help"]).run("serve").await.stdout;
    let manual = include_str!("../../../docs/configuration.md");
    let options =
        help.lines().filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next());
    assert_eq!(options.inspect(|flag| assert_has(manual, &format!("`--{flag}"))).count(), 27);
}

#[tokio::test]
async fn quotes_left_on_a_value_are_taken_off_and_pointed_out() {
    let upstream = Upstream::script([Step::ok()]).await;
    let files = Files::new();
    let quoted =
        Setup::v3(&format!("\"{}\"", upstream.url)).env("AUTHLETE_GRPC_METHODS", "'Update'");
    let in_file = quoted.clone().env("AUTHLETE_SERVICE_ACCESSTOKEN", "\"\"");
    let path = format!("'{}'", files.write("secret", "\"secret\"\r\n"));
    for setup in [
        quoted.env("AUTHLETE_SERVICE_ACCESSTOKEN", "\"secret\""),
        in_file.env("AUTHLETE_SERVICE_ACCESSTOKEN_FILE", &path),
    ] {
        let server = setup.start().await;
        server.update(update()).await.unwrap();
        assert_eq!(upstream.last().headers["authorization"], "Bearer secret");
        assert_eq!(
            server.logged("AUTHLETE_GRPC_METHODS (--methods) has quotes").await["level"],
            "WARN"
        );
    }
    let half = Setup::v3(&upstream.url).env("AUTHLETE_SERVICE_ACCESSTOKEN", "\"secret");
    half.start().await.logged("stray quote").await;
}

#[tokio::test]
async fn check_tells_of_warnings_whatever_the_log_level() {
    let finished =
        Setup::sandbox().env("RUST_LOG", "off").env("AUTHLETE_GRPC_TYPO", "1").run("check").await;
    assert_eq!(finished.code, Some(0));
    assert_has(&finished.stdout, "OK, but see the warning above");
    assert_has(&finished.stderr, "AUTHLETE_GRPC_TYPO");
}

#[tokio::test]
async fn the_thread_count_is_read_like_any_other_variable() {
    let with_count = |count| Setup::sandbox().env("TOKIO_WORKER_THREADS", count);
    for (count, verdict) in [("", "OK: "), ("\"2\"", "OK, but see the warning")] {
        assert_has(&with_count(count).run("check").await.stdout, verdict);
    }
    for count in ["0", "500m", "1000000"] {
        let refusal = with_count(count).args(["--timeout", "soon"]).refusal().await;
        assert_has(&refusal, "TOKIO_WORKER_THREADS is not valid");
        assert_has(&refusal, "--timeout is not valid");
    }
}

#[tokio::test]
async fn a_wrong_api_version_casts_no_doubt_on_the_credential() {
    let setup = Setup::v3("http://127.0.0.1:1").env("AUTHLETE_API_VERSION", "V4");
    let refusal = setup.refusal().await;
    assert_has(&refusal, "AUTHLETE_API_VERSION is neither");
    assert!(!refusal.contains("AUTHLETE_SERVICE_ACCESSTOKEN"), "{refusal}");
}

#[tokio::test]
async fn the_sandbox_warns_of_each_setting_for_authletes_connection() {
    let setup = Setup::sandbox().args(["--upstream-ca=/missing.pem", "--allow-insecure-upstream"]);
    let finished = setup.env("AUTHLETE_GRPC_UPSTREAM_PROTOCOL", "http1").run("check").await;
    assert_eq!(finished.code, Some(0));
    for name in ["--upstream-ca", "--allow-insecure-upstream", "AUTHLETE_GRPC_UPSTREAM_PROTOCOL"] {
        assert_has(&finished.stderr, name);
    }
}

#[tokio::test]
async fn the_sandbox_command_points_out_quotes_too() {
    let setup = Setup::default().env("AUTHLETE_GRPC_SANDBOX_DATA", "'/missing.toml'");
    let finished = setup.run("sandbox").await;
    assert_eq!(finished.code, Some(2));
    assert_has(&finished.stderr, "warning: AUTHLETE_GRPC_SANDBOX_DATA (--sandbox-data) has quotes");
}

/// `tests/judges/test_install.py` checks that the commit is the right one.
#[tokio::test]
async fn the_version_the_log_and_the_metrics_name_the_same_build() {
    let server = Setup::sandbox().args(["--metrics-listen", "127.0.0.1:0"]).start().await;
    let line = server.logged("listening").await;
    let version = env!("CARGO_PKG_VERSION");
    let commit = line["commit"].as_str().unwrap();
    assert_eq!(line["version"], version);
    let series = format!(r#"build_info{{version="{version}",commit="{commit}"}}"#);
    assert_eq!(server.metric(&series).await, Some(1.0));
    let suffix = if commit.is_empty() { String::new() } else { format!(" ({commit})") };
    assert_eq!(
        Setup::default().run("--version").await.stdout,
        format!("authlete-grpc {version}{suffix}\n")
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_thread_count_is_the_number_of_threads() {
    let threads = async |count: &str| {
        let server = Setup::sandbox().env("TOKIO_WORKER_THREADS", count).start().await;
        std::fs::read_dir(format!("/proc/{}/task", server.child.id().unwrap())).unwrap().count()
    };
    // A few threads have other jobs.
    assert!(threads("2").await < 24);
    assert!(threads("24").await >= 24);
}

#[test]
fn the_service_config_without_idempotency_keys_retries_no_update_or_create() {
    let config: serde_json::Value =
        serde_json::from_str(include_str!("../../../examples/service-config.json")).unwrap();
    let entries = config["methodConfig"].as_array().unwrap().iter();
    let retried = entries.filter(|entry| entry.get("retryPolicy").is_some());
    let names = retried.flat_map(|entry| entry["name"].as_array().unwrap());
    let methods: Vec<_> = names.map(|name| name["method"].as_str().unwrap_or("all")).collect();
    assert_eq!(methods, ["Get", "List", "Revoke", "Delete"]);
}
