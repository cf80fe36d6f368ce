//! What each command does.

mod check;
mod keygen;
mod sandbox;
mod scrape;
mod serve;
mod signal;

use std::{
    env,
    error::Error,
    io::{self, Write},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use clap::ArgMatches;

use crate::{
    config::{self, Settings, Source},
    task,
    telemetry::{Sink, start_logging},
};

type Outcome = Result<(), Box<dyn Error>>;

/// How long the process waits at exit for a slow reader to accept the remaining log lines.
const LOG_FLUSH: Duration = Duration::from_millis(250);

pub async fn run(arguments: &ArgMatches) -> Outcome {
    let outcome = run_subcommand(arguments).await;
    // If a background task has failed, that is the cause of whatever else went wrong.
    task::failure().map_or(outcome, |failure| Err(failure.into()))
}

async fn run_subcommand(arguments: &ArgMatches) -> Outcome {
    match arguments.subcommand() {
        Some(("serve", arguments)) => with_settings(arguments, false, serve::run).await,
        Some(("check", arguments)) => {
            // clap ensures that `--client-id`, `--scope` and `--live` are only given together.
            let live =
                arguments.get_one("client-id").copied().zip(arguments.get_one("scope").cloned());
            let live = live.map(|(client_id, scope)| check::live::LiveOptions { client_id, scope });
            with_settings(arguments, true, async |settings, log| {
                check::run(settings, log, live).await
            })
            .await
        }
        Some(("sandbox", arguments)) => {
            let mut source = Source::new(arguments, env::vars_os());
            config::worker_threads(&mut source);
            let data = config::sandbox_data(&mut source);
            for warning in source.take_warnings() {
                let _ = writeln!(io::stderr(), "warning: {warning}");
            }
            sandbox::run(*arguments.get_one("listen").ok_or("give --listen")?, source.finish(data)?)
                .await
        }
        Some(("keygen", arguments)) => {
            let policy = arguments.get_one("append").map(PathBuf::as_path);
            keygen::run(arguments.get_one::<String>("name").ok_or("give a name")?, policy)
        }
        _ => Err("give a command; --help lists them".into()),
    }
}

async fn with_settings(
    arguments: &ArgMatches,
    always_warns: bool,
    command: impl AsyncFnOnce(Settings, &Arc<Sink>) -> Outcome,
) -> Outcome {
    let mut source = Source::new(arguments, env::vars_os());
    let (format, levels) = config::logging(&mut source);
    let log = start_logging(format, levels, always_warns)?;
    let running = async { command(Settings::load(source)?, &log).await };
    let outcome = task::catch_failure("the command", running).await;
    log.flush_within(LOG_FLUSH);
    outcome?
}
