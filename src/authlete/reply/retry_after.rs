//! Reads how long to wait from a reply's `Retry-After` and rate-limit headers.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, StatusCode};
use httpdate::parse_http_date;

const MAX_WAIT_SECONDS: f64 = 300.0;

/// A number at or above these thresholds is a Unix timestamp, because no delay lasts 30 years.
const EPOCH_SECONDS: f64 = 1e9;
const EPOCH_MILLIS: f64 = 1e12;

pub fn requested(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let header = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    // Compare timestamps with the reply's `Date`, because the sender's clock may differ from ours.
    let now = header("date").and_then(|date| parse_http_date(date).ok()).unwrap_or(now);
    let read = |value| seconds(value, now);
    let parameter = |names: [&str; 2]| {
        let mut pairs =
            header("ratelimit")?.split([',', ';']).filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(name, _)| names.contains(name)).map(|(_, value)| value)
    };
    let reset = || {
        // Rate limiters send a reset time with every reply, so ignore it if the reply is not a 429
        // and says that quota remains.
        let remaining = header("ratelimit-remaining")
            .or(header("x-ratelimit-remaining"))
            .or(parameter(["r", "remaining"]));
        let applies =
            status == StatusCode::TOO_MANY_REQUESTS || remaining.is_none_or(|left| left == "0");
        let resets =
            [header("ratelimit-reset"), header("x-ratelimit-reset"), parameter(["t", "reset"])];
        resets.into_iter().flatten().find_map(read).filter(|_| applies)
    };
    let seconds = match header("retry-after").and_then(read) {
        // Whole seconds can round a wait down to 0, and the limit has not reset by then.
        Some(..=0.0) if status == StatusCode::TOO_MANY_REQUESTS => reset().unwrap_or_default(),
        asked => asked.or_else(reset)?,
    };
    Some(Duration::from_secs_f64(seconds.clamp(0.0, MAX_WAIT_SECONDS)))
}

fn seconds(value: &str, now: SystemTime) -> Option<f64> {
    let since_epoch =
        |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    // A header that was sent twice may have been joined with a comma.
    let first = value.split(',').next()?.trim();
    let time = match first.parse::<f64>() {
        Ok(millis @ EPOCH_MILLIS..) => millis / 1000.0,
        Ok(seconds @ EPOCH_SECONDS..) => seconds,
        Ok(seconds) => return (seconds >= 0.0).then_some(seconds),
        Err(_) => since_epoch(
            parse_http_date(value).or_else(|_| humantime::parse_rfc3339_weak(value)).ok()?,
        ),
    };
    Some(time - since_epoch(now))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fri, 15 Jan 2027 08:00:00 GMT.
    const NOW: Duration = Duration::from_secs(1_800_000_000);

    fn wait(status: u16, headers: &str) -> Option<f64> {
        let pairs = headers.lines().map(|line| line.split_once(": ").unwrap());
        let headers =
            pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        requested(status.try_into().unwrap(), &headers, UNIX_EPOCH + NOW)
            .map(|wait| wait.as_secs_f64())
    }

    #[test]
    fn every_form_is_read_as_it_is_meant() {
        let cases = [
            ("retry-after: 120", 120.0),
            ("retry-after: 0.5", 0.5),
            ("retry-after: 2, 2", 2.0),
            ("retry-after: 1800000001", 1.0),
            ("retry-after: 1800000002500", 2.5),
            ("retry-after: 1799999000", 0.0),
            ("retry-after: Fri, 15 Jan 2027 08:00:07 GMT", 7.0),
            ("retry-after: 2027-01-15T08:00:07Z", 7.0),
            ("retry-after: 1800003603\ndate: Fri, 15 Jan 2027 09:00:00 GMT", 3.0),
            ("retry-after: 1\nratelimit-reset: 200", 1.0),
            ("retry-after: soon\nratelimit-reset: 90", 90.0),
            ("retry-after: -5\nx-ratelimit-reset: 1800000004", 4.0),
            ("ratelimit: \"default\";r=0;t=30", 30.0),
            ("ratelimit: limit=10, remaining=0, reset=5", 5.0),
            ("retry-after: 86400", 300.0),
            ("retry-after: 1e999", 300.0),
        ];
        for (headers, seconds) in cases {
            assert_eq!([wait(429, headers), wait(503, headers)], [Some(seconds); 2], "{headers}");
        }
    }

    #[test]
    fn on_a_429_no_wait_gives_way_to_a_reset_time() {
        let headers = "retry-after: 0\nratelimit-reset: 2";
        assert_eq!([wait(429, headers), wait(503, headers)], [Some(2.0), Some(0.0)]);
    }

    #[test]
    fn what_asks_for_no_wait_gives_none() {
        for headers in ["", "retry-after: NaN", "ratelimit-reset: 9\nratelimit-remaining: 41"] {
            assert_eq!(wait(503, headers), None, "{headers}");
        }
    }
}
