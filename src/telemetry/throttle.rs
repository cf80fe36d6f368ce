//! Keeps a warning that can recur very often from flooding the log.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const INTERVAL: Duration = Duration::from_secs(5);

/// Holds the earliest time at which the warning may be logged again.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    /// Whether to log the warning now. It is true at most once in five seconds.
    pub fn is_due(&self) -> bool {
        let mut next = self.0.lock();
        let is_due = next.is_none_or(|next| next <= Instant::now());
        if is_due {
            *next = Some(Instant::now() + INTERVAL);
        }
        is_due
    }
}
