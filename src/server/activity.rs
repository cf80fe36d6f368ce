//! Tracks whether a connection has calls running, to detect when it is idle.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

pub struct Activity(Mutex<OpenCalls>);

struct OpenCalls {
    calls: usize,
    last_used: Instant,
}

/// Marks a call as running until it is dropped.
pub struct Busy(Arc<Activity>);

impl Activity {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(OpenCalls { calls: 0, last_used: Instant::now() })))
    }

    pub fn begin_call(self: &Arc<Self>) -> Busy {
        self.0.lock().calls += 1;
        Busy(Arc::clone(self))
    }

    /// Waits until no call has been running for `period`. Idle time before this
    /// wait does not count.
    pub async fn quiet_for(&self, period: Duration) {
        let mut wake = Instant::now() + period;
        while wake > Instant::now() {
            sleep_until(wake).await;
            let open = self.0.lock();
            wake = if open.calls == 0 { open.last_used } else { Instant::now() } + period;
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut open = self.0.0.lock();
        open.calls -= 1;
        open.last_used = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_quiet_period_starts_when_the_last_call_ends() {
        let cases: [(&[u64], u64); 3] = [(&[], 60), (&[10], 70), (&[10, 200], 260)];
        for (call_ends, expected) in cases {
            let activity = Activity::new();
            let started = Instant::now();
            for end in call_ends {
                let busy = activity.begin_call();
                let length = Duration::from_secs(*end);
                tokio::spawn(async move {
                    sleep(length).await;
                    drop(busy);
                });
            }
            activity.quiet_for(Duration::from_secs(60)).await;
            assert_eq!(started.elapsed().as_secs(), expected);
        }
    }
}
