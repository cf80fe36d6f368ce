//! A gRPC service in front of Authlete's token API.

// A panic is how a test fails.
#![cfg_attr(test, allow(clippy::expect_used, clippy::indexing_slicing, clippy::unwrap_used))]

mod access;
mod authlete;
mod call;
mod certificate;
mod cli;
mod clock;
mod command;
mod config;
mod crypto;
mod method;
mod reload;
mod sandbox;
mod server;
mod service;
mod store;
mod telemetry;
mod text;
mod toml_file;
mod wait;

use std::{
    io::{self, Write},
    process::ExitCode,
    thread::available_parallelism,
};

use tokio::runtime::{Builder, Runtime};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let arguments = cli::command().get_matches();
    // Every TLS user in the process takes this one provider. It fails only if one is set.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();

    let result = runtime().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(command::run(&arguments));
        // A DNS look-up or a file read that hangs must not delay the exit.
        runtime.shutdown_background();
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::from(if error.is::<config::Mistakes>() { 2 } else { 1 })
}

fn runtime() -> io::Result<Runtime> {
    // On one CPU, worker threads would only add hand-overs.
    let mut builder = match available_parallelism().map_or(1, usize::from) {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    // More tasks between two polls for I/O let more answers share one write.
    builder.event_interval(255).enable_all().build()
}
