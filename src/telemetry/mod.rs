//! Logs, the audit line, metrics and traces.

mod audit;
mod log;
mod metrics;
mod otlp;
mod sink;
mod span;

pub use self::{
    audit::{Audit, Fingerprint, Outcome},
    log::{LogFormat, start_logging},
    metrics::Metrics,
    otlp::Exporter,
    sink::Sink,
    span::Span,
};
