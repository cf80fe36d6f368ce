//! Per-caller rate and concurrency limits. Usage is tracked by caller name, outside the policy, so
//! that reloading the policy does not reset it.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter, clock::Clock};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// The retry delay suggested to a caller that has too many calls in flight.
const IN_FLIGHT_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Limits {
    pub max_rate: Option<Quota>,
    pub max_in_flight: Option<usize>,
}

/// Parses a rate such as `50/s` or `600/m`. The burst size is the number of calls allowed in one
/// second, and at least 1.
pub fn parse_rate(text: &str) -> Option<Quota> {
    let (count, unit) = text.split_once('/')?;
    let count: NonZeroU32 =
        count.trim().parse().ok().filter(|count: &NonZeroU32| count.get() <= 1_000_000)?;
    let sixtieth = NonZeroU32::new(count.get() / 60).unwrap_or(NonZeroU32::MIN);
    match unit.trim() {
        "s" => Some(Quota::per_second(count)),
        "m" => Some(Quota::per_minute(count).allow_burst(sixtieth)),
        _ => None,
    }
}

/// A call exceeded a per-caller limit. `rule` is that limit's name in the policy.
#[derive(Debug, thiserror::Error)]
#[error("the caller is over its own `{rule}`")]
pub struct Limited {
    pub rule: &'static str,
    pub wait: Duration,
}

/// Tracks usage by caller name and by whether the method is Revoke. Revoke is counted separately,
/// so that a caller's other calls cannot block its revocations.
#[derive(Default)]
pub struct CallerLimiter(Mutex<FxHashMap<(Arc<str>, bool), Usage>>);

#[derive(Default)]
struct Usage {
    in_flight: CallerPermit,
    limiter: Option<(Quota, DefaultDirectRateLimiter)>,
}

/// Each call in flight holds a clone and `Usage` holds one more, so the reference count is the
/// number of calls in flight plus one.
pub type CallerPermit = Arc<()>;

impl CallerLimiter {
    pub fn admit(
        &self,
        name: &Arc<str>,
        is_revoke: bool,
        limits: Limits,
    ) -> Result<CallerPermit, Limited> {
        let mut usages = self.0.lock();
        let usage = usages.entry((Arc::clone(name), is_revoke)).or_default();
        if limits.max_in_flight.is_some_and(|max| Arc::strong_count(&usage.in_flight) > max) {
            return Err(Limited { rule: "max_in_flight", wait: IN_FLIGHT_WAIT });
        }
        if usage.limiter.as_ref().map(|(quota, _)| *quota) != limits.max_rate {
            usage.limiter = limits.max_rate.map(|quota| (quota, RateLimiter::direct(quota)));
        }
        if let Some((_, limiter)) = &usage.limiter {
            limiter.check().map_err(|due| Limited {
                rule: "max_rate",
                wait: due.wait_time_from(limiter.clock().now()),
            })?;
        }
        Ok(Arc::clone(&usage.in_flight))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_allows_a_seconds_worth_at_once() {
        for (text, burst, millis) in [("50/s", 50, 20), ("600 / m", 10, 100), ("6/m", 1, 10_000)] {
            let quota = parse_rate(text).unwrap();
            assert_eq!(
                (quota.burst_size().get(), quota.replenish_interval().as_millis()),
                (burst, millis)
            );
        }
        for text in ["50", "0/s", "-1/s", "1.5/s", "50/h", "4000000000/s"] {
            assert!(parse_rate(text).is_none(), "{text}");
        }
    }

    #[test]
    fn a_limit_admits_exactly_its_number_and_a_new_limit_applies_at_once() {
        let limiter = CallerLimiter::default();
        let name = Arc::<str>::from("shop");
        let admitted = |limits: Limits| -> Vec<CallerPermit> {
            (0..10).filter_map(|_| limiter.admit(&name, false, limits).ok()).collect()
        };
        for max in [3, 5, 1] {
            assert_eq!(admitted(Limits { max_rate: None, max_in_flight: Some(max) }).len(), max);
        }
        for burst in [3, 5, 1] {
            // No call is earned back during the test.
            let quota = Quota::per_hour(NonZeroU32::new(burst).unwrap());
            let limits = Limits { max_rate: Some(quota), max_in_flight: None };
            assert_eq!(admitted(limits).len(), burst as usize);
        }
        assert_eq!(admitted(Limits::default()).len(), 10);
    }
}
