//! Logs, metrics and traces.

mod audit;
mod fields;
mod log;
mod metrics;
mod secrets;
mod secrets_in_fields;
mod traces;
