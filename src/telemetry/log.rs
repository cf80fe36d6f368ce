//! What is logged.

use std::{io, sync::Arc};

use tracing::Level;
use tracing_subscriber::{
    filter::{LevelFilter, Targets, filter_fn},
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use super::{LogFormat, Sink, audit, format::Formatter};

/// Starts logging to standard error. `levels` is the value of `RUST_LOG`.
///
/// Audit lines are written whatever it says. Other crates' events never are,
/// because theirs hold URLs, headers and frames, and so tokens.
pub fn start_logging(
    format: LogFormat,
    levels: Targets,
    always_warns: bool,
) -> io::Result<Arc<Sink>> {
    let sink = Sink::start()?;
    let filter = filter_fn(move |event| {
        let ours = event.target().starts_with(env!("CARGO_CRATE_NAME"));
        [audit::TARGET, audit::SENDING].contains(&event.target())
            || (ours && always_warns && *event.level() <= Level::WARN)
            || (ours && levels.would_enable(event.target(), event.level()))
    });
    tracing_subscriber::registry()
        .with(Formatter { format, sink: Arc::clone(&sink) })
        .with(filter.with_max_level_hint(LevelFilter::DEBUG))
        .try_init()
        .map_err(io::Error::other)?;
    // A panic's own message can quote a token, and would be printed past the filter.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(
            location = panic.location().map(ToString::to_string),
            "a panic; please report it"
        );
    }));
    Ok(sink)
}
