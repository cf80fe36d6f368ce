//! Decides whether a failed request is sent again.

use std::time::Duration;

use tower::retry::budget::{Budget, TpsBudget};

use super::{Error, Kind};

/// The pause before a retry doubles from the first to the longest. Jitter adds up to as much again.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A server that retires its connections refuses requests in normal operation.
/// This many refusals cost a request none of its attempts.
const FREE_REFUSALS: u32 = 32;

/// Each refusal after this many lengthens the pause by a millisecond.
const REFUSALS_WITHOUT_PAUSE: u32 = 4;

/// Once a request has used this many connections, a further one costs it an attempt.
pub const FREE_CONNECTIONS: u32 = 3;

/// After a refusal, a request pauses this long for each connection that it has used.
const REDIAL_PAUSE: Duration = Duration::from_millis(25);

/// Over any 10 s, retries may add 20% to the callers' requests, plus two a
/// second so that a quiet server can retry too.
pub fn budget() -> TpsBudget {
    TpsBudget::new(Duration::from_secs(10), 2, 0.2)
}

/// One request's retries.
pub struct Retries<'a> {
    left: u32,
    refusals: u32,
    /// A 401 gets one more attempt if the credential has changed meanwhile.
    pub may_reload: bool,
    backoff: Duration,
    budget: &'a TpsBudget,
}

impl<'a> Retries<'a> {
    pub fn new(max_attempts: u32, budget: &'a TpsBudget) -> Self {
        budget.deposit();
        Self {
            left: max_attempts.saturating_sub(1),
            refusals: 0,
            may_reload: true,
            backoff: FIRST_PAUSE,
            budget,
        }
    }

    /// The pause before a refused request goes again, if that costs it no attempt.
    pub fn free_retry_pause(&mut self, error: &Error, connections_used: u32) -> Option<Duration> {
        let is_free = self.refusals < FREE_REFUSALS && connections_used < FREE_CONNECTIONS;
        (error.kind == Kind::NotProcessed && is_free).then(|| {
            self.refusals += 1;
            Duration::from_millis(self.refusals.saturating_sub(REFUSALS_WITHOUT_PAUSE).into())
                + REDIAL_PAUSE * connections_used
        })
    }

    /// The pause before another attempt, or `None` if there is to be none. The
    /// endpoint is `cooling_down` for a time, and the call can wait for `longest`.
    pub fn pause_after(
        &mut self,
        error: &Error,
        cooling_down: Duration,
        longest: Duration,
    ) -> Option<Duration> {
        let pause = self.backoff.mul_f32(1.0 + fastrand::f32());
        self.backoff = LONGEST_PAUSE.min(self.backoff * 2);
        // A 429 is waited out in the cooldown, which adds jitter to the calls that it releases.
        let pause = error
            .wait
            .filter(|_| error.kind != Kind::RateLimited)
            .map_or(pause, |wait| wait.max(pause));
        self.left = self.left.checked_sub(1)?;
        (is_worth_retrying(error) && pause.max(cooling_down) < longest && self.budget.withdraw())
            .then_some(pause)
    }
}

fn is_worth_retrying(error: &Error) -> bool {
    let is_transient = matches!(
        error.kind,
        Kind::Unreachable
            | Kind::NotProcessed
            | Kind::Tls
            | Kind::ServerOrNetwork
            | Kind::RateLimited
    );
    // Only a request that may have been applied, and must not be applied twice, has a recovery.
    let is_safe_to_repeat = error.recovery.is_none();
    is_transient && is_safe_to_repeat
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn is_retried(error: impl Into<Error>, budget: &TpsBudget) -> bool {
        Retries::new(2, budget).pause_after(&error.into(), Duration::ZERO, HOUR).is_some()
    }

    #[test]
    fn only_a_passing_failure_that_is_safe_to_repeat_is_retried() {
        for kind in [Kind::Unreachable, Kind::Tls, Kind::ServerOrNetwork] {
            assert!(is_retried(kind, &budget()), "{kind:?}");
        }
        for kind in [Kind::BadRequest, Kind::NotFound, Kind::BadResponse, Kind::Deadline] {
            assert!(!is_retried(kind, &budget()), "{kind:?}");
        }
        let mut in_doubt = Error::from(Kind::ServerOrNetwork);
        in_doubt.recovery = Some("advice");
        assert!(!is_retried(in_doubt, &budget()));
    }

    #[test]
    fn pauses_double_up_to_a_second_until_the_attempts_are_used() {
        let (budget, error) = (budget(), Kind::ServerOrNetwork.into());
        let mut retries = Retries::new(8, &budget);
        for least in [50, 100, 200, 400, 800, 1000, 1000] {
            let pause = retries.pause_after(&error, Duration::ZERO, HOUR).unwrap();
            assert!((least - 1..=least * 2).contains(&pause.as_millis()), "{pause:?}");
        }
        assert_eq!(retries.pause_after(&error, Duration::ZERO, HOUR), None);
    }

    #[test]
    fn a_wait_that_was_asked_for_is_the_least_pause() {
        let (budget, second) = (budget(), Duration::from_secs(1));
        let error = Error::from(Kind::ServerOrNetwork).with_wait(Some(second));
        assert_eq!(
            Retries::new(3, &budget).pause_after(&error, Duration::ZERO, HOUR),
            Some(second)
        );
        assert_eq!(Retries::new(3, &budget).pause_after(&error, Duration::ZERO, second), None);
    }

    #[test]
    fn only_so_many_refusals_are_free() {
        let budget = budget();
        let mut retries = Retries::new(1, &budget);
        assert_eq!(retries.free_retry_pause(&Kind::ServerOrNetwork.into(), 0), None);
        assert_eq!(retries.free_retry_pause(&Kind::NotProcessed.into(), 3), None);
        assert_eq!(
            (0..100)
                .filter_map(|_| retries.free_retry_pause(&Kind::NotProcessed.into(), 2))
                .count(),
            32
        );
    }

    #[test]
    fn no_retry_waits_past_the_deadline() {
        let (budget, error) = (budget(), Kind::ServerOrNetwork.into());
        for (cooling_down, longest) in [(Duration::ZERO, Duration::from_millis(40)), (HOUR, HOUR)] {
            assert_eq!(Retries::new(3, &budget).pause_after(&error, cooling_down, longest), None);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_budget_runs_out_and_comes_back() {
        let budget = budget();
        let retried = (0..1000).filter(|_| is_retried(Kind::ServerOrNetwork, &budget)).count();
        assert!((200..=225).contains(&retried), "{retried}");
        while budget.withdraw() {}
        tokio::time::advance(Duration::from_secs(11)).await;
        assert!(budget.withdraw());
    }
}
