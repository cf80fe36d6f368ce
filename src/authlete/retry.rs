//! Decides what follows an attempt that has failed.

use std::time::Duration;

use tower::retry::budget::TpsBudget;

use super::error::{AuthleteError, Kind};

/// The pause before a retry doubles from the first to the longest. Jitter adds up to as much again.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A server that retires its connections refuses requests in normal operation.
/// This many refusals cost a request none of its attempts.
const FREE_REFUSALS: u32 = 32;

/// Each refusal after this many lengthens the pause by a millisecond.
const REFUSALS_WITHOUT_PAUSE: u32 = 4;

/// Once a request has used this many connections, a further one costs it an attempt.
const FREE_CONNECTIONS: u32 = 3;

/// After a refusal, a request pauses this long for each connection that it has used.
const REDIAL_PAUSE: Duration = Duration::from_millis(25);

/// Over any 10 s, retries may add 20% to the callers' requests, plus two a
/// second so that a quiet server can retry too.
pub fn budget() -> TpsBudget {
    TpsBudget::new(Duration::from_secs(10), 2, 0.2)
}

/// What follows an attempt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Next {
    Stop,
    /// The request had no working connection, and gets another at once. That costs no attempt.
    Reconnect,
    /// The server did not process the request, which goes again after this pause. That costs no attempt.
    Resend(Duration),
    /// Authlete's rate limit refused the request, which waits for another turn after this pause. That
    /// costs no attempt and no retry budget.
    Requeue(Duration),
    /// Another attempt after this pause, if the deadline and the retry budget allow it.
    Retry(Duration),
    /// Another attempt, if the credential's file has changed.
    ReloadSecrets,
}

/// What one request has used up.
#[derive(Clone, Copy, Default)]
pub struct Used {
    pub connections: u32,
    refusals: u32,
    retries: u32,
    requeues: u32,
    has_reloaded: bool,
}

/// Decides what follows an attempt that used `new_connections` and failed with `error`, and returns
/// what the request has then `used`. `jitter` is a random number from 0 to 1.
pub fn decide(
    error: &AuthleteError,
    new_connections: u32,
    mut used: Used,
    max_attempts: u32,
    jitter: f32,
) -> (Next, Used) {
    used.connections += new_connections;
    let has_free_connection = used.connections < FREE_CONNECTIONS;
    // An error has a `recovery` only if a retry could apply a rotation or a Create twice.
    let may_retry = used.retries + 1 < max_attempts && error.recovery.is_none();
    let asked = error.wait.unwrap_or_default();
    let back_off = |count: &mut u32| {
        let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(*count));
        *count += 1;
        pause.min(LONGEST_PAUSE).mul_f32(1.0 + jitter)
    };
    let next = match error.kind {
        Kind::SlowLookUp => Next::Reconnect,
        // Every attempt may open at least one new connection.
        Kind::ConnectionClosed if has_free_connection || new_connections == 0 => Next::Reconnect,
        Kind::NotProcessed if has_free_connection && used.refusals < FREE_REFUSALS => {
            used.refusals += 1;
            let millis = used.refusals.saturating_sub(REFUSALS_WITHOUT_PAUSE);
            Next::Resend(Duration::from_millis(millis.into()) + REDIAL_PAUSE * used.connections)
        }
        Kind::Unauthorized if !used.has_reloaded => {
            used.has_reloaded = true;
            Next::ReloadSecrets
        }
        // The queue obeys a wait that a 429 asks for.
        Kind::RateLimited if !asked.is_zero() => Next::Requeue(Duration::ZERO),
        Kind::RateLimited => Next::Requeue(back_off(&mut used.requeues)),
        kind if kind.is_server_or_network_fault() && may_retry => {
            Next::Retry(back_off(&mut used.retries).max(asked))
        }
        _ => Next::Stop,
    };
    (next, used)
}

#[cfg(test)]
mod tests {
    use tower::retry::budget::Budget;

    use super::*;

    /// What follows each of these failures of one request, with every pause in whole milliseconds.
    fn steps(failures: &[(AuthleteError, u32)], max_attempts: u32, jitter: f32) -> String {
        let mut used = Used::default();
        let step = |(error, new_connections): &(AuthleteError, u32)| {
            let next;
            (next, used) = decide(error, *new_connections, used, max_attempts, jitter);
            let millis = |pause: Duration| (pause.as_micros() + 500) / 1000;
            match next {
                Next::Resend(pause) => format!("Resend {}", millis(pause)),
                Next::Retry(pause) => format!("Retry {}", millis(pause)),
                Next::Requeue(pause) => format!("Requeue {}", millis(pause)),
                next => format!("{next:?}"),
            }
        };
        failures.iter().map(step).collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn each_run_of_failures_is_followed_by_its_steps() {
        use Kind::*;
        // Each failure is its kind and the connections that its attempt used. Three attempts are allowed.
        let cases: [(&[(Kind, u32)], &str); 12] = [
            (&[(ServerOrNetwork, 0), (Unreachable, 1), (Tls, 1)], "Retry 50, Retry 100, Stop"),
            (
                &[
                    (Tls, 1),
                    (RateLimited, 0),
                    (RateLimited, 0),
                    (RateLimited, 0),
                    (Tls, 1),
                    (Tls, 1),
                ],
                "Retry 50, Requeue 50, Requeue 100, Requeue 200, Retry 100, Stop",
            ),
            (
                &[(BadRequest, 0), (NotFound, 0), (Forbidden, 0), (AccessDenied, 0)],
                "Stop, Stop, Stop, Stop",
            ),
            (&[(Internal, 0), (BadResponse, 0), (Misconfigured, 0)], "Stop, Stop, Stop"),
            (
                &[(Deadline, 0), (TooLate, 0), (CallerGone, 0), (Stopping, 0)],
                "Stop, Stop, Stop, Stop",
            ),
            (&[(PreconditionFailed, 0), (BreakerOpen, 0)], "Stop, Stop"),
            (&[(Unauthorized, 0), (Unauthorized, 0)], "ReloadSecrets, Stop"),
            (&[(Unauthorized, 0), (Tls, 0), (Tls, 0)], "ReloadSecrets, Retry 50, Retry 100"),
            (
                &[(SlowLookUp, 9), (SlowLookUp, 9), (Unreachable, 1)],
                "Reconnect, Reconnect, Retry 50",
            ),
            (&[(ConnectionClosed, 1); 5], "Reconnect, Reconnect, Retry 50, Retry 100, Stop"),
            (&[(ConnectionClosed, 3), (ConnectionClosed, 0)], "Retry 50, Reconnect"),
            (&[(NotProcessed, 1); 5], "Resend 25, Resend 50, Retry 50, Retry 100, Stop"),
        ];
        for (failures, expected) in cases {
            let failures: Vec<_> =
                failures.iter().map(|(kind, used)| ((*kind).into(), *used)).collect();
            assert_eq!(steps(&failures, 3, 0.0), expected, "{failures:?}");
        }
    }

    #[test]
    fn pauses_double_up_to_a_second_and_jitter_adds_as_much_again() {
        let failures = vec![(Kind::ServerOrNetwork.into(), 0); 100];
        assert!(steps(&failures, 8, 0.0).starts_with(
            "Retry 50, Retry 100, Retry 200, Retry 400, Retry 800, Retry 1000, Retry 1000, Stop"
        ));
        assert!(steps(&failures, 1000, 1.0).ends_with("Retry 2000"));
    }

    #[test]
    fn only_so_many_refusals_are_free() {
        let all = steps(&vec![(Kind::NotProcessed.into(), 0); 33], 1, 0.0);
        assert!(all.starts_with("Resend 0, Resend 0, Resend 0, Resend 0, Resend 1, Resend 2"));
        assert!(all.ends_with("Resend 27, Resend 28, Stop"));
    }

    #[test]
    fn the_error_can_lengthen_the_pause_or_forbid_a_retry() {
        let waiting =
            |kind: Kind| AuthleteError::rate_limited(Duration::from_secs(1)).into_kind(kind);
        let mut in_doubt = AuthleteError::from(Kind::ServerOrNetwork);
        in_doubt.recovery = Some("advice");
        for (error, expected) in [
            (waiting(Kind::ServerOrNetwork), "Retry 1000"),
            (waiting(Kind::RateLimited), "Requeue 0"),
            (in_doubt, "Stop"),
        ] {
            assert_eq!(steps(&[(error, 0)], 3, 0.0), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_budget_runs_out_and_comes_back() {
        let budget = budget();
        let retried = (0..1000).inspect(|_| budget.deposit()).filter(|_| budget.withdraw()).count();
        assert!((200..=225).contains(&retried), "{retried}");
        while budget.withdraw() {}
        tokio::time::advance(Duration::from_secs(11)).await;
        assert!(budget.withdraw());
    }
}
