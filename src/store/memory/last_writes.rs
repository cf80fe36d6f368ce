//! When each token was last written, for as many tokens as a request can be overtaken by.

use lru::LruCache;
use rustc_hash::FxBuildHasher;
use tokio::time::Instant;

use crate::store::Key;

/// Four times the calls that may be in flight by default. This many entries take about 400 KiB.
const CAPACITY: usize = 4096;

pub struct LastWrites {
    times: LruCache<Key, Instant, FxBuildHasher>,
    /// The time of the latest entry that had to make room.
    forgotten: Option<Instant>,
}

impl Default for LastWrites {
    /// A cache with a capacity would allocate for all of it at once.
    fn default() -> Self {
        Self { times: LruCache::unbounded_with_hasher(FxBuildHasher), forgotten: None }
    }
}

impl LastWrites {
    pub fn record(&mut self, key: Key) {
        self.times.put(key, Instant::now());
        if self.times.len() > CAPACITY {
            self.forgotten = self.times.pop_lru().map(|(_, time)| time);
        }
    }

    /// The latest time at which `key` may have been written, or `None` if it never was.
    pub fn latest(&self, key: Key) -> Option<Instant> {
        self.times.peek(&key).copied().or(self.forgotten)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::crypto::sha256;

    #[tokio::test(start_paused = true)]
    async fn a_forgotten_write_could_have_been_to_any_token() {
        let mut writes = LastWrites::default();
        let key = |number: usize| sha256(number.to_string());
        let first = Instant::now();
        writes.record(key(0));
        tokio::time::advance(Duration::from_secs(1)).await;
        (1..4096).for_each(|number| writes.record(key(number)));
        assert_eq!([0, 9999].map(|number| writes.latest(key(number))), [Some(first), None]);

        writes.record(key(4096));
        let latest = [0, 9999, 1].map(|number| writes.latest(key(number)).unwrap());
        assert_eq!(latest, [first, first, Instant::now()]);
    }
}
