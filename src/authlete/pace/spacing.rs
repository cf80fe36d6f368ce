//! Spaces requests evenly, at a rate that may change from one to the next.

use std::time::Duration;

use tokio::time::Instant;

/// Timers fire late, so a request may follow its predecessor this much too soon to make up for it.
pub const CATCH_UP: Duration = Duration::from_millis(10);

pub struct Spacing {
    /// When the next request may be sent.
    pub next: Instant,
}

impl Spacing {
    /// Counts a request that is sent `now`. `rate` is in requests a second.
    pub fn count(&mut self, now: Instant, rate: f64) {
        let earliest = now.checked_sub(CATCH_UP).unwrap_or(now);
        self.next = self.next.max(earliest) + Duration::from_secs_f64(1.0 / rate);
    }
}
