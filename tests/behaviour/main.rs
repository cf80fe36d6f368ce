//! Every test drives the real binary over loopback sockets. The folders follow `src/`, and the
//! helpers are in `support/`.

// Tests fail by panicking, so the lints against panics do not apply here.
#![allow(
    clippy::disallowed_methods,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]
#![cfg(unix)]

mod access;
mod authlete;
mod call;
mod command;
mod randomized;
mod sandbox;
mod server;
mod service;
mod store;
mod support;
mod telemetry;
