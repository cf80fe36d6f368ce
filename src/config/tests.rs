//! Tests of the settings. They pass a list of variables instead of using the environment.

use super::*;
use crate::{cli, method::Method};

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
