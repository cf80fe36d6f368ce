//! Claims and their records within one process.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::store::{Ending, Error, Found, Key};

/// With this much stored, new keys are refused. Forgetting a live one instead
/// would let its call run twice.
const CAPACITY: usize = 64 * 1024 * 1024;

/// What a record takes besides its own bytes.
const OVERHEAD: usize = 200;

#[derive(Default)]
pub struct Claims(Mutex<State>);

#[derive(Default)]
struct State {
    entries: HashMap<Key, Entry>,
    /// The keys whose calls have ended, the soonest to expire first.
    expiries: VecDeque<(Instant, Key)>,
    bytes: usize,
}

struct Entry {
    record: Vec<u8>,
    /// Present while the call runs, and cancelled when it ends.
    running: Option<CancellationToken>,
}

pub struct Claim {
    claims: Arc<Claims>,
    key: Key,
    window: Duration,
    pub(in crate::store) ending: Ending,
}

impl Claims {
    pub fn claim(
        self: &Arc<Self>,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<Result<Claim, Found>, Error> {
        let mut state = self.lock();
        let now = Instant::now();
        while let Some((_, expired)) = state.expiries.pop_front_if(|(expiry, _)| *expiry <= now) {
            state.remove(&expired);
        }
        if let Some(entry) = state.entries.get(&key) {
            return Ok(Err(Found {
                record: entry.record.clone(),
                is_running: entry.running.is_some(),
            }));
        }
        if state.bytes >= CAPACITY {
            return Err(Error::Full);
        }
        state.insert(key, Entry { record, running: Some(CancellationToken::new()) });
        Ok(Ok(Claim { claims: Arc::clone(self), key, window, ending: Ending::Keep }))
    }

    pub async fn ended(&self, key: Key) {
        let running = self.lock().entries.get(&key).and_then(|entry| entry.running.clone());
        if let Some(running) = running {
            running.cancelled().await;
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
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

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.claims.lock();
        let Some(Entry { record, running }) = state.remove(&self.key) else { return };
        running.iter().for_each(CancellationToken::cancel);
        let record = match std::mem::replace(&mut self.ending, Ending::Forget) {
            Ending::Keep => record,
            Ending::Replace(new) => new,
            Ending::Forget => return,
        };
        state.insert(self.key, Entry { record, running: None });
        state.expiries.push_back((Instant::now() + self.window, self.key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Duration = Duration::from_secs(600);

    #[tokio::test(start_paused = true)]
    async fn a_full_store_refuses_new_keys_and_keeps_the_old_until_they_expire() {
        let claims = Arc::new(Claims::default());
        let claim = |key| claims.claim([key; 32], vec![key; 1024 * 1024], WINDOW);
        (0..64).for_each(|key| assert!(matches!(claim(key), Ok(Ok(_)))));
        assert!(matches!(claim(64), Err(Error::Full)));
        assert!(matches!(claim(0), Ok(Err(Found { is_running: false, .. }))));

        tokio::time::advance(WINDOW).await;
        assert!(matches!(claim(0), Ok(Ok(_))));
        assert_eq!(claims.lock().entries.len(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_running_claim_does_not_expire_and_a_forgotten_one_leaves_nothing() {
        let claims = Arc::new(Claims::default());
        let claim = || claims.claim([0; 32], vec![1], WINDOW).unwrap();
        let mut first = claim().ok().unwrap();
        tokio::time::advance(WINDOW * 2).await;
        assert!(matches!(claim(), Err(Found { is_running: true, .. })));
        first.ending = Ending::Forget;
        drop(first);
        assert_eq!(claims.lock().bytes, 0);
    }
}
