//! Logs, metrics and traces.

mod audit;
mod metrics;
mod secrets;
mod traces;
