//! Locks within one process.

use std::{collections::hash_map::Entry, sync::Arc};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};
use tokio_util::either::Either;

use crate::store::{Key, Mode};

/// The locks by lock key. An entry exists only while its lock has a holder or a waiter. tokio's
/// `RwLock` is fair, so waiters get the lock in the order they arrived.
#[derive(Default)]
pub struct Locks(Mutex<FxHashMap<Key, Arc<RwLock<()>>>>);

/// A call's entry in a lock's queue, which is removed when this is dropped.
pub struct MemoryLock {
    locks: Arc<Locks>,
    key: Key,
    mode: Mode,
    queue: Option<Arc<RwLock<()>>>,
    guard: Option<Either<OwnedRwLockReadGuard<()>, OwnedRwLockWriteGuard<()>>>,
}

impl Locks {
    pub fn lock(self: &Arc<Self>, key: Key, mode: Mode) -> MemoryLock {
        let queue = Arc::clone(self.0.lock().entry(key).or_default());
        MemoryLock { locks: Arc::clone(self), key, mode, queue: Some(queue), guard: None }
    }
}

impl MemoryLock {
    /// Takes the lock if no conflicting call holds it or waits for it, and returns whether it did.
    pub fn try_grant(&mut self) -> bool {
        self.guard = self.queue.clone().and_then(|queue| match self.mode {
            Mode::Shared => queue.try_read_owned().ok().map(Either::Left),
            Mode::Exclusive => queue.try_write_owned().ok().map(Either::Right),
        });
        self.guard.is_some()
    }

    pub async fn granted(&mut self) {
        let Some(queue) = self.queue.clone() else { return };
        self.guard = Some(match self.mode {
            Mode::Shared => Either::Left(queue.read_owned().await),
            Mode::Exclusive => Either::Right(queue.write_owned().await),
        });
    }
}

impl Drop for MemoryLock {
    fn drop(&mut self) {
        self.guard = None;
        self.queue = None;
        if let Entry::Occupied(queue) = self.locks.0.lock().entry(self.key)
            && Arc::strong_count(queue.get()) == 1
        {
            queue.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, poll};

    use super::*;

    impl Locks {
        async fn take(self: &Arc<Self>, key: Key, mode: Mode) -> MemoryLock {
            let mut lock = self.lock(key, mode);
            lock.granted().await;
            lock
        }
    }

    #[tokio::test]
    async fn locks_go_in_order_and_shared_ones_together() {
        let locks = Arc::new(Locks::default());
        let take = |mode| Box::pin(locks.take([0; 32], mode));
        let shared = [take(Mode::Shared).await, take(Mode::Shared).await];
        let mut exclusive = take(Mode::Exclusive);
        let mut late = take(Mode::Shared);
        assert!(poll!(&mut exclusive).is_pending() && poll!(&mut late).is_pending());
        assert!(!locks.lock([0; 32], Mode::Shared).try_grant());
        assert!(locks.take([1; 32], Mode::Exclusive).now_or_never().is_some());

        drop(shared);
        assert!(poll!(&mut late).is_pending());
        drop(exclusive.await);
        late.await;
    }

    #[tokio::test]
    async fn an_idle_key_holds_no_memory_even_if_a_waiter_gave_up() {
        let locks = Arc::new(Locks::default());
        let held = locks.take([0; 32], Mode::Exclusive).await;
        let mut waiter = Box::pin(locks.take([0; 32], Mode::Exclusive));
        assert!(poll!(&mut waiter).is_pending());
        drop(held);
        assert_eq!(locks.0.lock().len(), 1);
        drop(waiter);
        assert!(locks.0.lock().is_empty());
    }
}
