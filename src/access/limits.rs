//! How much each caller is using. It is kept by name, apart from the policy, so
//! that a reload resets nothing.

use std::{collections::HashMap, num::NonZeroU32, sync::Arc, time::Duration};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter, clock::Clock};
use parking_lot::Mutex;

/// The advice to a caller that has too many calls in flight.
const IN_FLIGHT_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Limits {
    pub max_rate: Option<Quota>,
    pub max_in_flight: Option<usize>,
}

/// A rate such as `50/s` or `600/m`. A second's worth may come at once.
pub fn parse_rate(text: &str) -> Option<Quota> {
    let (count, unit) = text.split_once('/')?;
    let count: NonZeroU32 =
        count.trim().parse().ok().filter(|count: &NonZeroU32| count.get() <= 1_000_000)?;
    match unit.trim() {
        "s" => Some(Quota::per_second(count)),
        "m" => Some(
            Quota::per_minute(count)
                .allow_burst(NonZeroU32::new(count.get() / 60).unwrap_or(NonZeroU32::MIN)),
        ),
        _ => None,
    }
}

/// The caller is over the rule of this name.
pub struct Limited {
    pub rule: &'static str,
    pub wait: Duration,
}

/// A caller has two accounts, so that its own updates cannot hold up its Revoke.
#[derive(Default)]
pub struct CallerLimiter(Mutex<HashMap<(Arc<str>, bool), Usage>>);

#[derive(Default)]
struct Usage {
    in_flight: CallerPermit,
    limiter: Option<(Quota, DefaultDirectRateLimiter)>,
}

/// Each call in flight holds a copy.
pub type CallerPermit = Arc<()>;

impl CallerLimiter {
    pub fn charge(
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
}
