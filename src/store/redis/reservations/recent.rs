//! Limits the memory of the final actions that are kept in case Redis loses them. When it is full,
//! the oldest make way, because a failover is most likely to lose the newest.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

const CAPACITY: usize = 16 * 1024 * 1024;

#[derive(Default)]
pub struct RecentActions(Mutex<KeptActions>);

#[derive(Default)]
struct KeptActions {
    /// The size and the eviction signal of each action, in order of arrival.
    entries: BTreeMap<u64, (usize, CancellationToken)>,
    arrivals: u64,
    bytes: usize,
}

/// The right to keep one final action in memory. Dropping it frees its room.
pub struct Place {
    all: Arc<RecentActions>,
    number: u64,
    /// Cancelled when newer actions need the room.
    pub evicted: CancellationToken,
}

impl RecentActions {
    pub fn add(self: &Arc<Self>, bytes: usize) -> Place {
        let mut kept = self.0.lock();
        let evicted = CancellationToken::new();
        kept.arrivals += 1;
        let number = kept.arrivals;
        kept.entries.insert(number, (bytes, evicted.clone()));
        kept.bytes += bytes;
        while kept.bytes > CAPACITY
            && let Some((_, (bytes, oldest))) = kept.entries.pop_first()
        {
            kept.bytes -= bytes;
            oldest.cancel();
        }
        Place { all: Arc::clone(self), number, evicted }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut kept = self.all.0.lock();
        if let Some((bytes, _)) = kept.entries.remove(&self.number) {
            kept.bytes -= bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_make_way_and_a_dropped_place_frees_its_room() {
        let all = Arc::new(RecentActions::default());
        let mut places: Vec<_> = (0..5).map(|_| all.add(CAPACITY / 4)).collect();
        places.remove(2);
        places.push(all.add(CAPACITY / 4));
        let evicted: Vec<_> = places.iter().map(|place| place.evicted.is_cancelled()).collect();
        assert_eq!(evicted, [true, false, false, false, false]);
        drop(places);
        assert_eq!(all.0.lock().bytes, 0);
    }

    #[test]
    fn exactly_16_mib_are_kept() {
        let all = Arc::new(RecentActions::default());
        let oldest = all.add(1);
        let newer = all.add(16 * 1024 * 1024 - 1);
        assert!(!oldest.evicted.is_cancelled());
        let _newest = all.add(1);
        assert!(oldest.evicted.is_cancelled() && !newer.evicted.is_cancelled());
    }
}
