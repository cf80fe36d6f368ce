//! The store's times that depend on each other.
//!
//! A new primary may lack the latest locks and reservations. Each server restores its own when it
//! notices the change, and takes no new ones for `RECOVERY`. That is safe only if the last server to
//! notice has restored its own before the first one's recovery period ends.

use std::time::Duration;

/// How long new locks and reservations wait after a restart or a failover.
pub const RECOVERY: Duration = Duration::from_secs(2);

/// The part of `RECOVERY` that is left for connecting and restoring, once a change is noticed.
const TIME_TO_RESTORE: Duration = Duration::from_millis(250);

pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(1);
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// While an attempt to connect hangs, another starts at this interval, since the name may have moved.
pub const REDIAL_INTERVAL: Duration = Duration::from_secs(1);

/// How often the connection to each primary is probed, and the pause before it is opened again.
pub const PROBE_INTERVAL: Duration = Duration::from_millis(500);
pub const RECONNECT_PAUSE: Duration = Duration::from_millis(200);

/// A script that gets a transient refusal, such as `MOVED`, is tried again at this interval. A probe
/// goes on for `PROBE_PATIENCE`, and a call for `CALL_PATIENCE` unless the probe fails first.
pub const REFUSAL_PAUSE: Duration = Duration::from_millis(25);
pub const PROBE_PATIENCE: Duration = Duration::from_millis(750);
pub const CALL_PATIENCE: Duration = Duration::from_secs(3);

/// How often discovery asks a sentinel or a cluster node, and how often after that one has failed.
pub const POLL_INTERVAL: Duration = Duration::from_millis(250);
pub const FAILED_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// How long discovery waits for more answers, once it has its first.
pub const WAIT_FOR_OTHERS: Duration = Duration::from_millis(250);

/// How long the old store must stay down before another one is used. It outlasts a quick restart.
pub const MOVE_DELAY: Duration = Duration::from_secs(5);

/// A lease ends this long after its last renewal, so a dead server's locks end within this time.
pub const LEASE: Duration = Duration::from_secs(6);
pub const RENEWAL_INTERVAL: Duration = Duration::from_millis(1500);

/// How long a call's outcome is kept in memory, to be stored again if the primary changes.
pub const RECENT: Duration = Duration::from_secs(15);

/// How long Redis remembers that a token was written. No attempt at Authlete takes longer.
pub const WRITE_MEMORY: Duration = Duration::from_secs(60);

/// Whether `steps`, one after another, take less time than `limit`.
const fn fit(limit: Duration, steps: &[Duration]) -> bool {
    match steps {
        [] => !limit.is_zero(),
        [first, rest @ ..] => fit(limit.saturating_sub(*first), rest),
    }
}

const _: () = {
    let time_to_notice = RECOVERY.saturating_sub(TIME_TO_RESTORE);
    // The name of a primary moves to another host. The old one is silent, or refuses scripts.
    assert!(fit(time_to_notice, &[PROBE_INTERVAL, COMMAND_TIMEOUT, RECONNECT_PAUSE]));
    assert!(fit(time_to_notice, &[PROBE_INTERVAL, PROBE_PATIENCE, RECONNECT_PAUSE]));
    assert!(fit(time_to_notice, &[REDIAL_INTERVAL, RECONNECT_PAUSE]));
    // Discovery learns of a new primary, even from a source that had failed.
    assert!(fit(time_to_notice, &[FAILED_POLL_INTERVAL, WAIT_FOR_OTHERS, POLL_INTERVAL]));
    // In a planned failover, discovery replaces the old primary before its probe gives up.
    assert!(fit(PROBE_PATIENCE, &[POLL_INTERVAL, WAIT_FOR_OTHERS]));
    // A connection that closes once is back long before its server would move to another store.
    assert!(fit(MOVE_DELAY, &[RECONNECT_PAUSE, CONNECT_TIMEOUT, COMMAND_TIMEOUT]));
    // A lease outlasts a renewal that fails, and the next one.
    assert!(fit(LEASE, &[RENEWAL_INTERVAL, COMMAND_TIMEOUT, RENEWAL_INTERVAL, COMMAND_TIMEOUT]));
};

#[cfg(test)]
mod tests {
    use super::*;

    /// The tests on a real Redis show what these times do, but must allow for a slow machine.
    #[test]
    fn the_times_are_exactly_those_in_the_manual() {
        assert_eq!(
            [COMMAND_TIMEOUT, RECOVERY, MOVE_DELAY, LEASE, RECENT, WRITE_MEMORY],
            [1, 2, 5, 6, 15, 60].map(Duration::from_secs)
        );
    }
}
