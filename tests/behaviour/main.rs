//! Every test drives the real binary over loopback sockets.

// Tests fail by panicking, so the lints against panics do not apply here.
#![allow(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]
#![cfg(unix)]

mod agreement;
mod audit;
mod breaker;
mod chaos;
mod check;
mod check_live;
mod connections;
mod create;
mod credentials;
mod deadlines;
mod delete;
mod doubt;
mod edit_chaos;
mod edits;
mod edits_unsafe;
mod errors;
mod failover;
mod fairness;
mod get;
mod http2;
mod idempotency;
mod identity;
mod limits;
mod list;
mod locks;
mod metrics;
mod mistakes;
mod policy;
mod policy_file;
mod properties;
mod protocol;
mod rate_limits;
mod reflection;
mod retries;
mod revoke;
mod sandbox;
mod sandbox_faults;
mod secrets;
mod settings;
mod shared_connections;
mod shutdown;
mod store;
mod store_kinds;
mod store_maintenance;
mod store_outages;
mod success_checks;
mod support;
mod tls;
mod traces;
mod transport;
mod update;
mod validation;
mod warm_up;
