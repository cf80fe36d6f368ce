//! Logs, the audit line, metrics and traces.

mod audit;
mod format;
mod log;
mod metrics;
mod otlp;
mod sink;
mod span;
mod throttle;

#[cfg(test)]
pub use self::format::Formatter;
pub use self::{
    audit::{Audit, Ending, Fingerprint, Names},
    format::LogFormat,
    log::start_logging,
    metrics::Metrics,
    otlp::Exporter,
    sink::Sink,
    span::Span,
    throttle::Throttle,
};
