//! Reservations and their records within one process.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::store::{FinalAction, Key, Reserved, StoreError};

/// Once this many bytes are stored, new idempotency keys are refused. Evicting an unexpired one
/// instead would let its call run twice.
const CAPACITY: usize = 64 * 1024 * 1024;

/// The bytes of bookkeeping that each record needs, on top of its own length.
const OVERHEAD: usize = 200;

#[derive(Default)]
pub struct Reservations(Mutex<Records>);

#[derive(Default)]
struct Records {
    entries: HashMap<Key, Entry>,
    /// The idempotency keys whose calls have ended, in order of expiry.
    expiries: VecDeque<(Instant, Key)>,
    bytes: usize,
}

struct Entry {
    record: Vec<u8>,
    /// Present while the call runs, and cancelled when it ends.
    running: Option<CancellationToken>,
}

pub struct MemoryReservation {
    reservations: Arc<Reservations>,
    key: Key,
    window: Duration,
    pub(in crate::store) action: FinalAction,
}

impl Reservations {
    pub fn reserve(
        self: &Arc<Self>,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<Reserved<MemoryReservation>, StoreError> {
        let mut records = self.0.lock();
        let now = Instant::now();
        while let Some((_, expired)) = records.expiries.pop_front_if(|(expiry, _)| *expiry <= now) {
            records.remove(&expired);
        }
        if let Some(entry) = records.entries.get(&key) {
            return Ok(Reserved::Taken(entry.record.clone()));
        }
        if records.bytes >= CAPACITY {
            return Err(StoreError::Full);
        }
        records.insert(key, Entry { record, running: Some(CancellationToken::new()) });
        let reservations = Arc::clone(self);
        Ok(Reserved::Ours(MemoryReservation {
            reservations,
            key,
            window,
            action: FinalAction::Keep,
        }))
    }

    pub async fn wait_for_original_call(&self, key: Key, record: &[u8]) -> bool {
        let running = self.0.lock().entries.get(&key).and_then(|entry| entry.running.clone());
        if let Some(running) = running {
            running.cancelled().await;
        }
        self.0.lock().entries.get(&key).is_none_or(|entry| entry.record != record)
    }
}

impl Records {
    fn insert(&mut self, key: Key, entry: Entry) {
        self.bytes += entry.record.capacity() + OVERHEAD;
        self.entries.insert(key, entry);
    }

    fn remove(&mut self, key: &Key) -> Option<Entry> {
        let entry = self.entries.remove(key)?;
        self.bytes -= entry.record.capacity() + OVERHEAD;
        Some(entry)
    }
}

impl Drop for MemoryReservation {
    fn drop(&mut self) {
        let mut records = self.reservations.0.lock();
        let Some(Entry { record, running }) = records.remove(&self.key) else { return };
        running.iter().for_each(CancellationToken::cancel);
        let record = match std::mem::replace(&mut self.action, FinalAction::Forget) {
            FinalAction::Keep => record,
            FinalAction::Replace(new) => new,
            FinalAction::Forget => return,
        };
        records.insert(self.key, Entry { record, running: None });
        records.expiries.push_back((Instant::now() + self.window, self.key));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const WINDOW: Duration = Duration::from_secs(600);

    #[tokio::test(start_paused = true)]
    async fn a_full_store_refuses_new_keys_and_keeps_the_old_until_they_expire() {
        let reservations = Arc::new(Reservations::default());
        let reservation = |key| reservations.reserve([key; 32], vec![key; 1024 * 1024], WINDOW);
        (0..64).for_each(|key| assert!(matches!(reservation(key), Ok(Reserved::Ours(_)))));
        assert!(matches!(reservation(64), Err(StoreError::Full)));
        assert!(matches!(reservation(0), Ok(Reserved::Taken(_))));
        assert_eq!(
            reservations.wait_for_original_call([0; 32], &vec![0; 1024 * 1024]).now_or_never(),
            Some(false)
        );

        tokio::time::advance(WINDOW - Duration::from_millis(1)).await;
        assert!(matches!(reservation(0), Ok(Reserved::Taken(_))));
        tokio::time::advance(Duration::from_millis(1)).await;
        assert!(matches!(reservation(0), Ok(Reserved::Ours(_))));
        assert_eq!(reservations.0.lock().entries.len(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_running_reservation_does_not_expire_and_a_forgotten_one_leaves_nothing() {
        let reservations = Arc::new(Reservations::default());
        let reservation = || reservations.reserve([0; 32], vec![1], WINDOW).unwrap();
        let Reserved::Ours(mut first) = reservation() else { unreachable!("the key is free") };
        tokio::time::advance(WINDOW * 2).await;
        assert!(matches!(reservation(), Reserved::Taken(record) if record == [1]));
        assert_eq!(reservations.wait_for_original_call([0; 32], &[1]).now_or_never(), None);
        first.action = FinalAction::Forget;
        drop(first);
        assert_eq!(reservations.0.lock().bytes, 0);
    }
}
