//! Time in milliseconds, the unit that Authlete uses.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub fn now_millis() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    i64::try_from(elapsed.unwrap_or_default().as_millis()).unwrap_or(i64::MAX)
}

/// Converts `duration` to milliseconds. It rounds up, so that a positive duration stays positive.
pub fn millis(duration: Duration) -> i64 {
    duration.as_micros().div_ceil(1000).try_into().unwrap_or(i64::MAX)
}

/// The time until `seconds` since the epoch, or zero if that has passed.
pub fn time_until(seconds: i64) -> Duration {
    let millis = seconds.saturating_mul(1000).saturating_sub(now_millis());
    Duration::from_millis(millis.try_into().unwrap_or(0))
}
