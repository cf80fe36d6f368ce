//! Tests of the settings. They pass a list of variables instead of using the environment.

use super::{
    Settings, Target, flags,
    log::logging,
    source::{Mistakes, Source},
    unknown_variables,
};
use crate::{cli, method::Method, server::ServerOptions};

const V3: [(&str, &str); 3] = [
    ("AUTHLETE_BASE_URL", "http://127.0.0.1:1"),
    ("AUTHLETE_SERVICE_APIKEY", "1000"),
    ("AUTHLETE_SERVICE_ACCESSTOKEN", "secret"),
];

/// Calls `read` with valid settings for API v3, which `variables` add to or override.
pub fn with_source<T>(
    flags: &[&str],
    variables: &[(&str, &str)],
    read: impl FnOnce(Source) -> T,
) -> T {
    let serve = cli::command().find_subcommand("serve").unwrap().clone();
    let arguments =
        serve.mut_args(|flag| flag.env(None)).no_binary_name(true).get_matches_from(flags);
    let variables = V3.iter().chain(variables).map(|(name, value)| (name.into(), value.into()));
    read(Source::new(&arguments, variables))
}

fn load(flags: &[&str], variables: &[(&str, &str)]) -> Result<Settings, Mistakes> {
    with_source(flags, variables, Settings::load)
}

/// Returns the warnings for `variables`, which must not prevent startup.
fn warnings(variables: &[(&str, &str)]) -> String {
    with_source(&[], variables, |mut source| {
        logging(&mut source);
        let settings = Settings::read(&mut source);
        unknown_variables::warn(&mut source);
        let warnings = source.take_warnings().join("\n");
        source.finish(settings).unwrap();
        warnings
    })
}

#[test]
fn the_defaults_serve_update_and_get_on_loopback() {
    let settings = load(&[], &[]).unwrap();
    assert!(settings.access.methods == [Method::Update, Method::Get]);
    assert_eq!(settings.server.listen.to_string(), "127.0.0.1:50051");
    assert_eq!((settings.timeout.as_secs(), settings.max_attempts), (10, 3));
}

/// The counts, and then the durations in seconds, in the order of the manual's table.
fn numbers(settings: &Settings) -> ([usize; 3], [u64; 6]) {
    let server @ ServerOptions { max_connections, .. } = &settings.server;
    let durations = [
        settings.timeout,
        settings.idempotency_window,
        server.handshake_timeout,
        server.idle_timeout,
        server.max_connection_age,
        settings.shutdown_timeout,
    ];
    (
        [settings.max_attempts as usize, settings.max_in_flight as usize, *max_connections],
        durations.map(|duration| duration.as_secs()),
    )
}

#[test]
fn the_other_defaults_are_the_manuals_too() {
    let settings = load(&[], &[]).unwrap();
    assert_eq!(numbers(&settings), ([3, 1024, 1024], [10, 600, 10, 300, 1800, 15]));
    assert_eq!((settings.server.health_listen, settings.server.metrics_listen), (None, None));
    assert!(settings.warm_up && matches!(settings.target, Target::Authlete(_)));
    assert_eq!(flags::UPSTREAM_PROTOCOL.default, Some("auto"));
    let (format, _) = with_source(&[], &[], |mut source| logging(&mut source));
    assert!(matches!(format, crate::telemetry::LogFormat::Text));
}

#[test]
fn each_flag_sets_its_own_number() {
    let flags = [
        "--max-attempts=1",
        "--max-in-flight=2",
        "--max-connections=1000000",
        "--timeout=4s",
        "--idempotency-window=5s",
        "--handshake-timeout=6s",
        "--idle-timeout=7s",
        "--max-connection-age=8s",
        "--shutdown-timeout=9s",
    ];
    assert_eq!(numbers(&load(&flags, &[]).unwrap()), ([1, 2, 1_000_000], [4, 5, 6, 7, 8, 9]));
}

#[test]
fn the_sandbox_serves_every_method_unless_some_are_listed() {
    use Method::*;
    let methods = |flags: &[&str]| load(flags, &[]).unwrap().access.methods;
    assert!(methods(&["--sandbox"]) == [Update, Get, List, Revoke, Delete, Create]);
    assert!(methods(&["--sandbox", "--methods=Get"]) == [Get]);
}

/// Loading the settings opens no port and no connection.
#[test]
fn only_loopback_needs_no_waiver_and_false_is_no_waiver() {
    for (host, is_loopback) in [
        ("127.0.0.1", true),
        ("localhost", true),
        ("[::1]", true),
        ("[::ffff:127.0.0.1]", true),
        ("0.0.0.0", false),
        ("[::]", false),
        ("192.0.2.1", false),
        ("[2001:db8::1]", false),
    ] {
        let listen = format!("--listen={host}:1");
        let url = format!("http://{host}:1");
        for (value, is_waived) in [("", true), ("=true", true), ("=false", false)] {
            let waiver = format!("--allow-unauthenticated{value}");
            let listens = load(&[listen.as_str(), waiver.as_str()], &[]).is_ok();
            let waiver = format!("--allow-insecure-upstream{value}");
            let calls = load(&[waiver.as_str()], &[("AUTHLETE_BASE_URL", url.as_str())]).is_ok();
            assert_eq!([listens, calls], [is_loopback || is_waived; 2], "{host} {value}");
        }
    }
}

#[test]
fn the_api_version_is_v3_unless_an_api_secret_is_set_or_it_is_named() {
    let v2 = "/api/auth/token/update";
    let v3 = "/api/1000/auth/token/update";
    for (version, api_secret, path) in
        [("", "", v3), ("", "secret", v2), ("V3", "secret", v3), ("V2", "secret", v2)]
    {
        for url in ["http://127.0.0.1:1", "http://127.0.0.1:1/api"] {
            let variables = [
                ("AUTHLETE_BASE_URL", url),
                ("AUTHLETE_API_VERSION", version),
                ("AUTHLETE_SERVICE_APISECRET", api_secret),
            ];
            let found = match load(&[], &variables).unwrap().target {
                Target::Authlete(upstream) => upstream.endpoints.get(Method::Update).path().into(),
                Target::Sandbox(_) => String::new(),
            };
            assert_eq!(found, path, "{variables:?}");
        }
    }
}

#[test]
fn a_dpop_key_is_refused_on_api_v2() {
    let variables = [("AUTHLETE_SERVICE_APISECRET", "secret"), ("AUTHLETE_DPOP_KEY", "{}")];
    let refusal = load(&[], &variables).err().unwrap().to_string();
    assert!(refusal.contains("which API v2 does not have"), "{refusal}");
}

#[test]
fn a_setting_that_is_not_used_gets_a_warning() {
    let said = with_source(&["--sandbox"], &[], |mut source| {
        assert!(Settings::read(&mut source).is_some());
        source.take_warnings().concat()
    });
    assert!(said.contains("AUTHLETE_BASE_URL and the credentials are not used"), "{said}");
    let said = warnings(&[("AUTHLETE_GRPC_SENTINEL_PASSWORD", "secret")]);
    assert!(said.contains("names no sentinels"), "{said}");
}

#[test]
fn a_wrong_value_that_could_be_a_secret_is_not_repeated() {
    let cases = [
        ("AUTHLETE_BASE_URL", "https://1000:MARKER@127.0.0.1", "holds credentials"),
        ("AUTHLETE_BASE_URL", "https://127.0.0.1/?token=MARKER", "query"),
        ("AUTHLETE_BASE_URL", "MARKER", "not an http or https URL"),
        ("AUTHLETE_SERVICE_ACCESSTOKEN", "MARKER\nMARKER", "on one line"),
        ("AUTHLETE_SERVICE_ACCESSTOKEN_FILE", "MARKER", "both set"),
        ("AUTHLETE_SERVICE_APISECRET_FILE", "MARKER", "APISECRET_FILE: cannot read"),
        ("AUTHLETE_GRPC_STORE_URL", "http://:MARKER@127.0.0.1", "not a Redis URL"),
        ("AUTHLETE_GRPC_STORE_URL", "redis://localhost:1#MARKER@127.0.0.1", "percent-encode"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "MARKER", "TRACES_ENDPOINT is not a URL"),
        ("AUTHLETE_API_VERSION", "2", "AUTHLETE_SERVICE_APISECRET is not set"),
    ];
    for (name, value, fix) in cases {
        let refusal = load(&[], &[(name, value)]).err().unwrap().to_string();
        assert!(refusal.contains(fix) && !refusal.contains("MARKER"), "{refusal}");
    }
}

#[test]
fn a_count_or_a_duration_must_be_positive_and_bounded() {
    for flag in
        ["--max-attempts=0", "--max-attempts=1000001", "--timeout=0s", "--timeout=2y", "--timeout="]
    {
        let refusal = load(&[flag], &[]).err().unwrap().to_string();
        assert!(refusal.contains(flag.split('=').next().unwrap()), "{refusal}");
    }
    assert_eq!(load(&["--timeout= 1m 30s "], &[]).unwrap().timeout.as_secs(), 90);
}

#[test]
fn no_variable_is_skipped_in_silence() {
    assert_eq!(
        warnings(&[
            ("AUTHLETE_GRPC_TIMEOUT", "5s"),
            ("AUTHLETE_UNSET", ""),
            ("OTEL_LOGS_EXPORTER", "none")
        ]),
        ""
    );
    let cases = [
        ("AUTHLETE_SERVICE_APIKEY", "'1000'", "has quotes"),
        ("AUTHLETE_BASE_URL", " “http://127.0.0.1:1” ", "has quotes"),
        ("AUTHLETE_CLIENT_CERTIFICATE", "MARKER", "is not supported"),
        ("AUTHLETE_GRPC_MAX_INFLIGHT", "MARKER", "has no effect"),
        ("AUTHLETE_GRPC_POLICY ", "MARKER", "has no effect"),
        ("authlete_api_version", "MARKER", "has no effect"),
        ("OTEL_TRACES_EXPORTER", "jaeger", "not supported"),
        ("OTEL_METRICS_EXPORTER", "otlp", "not supported"),
        ("OTEL_TRACES_SAMPLER", "sometimes", "not supported"),
        ("OTEL_BSP_SCHEDULE_DELAY", "5s", "not supported"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "0", "counts as 10000"),
        ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "MARKER", "not supported"),
        ("OTEL_EXPORTER_OTLP_CLIENT_KEY", "MARKER", "not supported"),
        ("OTEL_EXPORTER_OTLP_TRACES_HEADERS", "'key=MARKER'", "has quotes"),
        ("SSL_CERT_DIR", "'/etc/ssl/certs'", "does not exist"),
    ];
    for (name, value, warning) in cases {
        let said = warnings(&[(name, value)]);
        assert!(
            said.contains(name) && said.contains(warning) && !said.contains("MARKER"),
            "{said}"
        );
    }
    let both = warnings(&[("AUTHLETE_SERVICE_APISECRET", "secret")]);
    assert!(both.contains("AUTHLETE_SERVICE_ACCESSTOKEN is not used"), "{both}");
}
