//! Holds back the calls to an endpoint whose rate limit was reached.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The time before which nothing is sent to one endpoint.
#[derive(Default)]
pub struct Cooldown(Mutex<Option<Instant>>);

impl Cooldown {
    pub fn extend(&self, wait: Duration) {
        let mut until = self.0.lock();
        *until = (*until).max(Some(Instant::now() + wait));
    }

    pub fn remaining(&self) -> Option<Duration> {
        let until = (*self.0.lock())?;
        until.checked_duration_since(Instant::now()).filter(|wait| !wait.is_zero())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_cooldown_only_grows_and_then_ends() {
        let cooldown = Cooldown::default();
        assert_eq!(cooldown.remaining(), None);
        cooldown.extend(Duration::from_secs(5));
        cooldown.extend(Duration::from_secs(1));
        tokio::time::advance(Duration::from_secs(2)).await;
        assert_eq!(cooldown.remaining(), Some(Duration::from_secs(3)));
        tokio::time::advance(Duration::from_secs(4)).await;
        assert_eq!(cooldown.remaining(), None);
    }
}
