//! Compares this machine's clock with the `Date` of Authlete's replies. A wrong clock shifts every
//! expiry that is given as a duration, and makes Authlete refuse DPoP proofs.

use std::time::{Duration, SystemTime};

use http::{
    HeaderMap,
    header::{AGE, DATE},
};
use parking_lot::Mutex;

const TOLERANCE: Duration = Duration::from_secs(30);

/// How many dates in a row it takes to change the verdict, so that one odd gateway changes nothing.
const LASTING: u8 = 3;

#[derive(Default)]
pub struct ClockSkew(Mutex<Observed>);

#[derive(Default)]
struct Observed {
    /// The last `Date`. It changes once a second, so most replies need no parsing.
    date: Vec<u8>,
    /// What is wrong with the clock, if anything.
    fault: Option<String>,
    /// How many more dates may contradict that before it changes. The first date of all decides alone.
    contradictions_left: u8,
}

impl ClockSkew {
    pub fn observe(&self, headers: &HeaderMap, now: impl FnOnce() -> SystemTime) {
        let Some(date) = headers.get(DATE) else { return };
        let mut observed = self.0.lock();
        // A reply with an `Age` comes from a cache, and has the date of the original.
        if observed.date == date.as_bytes() || headers.contains_key(AGE) {
            return;
        }
        observed.date = date.as_bytes().into();
        let Some(date) = date.to_str().ok().and_then(|date| httpdate::parse_http_date(date).ok())
        else {
            return;
        };
        let fault = describe(now(), date);
        if fault.is_some() != observed.fault.is_some() {
            if observed.contradictions_left > 0 {
                observed.contradictions_left -= 1;
                return;
            }
            match &fault {
                Some(fault) => tracing::warn!(
                    "{fault}, which shifts expiries and spoils DPoP proofs; set the clock"
                ),
                None => tracing::info!("this machine's clock agrees with Authlete's again"),
            }
        }
        observed.fault = fault;
        observed.contradictions_left = LASTING - 1;
    }

    pub fn fault(&self) -> Option<String> {
        self.0.lock().fault.clone()
    }
}

fn describe(ours: SystemTime, theirs: SystemTime) -> Option<String> {
    let (skew, direction) = match ours.duration_since(theirs) {
        Ok(skew) => (skew, "ahead of"),
        Err(behind) => (behind.duration(), "behind"),
    };
    (skew.as_secs() > TOLERANCE.as_secs())
        .then(|| format!("this machine's clock is {} s {direction} Authlete's", skew.as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shows a new date for each of `skews`, and marks with `!` those after which the clock is wrong.
    fn verdicts(skews: &[i64], extra_header: Option<http::HeaderName>) -> String {
        let clock = ClockSkew::default();
        let time = |seconds: i64| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds as u64);
        let verdict = |(second, skew): (i64, &i64)| {
            let date = httpdate::fmt_http_date(time(second)).parse().unwrap();
            let mut headers = HeaderMap::from_iter([(DATE, date)]);
            headers.extend(extra_header.clone().map(|name| (name, 1.into())));
            // A date that is repeated counts once.
            (0..5).for_each(|_| clock.observe(&headers, || time(second + skew)));
            if clock.fault().is_some() { '!' } else { '.' }
        };
        (1_800_000_000..).zip(skews).map(verdict).collect()
    }

    #[test]
    fn only_a_lasting_difference_of_over_half_a_minute_counts() {
        for (skews, expected) in [
            (&[30, -30, 30, -30][..], "...."),
            (&[31], "!"),
            (&[-31], "!"),
            (&[0, 600, 600, 0, 600, 600, 600], "......!"),
            (&[600, 0, 0, 600, 0, 0, 0], "!!!!!!."),
        ] {
            assert_eq!(verdicts(skews, None), expected, "{skews:?}");
        }
        assert_eq!(verdicts(&[600], Some(AGE)), ".");
    }
}
