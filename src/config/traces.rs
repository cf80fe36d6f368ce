//! The settings of traces.

use reqwest::Url;

use super::{Source, proxy};
use crate::{
    authlete::{Protocol, Route},
    telemetry::Exporter,
};

/// The span exporter, if the standard variables ask for one.
pub fn exporter(source: &mut Source) -> Option<Exporter> {
    let mut otlp = |name| {
        let for_traces = source.variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"));
        for_traces.or_else(|| source.variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
    };
    let (endpoint, protocol) = (otlp("ENDPOINT"), otlp("PROTOCOL"));
    let wanted = match source.variable("OTEL_TRACES_EXPORTER") {
        Some(exporters) => {
            exporters.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp"))
        }
        None => endpoint.is_some(),
    };
    if !wanted
        || source
            .variable("OTEL_SDK_DISABLED")
            .is_some_and(|value| value.eq_ignore_ascii_case("true"))
    {
        return None;
    }
    let via = Url::parse(endpoint.as_deref().unwrap_or_default())
        .ok()
        .and_then(|url| proxy::to(&url, source));
    source.check(start_exporter(
        via,
        endpoint.as_deref().unwrap_or("http://localhost"),
        protocol.as_deref(),
    ))
}

fn start_exporter(
    via: Option<reqwest::Proxy>,
    endpoint: &str,
    protocol: Option<&str>,
) -> Result<Exporter, String> {
    let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("OTEL_EXPORTER_OTLP_ENDPOINT is not a URL; write it as http://HOST:PORT or https://HOST:PORT")?;
    let http = match protocol.map(str::to_lowercase).as_deref() {
        Some("grpc") => None,
        Some("http/protobuf") | None => Some(Route::new(url.clone(), Protocol::Http1, Vec::new()).ok().and_then(|route| route.through(via).client().build().ok()).ok_or(
            "TLS to OTEL_EXPORTER_OTLP_ENDPOINT cannot be set up; install the system's CA certificates"
        )?),
        Some(_) => return Err("OTEL_EXPORTER_OTLP_PROTOCOL is not supported; use grpc or http/protobuf".into()),
    };
    Exporter::start(http, url.scheme() == "https").map_err(|error| {
        format!("spans cannot be exported ({error}); check the OTEL_EXPORTER_OTLP_* variables")
    })
}
