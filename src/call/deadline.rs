//! The caller's deadline.

use std::time::Duration;

use http::{HeaderMap, HeaderName};

const MIN_MARGIN: Duration = Duration::from_millis(10);
const MAX_MARGIN: Duration = Duration::from_millis(100);

/// Keeps sums of times from overflowing.
const LONGEST: Duration = Duration::from_secs(24 * 3600);

/// The time that `grpc-timeout` gives, less a margin of a twentieth.
///
/// At the deadline itself the client gives up on its own, and never hears
/// whether its rotation was sent.
pub fn time_allowed(headers: &HeaderMap) -> Option<Duration> {
    let header = headers.get(const { HeaderName::from_static("grpc-timeout") })?.to_str().ok()?;
    let (amount, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    let timeout = unit.saturating_mul(amount.parse().ok()?).min(LONGEST);
    let margin = (timeout / 20).clamp(MIN_MARGIN, MAX_MARGIN).min(timeout / 2);
    Some(timeout - margin)
}
