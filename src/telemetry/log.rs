//! Sets up logging, and filters which events are logged.

use std::{io, sync::Arc};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    filter::{LevelFilter, Targets, filter_fn},
    layer::{Context, Layer, SubscriberExt},
    util::SubscriberInitExt,
};

use super::{
    line::{Line, LogFormat},
    sink::{AUDIT_TARGET, Sink},
};

/// Writes each `tracing` event as a line.
struct Formatter(Arc<Sink>);

impl<S: Subscriber> Layer<S> for Formatter {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Self(sink) = self;
        let level = event.metadata().level();
        let mut line = Line::new(sink.format, level.as_str(), event.metadata().target());
        event.record(&mut line);
        if *level == Level::WARN {
            sink.warnings.inc();
        }
        sink.add(line);
    }
}

/// Starts logging to standard error. `levels` comes from `RUST_LOG`.
///
/// Audit lines are always logged, and so are warnings and errors if `always_warns` is set. Other
/// crates' events are never logged, because their URLs, headers and frames can contain tokens.
pub fn start_logging(
    format: LogFormat,
    levels: Targets,
    always_warns: bool,
) -> io::Result<Arc<Sink>> {
    let sink = Sink::start(format)?;
    let filter = filter_fn(move |event| {
        let ours = event.target().starts_with(env!("CARGO_CRATE_NAME"));
        event.target() == AUDIT_TARGET
            || (ours && always_warns && *event.level() <= Level::WARN)
            || (ours && levels.would_enable(event.target(), event.level()))
    });
    tracing_subscriber::registry()
        .with(Formatter(Arc::clone(&sink)))
        .with(filter.with_max_level_hint(LevelFilter::DEBUG))
        .try_init()
        .map_err(io::Error::other)?;
    // The default panic hook would bypass the filter and print a message that can quote a token.
    std::panic::set_hook(Box::new(|panic| {
        let location = panic.location().map(ToString::to_string);
        tracing::error!(location, "a panic; please report it");
    }));
    Ok(sink)
}

/// The last line of a process that exits because of `cause`.
pub fn failure_line(format: LogFormat, cause: &str) -> Vec<u8> {
    if format == LogFormat::Text {
        return format!("error: {cause}\n").into();
    }
    let mut line = Line::new(format, Level::ERROR.as_str(), env!("CARGO_CRATE_NAME"));
    line.message("exiting because of an error");
    line.text("cause", Some(cause));
    line.finish()
}
