//! What is logged, and in which format.

use std::{io, sync::Arc};

use strum::EnumString;
use tracing::Level;
use tracing_subscriber::{
    Layer,
    filter::{LevelFilter, Targets, filter_fn},
    fmt,
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use super::{Sink, audit};

#[derive(Clone, Copy, Default, EnumString)]
#[strum(ascii_case_insensitive)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Starts logging to standard error. `levels` is the value of `RUST_LOG`.
///
/// Audit lines are written whatever it says. Other crates' events never are,
/// because theirs hold URLs, headers and frames, and so tokens.
pub fn start_logging(format: LogFormat, levels: Option<Targets>) -> io::Result<Arc<Sink>> {
    let sink = Sink::start()?;
    let levels = levels.unwrap_or_else(|| Targets::new().with_default(Level::INFO));
    let filter = filter_fn(move |event| {
        let ours = event.target().starts_with(env!("CARGO_CRATE_NAME"));
        event.target() == audit::TARGET
            || (ours && levels.would_enable(event.target(), event.level()))
    });
    let layer = fmt::layer().with_writer(Arc::clone(&sink));
    let layer = match format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => {
            layer.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        }
    };
    let subscriber = tracing_subscriber::registry()
        .with(layer)
        .with(filter.with_max_level_hint(LevelFilter::DEBUG));
    subscriber.try_init().map_err(io::Error::other)?;
    Ok(sink)
}
