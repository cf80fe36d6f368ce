//! Prometheus metrics. Every label comes from a fixed list, or from the policy.

use std::{
    fmt,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use prometheus_client::{
    encoding::{EncodeLabelSet, prometheus_text, text},
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::{Metric, Registry, Unit},
};

use super::{audit::Fingerprint, sink::Sink};
use crate::{
    method::{Method, PerMethod},
    version::{COMMIT, VERSION},
};

const BUCKETS: [f64; 15] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// A metric whose one series says something in its label.
type Info = Family<[(&'static str, String); 1], Gauge>;

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct CallerLabels {
    caller: Arc<str>,
    code: &'static str,
}

#[derive(Clone, Copy)]
pub enum MetricsFormat {
    OpenMetrics,
    PrometheusText,
}

pub struct Metrics {
    registry: Registry,
    calls: Family<Labels<3>, Counter>,
    /// The `OK` series of `calls`, cached so that counting a success needs no label look-up.
    successes: PerMethod<Counter>,
    calls_by_caller: Family<CallerLabels, Counter>,
    warnings: Family<Labels<2>, Counter>,
    values_lost: Family<Labels<1>, Counter>,
    call_duration: PerMethod<Histogram>,
    pub attempt_duration: PerMethod<Histogram>,
    pub retries: PerMethod<Counter>,
    breaker_open: Gauge,
    method_breaker_open: PerMethod<Gauge>,
    pub edits_unsafe: Family<Labels<1>, Gauge>,
    pub reload_failed: Family<Labels<1>, Gauge>,
    pub certificate_expiry: Family<Labels<1>, Gauge>,
    store_info: Info,
    policy_info: Info,
    pub calls_in_flight: Gauge,
    pub calls_queued: Gauge,
    upstream_rate_limit: Family<Labels<1>, Gauge<f64, AtomicU64>>,
    pub connections: Gauge,
    pub store_down: Gauge,
    pub store_errors: Counter,
}

impl Metrics {
    pub fn new(log: &Sink) -> Self {
        let mut registry = Registry::with_prefix("authlete_grpc");
        let all = &mut registry;
        let dropped = log.dropped.clone();
        all.register("log_lines_dropped", "Log lines that could not be written", dropped);
        let build: Family<Labels<2>, Gauge> = add(all, "build_info", "Always 1");
        build.get_or_create(&[("version", VERSION), ("commit", COMMIT)]).set(1);
        let mut histograms = |name, help| {
            let family: Family<Labels<1>, Histogram> =
                Family::new_with_constructor(|| Histogram::new(BUCKETS));
            all.register_with_unit(name, help, Unit::Seconds, family.clone());
            per_method(&family)
        };
        let call_duration = histograms("call_duration", "Time from a call's arrival to its answer");
        let attempt_duration = histograms("upstream_duration", "Time of each attempt at Authlete");
        let calls: Family<Labels<3>, Counter> =
            add(all, "calls", "Calls, by what their callers were told");
        let successes =
            PerMethod::new(|method| calls.get_or_create_owned(&labels(method, "OK", "")));
        let calls_by_caller = add(all, "calls_by_caller", "Finished calls of the policy's callers");
        let warnings = add(all, "warnings", "Warnings that calls got");
        let values_lost: Family<Labels<1>, Counter> =
            add(all, "values_lost", "New token values that may exist, and that nobody has");
        for method in [Method::Update, Method::Create] {
            drop(values_lost.get_or_create(&[("method", method.into())]));
        }
        let retries = add(all, "retries", "Attempts at Authlete after a request's first");
        let breaker_open = add(all, "breaker_open", "1 while Update's circuit breaker is open");
        let breakers = add(all, "method_breaker_open", "1 while a method's breaker is open");
        Self {
            successes,
            calls,
            calls_by_caller,
            warnings,
            values_lost,
            call_duration,
            attempt_duration,
            retries: per_method(&retries),
            breaker_open,
            method_breaker_open: per_method(&breakers),
            edits_unsafe: add(all, "edits_unsafe", "1 while Authlete's reads leave a list out"),
            reload_failed: add(all, "reload_failed", "1 while a changed file cannot be loaded"),
            certificate_expiry: add(
                all,
                "certificate_expiry_timestamp_seconds",
                "When the certificate expires",
            ),
            calls_in_flight: add(all, "calls_in_flight", "Admitted calls that have not ended"),
            calls_queued: add(all, "calls_queued", "Calls that wait for their turn to send"),
            upstream_rate_limit: add(
                all,
                "upstream_rate_limit",
                "Requests a second that may be sent to Authlete now",
            ),
            connections: add(all, "connections", "Open gRPC connections"),
            store_down: add(all, "store_down", "1 while Redis, or any shard of it, is down"),
            store_info: add(all, "store_info", "Always 1; its id tells stores apart"),
            policy_info: add(all, "policy_info", "Always 1; the SHA-256 of the policy in force"),
            store_errors: add(all, "store_errors", "Requests to the store that failed"),
            registry,
        }
    }

    /// Creates a failure's series at zero, because Prometheus's `increase()` misses the first event
    /// of a series that starts at 1. Asking for one of the next two counters does the same.
    pub fn expect_failure(&self, method: Method, code: &'static str, reason: &'static str) {
        drop(self.calls.get_or_create(&labels(method, code, reason)));
    }

    pub fn warnings(&self, method: Method, reason: &'static str) -> Counter {
        self.warnings.get_or_create_owned(&[("method", method.into()), ("reason", reason)])
    }

    pub fn calls_of(&self, caller: &Arc<str>, code: &'static str) -> Counter {
        self.calls_by_caller.get_or_create_owned(&CallerLabels { caller: Arc::clone(caller), code })
    }

    pub fn values_lost(&self, method: Method) -> Counter {
        self.values_lost.get_or_create_owned(&[("method", method.into())])
    }

    pub fn count_call(
        &self,
        method: Method,
        code: &'static str,
        reason: Option<&'static str>,
        duration: Duration,
    ) {
        match code {
            "OK" => self.successes.get(method).inc(),
            _ => self.calls.get_or_create(&labels(method, code, reason.unwrap_or_default())).inc(),
        };
        self.call_duration.get(method).observe(duration.as_secs_f64());
    }

    pub fn set_breaker_open(&self, method: Method, open: bool) {
        self.method_breaker_open.get(method).set(open.into());
        if method == Method::Update {
            self.method_breaker_open.get(Method::Get).set(open.into());
            self.breaker_open.set(open.into());
        }
    }

    /// Shows no series while nothing limits `method`.
    pub fn set_upstream_rate_limit(&self, method: Method, rate: Option<f64>) {
        let labels = [("method", method.into())];
        match rate {
            Some(rate) => drop(self.upstream_rate_limit.get_or_create(&labels).set(rate)),
            None => drop(self.upstream_rate_limit.remove(&labels)),
        }
    }

    /// Shows a hash of the store's `identity`, or no series while that is not known.
    pub fn set_store(&self, identity: Option<&str>) {
        show_only(
            &self.store_info,
            "id",
            identity.and_then(Fingerprint::of).as_ref().map(AsRef::as_ref),
        );
    }

    pub fn set_policy(&self, file_hash: &str) {
        show_only(&self.policy_info, "sha256", Some(file_hash));
    }

    pub fn render(&self, format: MetricsFormat) -> Result<String, fmt::Error> {
        let mut page = String::new();
        match format {
            MetricsFormat::OpenMetrics => text::encode(&mut page, &self.registry)?,
            MetricsFormat::PrometheusText => prometheus_text::encode(&mut page, &self.registry)?,
        }
        Ok(page)
    }
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

fn show_only(info: &Info, label: &'static str, value: Option<&str>) {
    let labels = value.map(|value| [(label, value.to_owned())]);
    if labels.as_ref().is_none_or(|labels| info.get(labels).is_none()) {
        info.clear();
        if let Some(labels) = labels {
            info.get_or_create(&labels).set(1);
        }
    }
}

fn per_method<M: Clone>(family: &Family<Labels<1>, M>) -> PerMethod<M> {
    PerMethod::new(|method| family.get_or_create_owned(&[("method", method.into())]))
}

fn labels(method: Method, code: &'static str, reason: &'static str) -> Labels<3> {
    [("method", method.into()), ("code", code), ("reason", reason)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn breaker_open_is_that_of_update_alone() {
        let metrics = Metrics::new(&Sink::default());
        for (method, open, expected) in [
            (Method::Revoke, true, 0),
            (Method::Update, true, 1),
            (Method::Revoke, false, 1),
            (Method::Update, false, 0),
        ] {
            metrics.set_breaker_open(method, open);
            assert_eq!(metrics.method_breaker_open.get(method).get(), i64::from(open));
            assert_eq!(metrics.breaker_open.get(), expected);
        }
    }

    #[test]
    fn store_info_has_one_series_or_none() {
        let metrics = Metrics::new(&Sink::default());
        let series = |identity: Option<&str>| -> Vec<String> {
            metrics.set_store(identity);
            let text = metrics.render(MetricsFormat::OpenMetrics).unwrap();
            let lines = text.lines().filter(|line| line.starts_with("authlete_grpc_store_info{"));
            lines.map(String::from).collect()
        };
        let first = series(Some("first"));
        let second = series(Some("second"));
        assert_eq!([first.len(), second.len(), series(None).len()], [1, 1, 0]);
        assert_ne!(first, second);
        assert_eq!(series(Some("first")), first);
    }
}
