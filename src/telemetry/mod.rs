//! Logs, the audit line, metrics and traces.

mod audit;
mod line;
mod log;
mod metrics;
mod otlp;
mod sink;
mod span;
mod throttle;

pub use self::{
    audit::{Audit, Ending, Fingerprint, Names},
    line::LogFormat,
    log::{failure_line, start_logging},
    metrics::{Metrics, MetricsFormat},
    otlp::{ExportSettings, Exporter},
    sink::Sink,
    span::Span,
    throttle::Throttle,
};
