//! Times and durations. Authlete's unit is the millisecond.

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DurationMistake {
    /// It has the unit `M`, which the parser reads as months, and most people as minutes.
    Ambiguous,
    NotAPositiveDuration,
}

/// Parses a duration that an operator wrote, such as `15m` or `1h 30m`.
pub fn parse_duration(text: &str) -> Result<Duration, DurationMistake> {
    let duration = humantime::parse_duration(text).ok().filter(|duration| !duration.is_zero());
    let duration = duration.ok_or(DurationMistake::NotAPositiveDuration)?;
    let is_ambiguous = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
    if is_ambiguous { Err(DurationMistake::Ambiguous) } else { Ok(duration) }
}

#[cfg(test)]
mod tests {
    use super::{DurationMistake::*, *};

    #[test]
    fn a_duration_is_positive_and_has_no_capital_m_as_a_unit() {
        for (text, expected) in [
            ("15m", Ok(900)),
            ("1h 30min", Ok(5400)),
            ("1months", Ok(2_630_016)),
            ("15M", Err(Ambiguous)),
            ("1h30M", Err(Ambiguous)),
            ("15 M", Err(Ambiguous)),
            ("0s", Err(NotAPositiveDuration)),
            ("15", Err(NotAPositiveDuration)),
        ] {
            assert_eq!(parse_duration(text).map(|time| time.as_secs()), expected, "{text}");
        }
    }
}
