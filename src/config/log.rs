//! The settings of the log.

use tracing_subscriber::filter::{LevelFilter, Targets};

use super::{flags, source::Source};
use crate::telemetry::LogFormat;

const OURS: &str = env!("CARGO_CRATE_NAME");

/// The log's format and levels.
pub fn logging(source: &mut Source) -> (LogFormat, Targets) {
    let format = source.parse(&flags::LOG_FORMAT, "use text or json", |text| text.parse().ok());
    let (levels, is_whole) = levels(&source.variable("RUST_LOG").unwrap_or_default());
    if !is_whole {
        source.warn(format!("part of RUST_LOG is neither a level nor about {OURS}, and is left out; use error, warn, info or debug"));
    }
    (format.unwrap_or_default(), levels)
}

/// Parses `RUST_LOG`, and also returns whether every directive was used. tracing's own parser would
/// read a misspelled level as a crate's name, and turn all other logging off.
fn levels(text: &str) -> (Targets, bool) {
    let mut levels = Targets::new().with_default(LevelFilter::INFO);
    let mut is_whole = true;
    for directive in text.split(',').map(str::trim).filter(|directive| !directive.is_empty()) {
        let (target, word) = directive.split_once('=').unwrap_or((directive, "trace"));
        let target = target.trim().replace('-', "_");
        let is_ours = target.starts_with(OURS) || (OURS.starts_with(&target) && !target.is_empty());
        match (level(directive), level(word)) {
            (Some(level), _) => levels = levels.with_default(level),
            (None, Some(level)) if is_ours => levels = levels.with_target(target, level),
            _ => is_whole = false,
        }
    }
    (levels, is_whole)
}

fn level(word: &str) -> Option<LevelFilter> {
    match word.trim().to_lowercase().as_str() {
        "none" | "silent" => Some(LevelFilter::OFF),
        "err" | "fatal" | "critical" | "severe" => Some(LevelFilter::ERROR),
        "warning" | "warnings" => Some(LevelFilter::WARN),
        "information" | "notice" => Some(LevelFilter::INFO),
        "verbose" | "all" => Some(LevelFilter::TRACE),
        "" => None,
        word => word.parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn a_level_works_as_it_is_meant_or_is_reported() {
        let cases = [
            ("", Some(Level::INFO), true),
            ("warning", Some(Level::WARN), true),
            ("FATAL", Some(Level::ERROR), true),
            ("off", None, true),
            ("error, authlete-grpc = Debug", Some(Level::DEBUG), true),
            ("off,authlete_grpc::store=info", None, true),
            ("wran", Some(Level::INFO), false),
            ("hyper=debug", Some(Level::INFO), false),
            ("warn,authlete_grpc=loud", Some(Level::WARN), false),
        ];
        for (text, finest, whole) in cases {
            let (levels, is_whole) = levels(text);
            let shown = [Level::DEBUG, Level::INFO, Level::WARN, Level::ERROR]
                .into_iter()
                .find(|level| levels.would_enable("authlete_grpc::server", level));
            assert_eq!((shown, is_whole), (finest, whole), "{text}");
        }
    }
}
