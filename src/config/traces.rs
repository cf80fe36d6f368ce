//! The tracing settings. An unsupported one causes only a warning, because a platform often sets
//! the same `OTEL_*` variables for every service.

use std::{str::FromStr, time::Duration};

use opentelemetry_sdk::trace::{BatchConfigBuilder, Sampler, SpanLimits};
use reqwest::Url;

use super::{proxy, source::Source};
use crate::{
    authlete::{ClientSettings, Protocol},
    telemetry::{ExportSettings, Exporter},
    text::{clip, unquoted},
};

/// OpenTelemetry's default limit for one export.
const DEFAULT_TIMEOUT_MILLIS: u64 = 10_000;

type Check = fn(&str) -> bool;

const NUMBER: Check = |value| value.parse::<u32>().is_ok();
const PAIRS: Check =
    |value| value.split(',').all(|pair| pair.contains('=') || pair.trim().is_empty());
const NONE: Check = |value| value == "none";

/// The other supported variables, each with a check of its value. Either `export_settings` or the
/// SDK reads the variable, or the accepted values describe what this server does anyway. A name with `OTLP_TRACES_`
/// is looked up as if it had `OTLP_`.
const OTHERS: &[(&str, Check)] = &[
    ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", NUMBER),
    ("OTEL_BSP_MAX_QUEUE_SIZE", NUMBER),
    ("OTEL_BSP_SCHEDULE_DELAY", NUMBER),
    ("OTEL_EXPORTER_OTLP_COMPRESSION", |value| matches!(value, "gzip" | "none")),
    ("OTEL_EXPORTER_OTLP_HEADERS", PAIRS),
    ("OTEL_EXPORTER_OTLP_INSECURE", |_| true),
    ("OTEL_LOGS_EXPORTER", NONE),
    ("OTEL_METRICS_EXPORTER", NONE),
    ("OTEL_PROPAGATORS", |value| value == "tracecontext"),
    ("OTEL_RESOURCE_ATTRIBUTES", PAIRS),
    ("OTEL_SERVICE_NAME", |_| true),
    ("OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT", NUMBER),
    ("OTEL_SPAN_EVENT_COUNT_LIMIT", NUMBER),
    ("OTEL_SPAN_LINK_COUNT_LIMIT", NUMBER),
    ("OTEL_TRACES_SAMPLER", |value| {
        matches!(
            value.trim_start_matches("parentbased_"),
            "always_on" | "always_off" | "traceidratio"
        )
    }),
    ("OTEL_TRACES_SAMPLER_ARG", |value| value.parse::<f64>().is_ok()),
];

/// The span exporter, if the standard variables ask for one.
pub fn exporter(source: &mut Source) -> Option<Exporter> {
    match source.variable("OTEL_SDK_DISABLED").map(|value| value.to_lowercase()).as_deref() {
        Some("true") => return None,
        Some("false") | None => {}
        Some(_) => source.warn("OTEL_SDK_DISABLED is neither true nor false, and counts as false"),
    }
    let mut otlp = |name| {
        ["TRACES_", ""].map(|signal| source.variable(&format!("OTEL_EXPORTER_OTLP_{signal}{name}")))
    };
    let [whole_url, base_url] = otlp("ENDPOINT");
    let [own_protocol, protocol] = otlp("PROTOCOL");
    let timeout = otlp("TIMEOUT").into_iter().flatten().next();
    let limit = timeout.map_or(Some(DEFAULT_TIMEOUT_MILLIS), |millis| {
        millis.parse().ok().filter(|millis| *millis > 0)
    });
    if limit.is_none() {
        source.warn("OTEL_EXPORTER_OTLP_TIMEOUT is not a positive number of milliseconds, and counts as 10000");
    }
    let limit = Duration::from_millis(limit.unwrap_or(DEFAULT_TIMEOUT_MILLIS));
    let name_in_use = |setting: &str, own: &Option<String>| {
        format!("OTEL_EXPORTER_OTLP_{}{setting}", if own.is_some() { "TRACES_" } else { "" })
    };
    let url_name = name_in_use("ENDPOINT", &whole_url);
    let protocol_name = name_in_use("PROTOCOL", &own_protocol);
    let wanted = is_wanted(source).unwrap_or(whole_url.is_some() || base_url.is_some());
    warn_of_others(source);
    let protocol = own_protocol.or(protocol).unwrap_or("http/protobuf".into()).to_lowercase();
    let is_grpc = protocol == "grpc";
    if !is_grpc && protocol != "http/protobuf" {
        source.warn(format!(
            "{protocol_name} is not supported, and counts as http/protobuf; use that or grpc"
        ));
    }
    if !wanted {
        return None;
    }

    let endpoint = whole_url.unwrap_or_else(|| match (base_url, is_grpc) {
        (base, true) => base.unwrap_or("http://localhost:4317".into()),
        (base, false) => format!(
            "{}/v1/traces",
            base.as_deref().unwrap_or("http://localhost:4318").trim_end_matches('/')
        ),
    });
    let url = Url::parse(&endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = source.check(url.ok_or_else(|| {
        format!("{url_name} is not a URL; write it as http://HOST:PORT or https://HOST:PORT")
    }))?;
    let http = if is_grpc { None } else { Some(http_client(&url, limit, source)?) };
    // The SDK's error is discarded, because it can quote a header that holds a credential.
    let exporter = Exporter::start(url, http, limit, export_settings(source)).ok();
    if exporter.is_none() {
        source.warn("spans are not exported: an OTEL_EXPORTER_OTLP_* variable has a value that is not supported");
    }
    exporter
}

fn is_wanted(source: &mut Source) -> Option<bool> {
    let exporters = source.variable("OTEL_TRACES_EXPORTER")?.to_lowercase();
    let mut names = exporters.split(',').map(str::trim);
    if names.clone().any(|name| !matches!(name, "otlp" | "none")) {
        source
            .warn("OTEL_TRACES_EXPORTER names an exporter that is not supported; use otlp or none");
    }
    Some(names.any(|name| name == "otlp"))
}

/// A variable's value without the spaces or the carriage return around it, if that is a `T`.
fn trimmed<T: FromStr>(source: &mut Source, name: &str) -> Option<T> {
    let value = source.raw(name)?;
    Some(value.to_string_lossy().trim()).filter(|value| !value.is_empty())?.parse().ok()
}

/// A value that is not supported counts as unset. `warn_of_others` has reported it.
fn export_settings(source: &mut Source) -> ExportSettings {
    let mut span_limits = SpanLimits::default();
    for (name, limit) in [
        ("OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT", &mut span_limits.max_attributes_per_span),
        ("OTEL_SPAN_EVENT_COUNT_LIMIT", &mut span_limits.max_events_per_span),
        ("OTEL_SPAN_LINK_COUNT_LIMIT", &mut span_limits.max_links_per_span),
    ] {
        *limit = trimmed(source, name).unwrap_or(*limit);
    }

    let mut batches = BatchConfigBuilder::default();
    if let Some(size) = trimmed(source, "OTEL_BSP_MAX_QUEUE_SIZE") {
        batches = batches.with_max_queue_size(size);
    }
    if let Some(size) = trimmed(source, "OTEL_BSP_MAX_EXPORT_BATCH_SIZE") {
        batches = batches.with_max_export_batch_size(size);
    }
    if let Some(millis) = trimmed(source, "OTEL_BSP_SCHEDULE_DELAY") {
        batches = batches.with_scheduled_delay(Duration::from_millis(millis));
    }

    let compression: Option<String> = trimmed(source, "OTEL_EXPORTER_OTLP_TRACES_COMPRESSION")
        .or_else(|| trimmed(source, "OTEL_EXPORTER_OTLP_COMPRESSION"));
    ExportSettings {
        service_name: trimmed(source, "OTEL_SERVICE_NAME"),
        sampler: sampler(source),
        span_limits,
        batches: batches.build(),
        uses_gzip: compression.as_deref() == Some("gzip"),
    }
}

fn sampler(source: &mut Source) -> Sampler {
    let ratio =
        Sampler::TraceIdRatioBased(trimmed(source, "OTEL_TRACES_SAMPLER_ARG").unwrap_or(1.0));
    let following_parent = |root| Sampler::ParentBased(Box::new(root));
    match trimmed::<String>(source, "OTEL_TRACES_SAMPLER").as_deref() {
        Some("always_on") => Sampler::AlwaysOn,
        Some("always_off") => Sampler::AlwaysOff,
        Some("traceidratio") => ratio,
        Some("parentbased_always_off") => following_parent(Sampler::AlwaysOff),
        Some("parentbased_traceidratio") => following_parent(ratio),
        _ => following_parent(Sampler::AlwaysOn),
    }
}

fn warn_of_others(source: &mut Source) {
    for name in source.unread("OTEL_") {
        let Some(value) = trimmed::<String>(source, &name) else { continue };
        let known =
            OTHERS.iter().find(|(known, _)| *known == name.replace("OTLP_TRACES_", "OTLP_"));
        let fault = match known {
            None => "is not supported",
            Some(_) if unquoted(&value).is_some() => "has quotes around its value; remove them",
            Some((_, works)) if !works(&value) => "has a value that is not supported",
            Some(_) => continue,
        };
        source.warn(format!("{} {fault}", clip(&name, 60).escape_debug()));
    }
}

/// No call waits for an export, so its connection may take all of `limit` to outwait a slow name server.
fn http_client(url: &Url, limit: Duration, source: &mut Source) -> Option<reqwest::Client> {
    let proxy = proxy::to(url, source);
    let settings = ClientSettings::new(url.clone(), Protocol::Http1, Vec::new()).ok();
    let builder = settings.map(|settings| settings.through(proxy).client());
    let client = builder.and_then(|builder| builder.connect_timeout(limit).build().ok());
    source.check(client.ok_or(
        "TLS to OTEL_EXPORTER_OTLP_ENDPOINT cannot be set up; install the system's CA certificates",
    ))
}
