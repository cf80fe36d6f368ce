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

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(timeout: &str) -> Option<Duration> {
        time_allowed(&HeaderMap::from_iter([(
            HeaderName::from_static("grpc-timeout"),
            timeout.parse().unwrap(),
        )]))
    }

    #[test]
    fn the_margin_is_a_twentieth_within_its_bounds() {
        for (timeout, millis) in
            [("1S", 950), ("100m", 90), ("10000u", 5), ("1M", 59_900), ("99999999H", 86_399_900)]
        {
            assert_eq!(allowed(timeout), Some(Duration::from_millis(millis)), "{timeout}");
        }
    }

    #[test]
    fn a_malformed_timeout_is_none() {
        for timeout in ["", "S", "10", "10s", "-1S", "1.5S", "soon"] {
            assert_eq!(allowed(timeout), None, "{timeout}");
        }
    }
}
