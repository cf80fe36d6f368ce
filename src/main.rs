//! A gRPC service in front of Authlete's token API.

// Tests may panic, because that is how they fail.
#![cfg_attr(test, allow(clippy::expect_used, clippy::indexing_slicing, clippy::unwrap_used))]
// Their own tasks need no watching.
#![cfg_attr(test, allow(clippy::disallowed_methods))]

mod access;
mod authlete;
mod budget;
mod call;
mod certificate;
mod cli;
mod clock;
mod command;
mod config;
mod crypto;
mod method;
mod redact;
mod reload;
mod sandbox;
mod server;
mod service;
mod store;
mod task;
mod telemetry;
mod text;
mod toml_file;
mod version;
mod wait;

use std::{
    env,
    io::{self, Write},
    panic,
    process::{self, ExitCode},
    thread::available_parallelism,
};

use clap::ArgMatches;
use tokio::runtime::{Builder, Runtime};

use crate::telemetry::{LogFormat, failure_line};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let arguments = cli::command().try_get_matches().map_err(cli::without_values);
    let arguments = arguments.unwrap_or_else(|error| {
        if error.use_stderr() && cli::failure_format() == LogFormat::Json {
            report(error.to_string().trim_start_matches("error: ").trim_end());
            process::exit(error.exit_code());
        }
        error.exit()
    });
    // All TLS code in the process uses this crypto provider. Installing it fails only if a provider
    // is already installed.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();

    // tokio panics if it cannot start its threads, and would then hang while it unwinds.
    panic::set_hook(Box::new(|panic| {
        report(&task::explain_panic("starting", panic.payload()));
        process::exit(1);
    }));
    let runtime = runtime(&arguments);
    drop(panic::take_hook());

    let result = runtime.map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(command::run(&arguments));
        // A DNS look-up or a file read that hangs must not delay the exit.
        runtime.shutdown_background();
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    report(&error.to_string());
    ExitCode::from(if error.is::<config::Mistakes>() { 2 } else { 1 })
}

/// Writes why the process exits. This bypasses the log, which may not have started or may be turned off.
fn report(failure: &str) {
    let _ = io::stderr().write_all(&failure_line(cli::failure_format(), failure));
}

fn runtime(arguments: &ArgMatches) -> io::Result<Runtime> {
    // A wrong count is reported later, together with any other mistakes in the settings.
    let threads = config::worker_threads(&mut config::Source::new(arguments, env::vars_os()));
    let threads = threads.unwrap_or_else(|| available_parallelism().map_or(1, usize::from));
    // A single worker thread would only add context switches.
    let mut builder =
        if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.worker_threads(threads);
    // Running more tasks between polls for I/O lets more responses go out in one socket write.
    builder.event_interval(255).enable_all().build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_one_thread_per_cpu_unless_the_variable_is_set() {
        let given = env::var("TOKIO_WORKER_THREADS").ok().and_then(|text| text.parse().ok());
        let expected: usize = given.unwrap_or(available_parallelism().unwrap().get());
        let runtime = runtime(&ArgMatches::default()).unwrap();
        assert_eq!(runtime.metrics().num_workers(), expected);
    }
}
