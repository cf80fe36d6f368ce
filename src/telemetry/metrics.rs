//! Prometheus metrics. Every label comes from a fixed list.

use std::{fmt, time::Duration};

use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::{Registry, Unit},
};

use super::Sink;
use crate::method::{Method, PerMethod};

const BUCKETS: [f64; 15] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

type Labels<const N: usize> = [(&'static str, &'static str); N];

pub struct Metrics {
    registry: Registry,
    calls: Family<Labels<3>, Counter>,
    call_duration: PerMethod<Histogram>,
    attempt_duration: PerMethod<Histogram>,
    retries: PerMethod<Counter>,
    breaker_open: Gauge,
    method_breaker_open: PerMethod<Gauge>,
    pub calls_in_flight: Gauge,
    pub connections: Gauge,
    pub store_down: Gauge,
    pub store_errors: Counter,
}

impl Metrics {
    pub fn new(log: &Sink) -> Self {
        let mut registry = Registry::with_prefix("authlete_grpc");
        let mut histograms = |name, help| {
            let family: Family<Labels<1>, Histogram> =
                Family::new_with_constructor(|| Histogram::new(BUCKETS));
            registry.register_with_unit(name, help, Unit::Seconds, family.clone());
            PerMethod::new(|method| family.get_or_create_owned(&[("method", method.into())]))
        };
        let call_duration = histograms("call_duration", "Time from a call's arrival to its answer");
        let attempt_duration = histograms("upstream_duration", "Time of each attempt at Authlete");

        let retries = Family::<Labels<1>, Counter>::default();
        registry.register(
            "retries",
            "Attempts at Authlete after a request's first",
            retries.clone(),
        );
        let retries =
            PerMethod::new(|method| retries.get_or_create_owned(&[("method", method.into())]));
        let calls = Family::default();
        registry.register("calls", "Finished calls", calls.clone());
        registry.register(
            "log_lines_dropped",
            "Log lines that could not be written",
            log.dropped.clone(),
        );

        let breakers = Family::<Labels<1>, Gauge>::default();
        registry.register(
            "method_breaker_open",
            "1 while a method's circuit breaker is open",
            breakers.clone(),
        );
        let method_breaker_open =
            PerMethod::new(|method| breakers.get_or_create_owned(&[("method", method.into())]));
        let store_errors = Counter::default();
        registry.register(
            "store_errors",
            "Requests to the store that failed",
            store_errors.clone(),
        );

        let mut gauge = |name, help| {
            let gauge = Gauge::default();
            registry.register(name, help, gauge.clone());
            gauge
        };
        let breaker_open = gauge("breaker_open", "1 while Update's circuit breaker is open");
        let calls_in_flight = gauge("calls_in_flight", "Calls that count towards --max-in-flight");
        let connections = gauge("connections", "Open gRPC connections");
        let store_down = gauge("store_down", "1 while Redis cannot be reached");
        Self {
            registry,
            calls,
            call_duration,
            attempt_duration,
            retries,
            breaker_open,
            method_breaker_open,
            calls_in_flight,
            connections,
            store_down,
            store_errors,
        }
    }

    pub fn count_call(
        &self,
        method: Method,
        code: &'static str,
        reason: Option<&'static str>,
        duration: Duration,
    ) {
        let labels =
            [("method", method.into()), ("code", code), ("reason", reason.unwrap_or_default())];
        self.calls.get_or_create(&labels).inc();
        self.call_duration.get(method).observe(duration.as_secs_f64());
    }

    pub fn time_attempt(&self, method: Method, duration: Duration) {
        self.attempt_duration.get(method).observe(duration.as_secs_f64());
    }

    pub fn count_retry(&self, method: Method) {
        self.retries.get(method).inc();
    }

    pub fn set_breaker_open(&self, method: Method, open: bool) {
        self.method_breaker_open.get(method).set(open.into());
        if method == Method::Update {
            self.breaker_open.set(open.into());
        }
    }

    /// All metrics in the OpenMetrics text format.
    pub fn render(&self) -> Result<String, fmt::Error> {
        let mut text = String::new();
        encode(&mut text, &self.registry).map(|()| text)
    }
}
