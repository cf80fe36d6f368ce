//! Locks within one process.

use std::{
    collections::hash_map::Entry,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::{
    sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock},
    time::Instant,
};
use tokio_util::either::Either;

use super::last_writes::LastWrites;
use crate::store::{Key, LockKey, Mode};

#[derive(Default)]
pub struct Locks(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    /// An entry exists only while its lock has a holder or a waiter. tokio's `RwLock` is fair, so
    /// waiters get the lock in the order they arrived.
    queues: FxHashMap<Key, Arc<RwLock<()>>>,
    shared_writes: LastWrites,
    exclusive_writes: LastWrites,
}

/// A call's entry in a lock's queue, which is removed when this is dropped.
pub struct MemoryLock {
    locks: Arc<Locks>,
    key: LockKey,
    mode: Mode,
    may_be_writing: AtomicBool,
    queue: Option<Arc<RwLock<()>>>,
    guard: Option<Either<OwnedRwLockReadGuard<()>, OwnedRwLockWriteGuard<()>>>,
}

impl Locks {
    pub fn lock(self: &Arc<Self>, key: LockKey, mode: Mode) -> MemoryLock {
        let queue = Some(Arc::clone(self.0.lock().queues.entry(key.hash).or_default()));
        let may_be_writing = AtomicBool::new(mode == Mode::Shared);
        MemoryLock { locks: Arc::clone(self), key, mode, may_be_writing, queue, guard: None }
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

    /// Only a lock that `try_grant` has refused goes on to wait.
    pub fn is_behind_another(&self) -> bool {
        self.guard.is_none()
    }

    pub fn note_write(&self) {
        self.may_be_writing.store(true, Relaxed);
    }

    pub fn last_conflicting_write(&self) -> Option<Instant> {
        let tables = self.locks.0.lock();
        let exclusive = tables.exclusive_writes.latest(self.key.hash);
        match self.mode {
            Mode::Shared => exclusive,
            Mode::Exclusive => exclusive.max(tables.shared_writes.latest(self.key.hash)),
        }
    }
}

impl Drop for MemoryLock {
    fn drop(&mut self) {
        let mut tables = self.locks.0.lock();
        // The write is recorded before the lock is released, so that the next holder sees it.
        if self.key.records_writes && self.guard.is_some() && *self.may_be_writing.get_mut() {
            match self.mode {
                Mode::Shared => tables.shared_writes.record(self.key.hash),
                Mode::Exclusive => tables.exclusive_writes.record(self.key.hash),
            }
        }
        self.guard = None;
        self.queue = None;
        if let Entry::Occupied(queue) = tables.queues.entry(self.key.hash)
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

    fn key(byte: u8) -> LockKey {
        LockKey { hash: [byte; 32], records_writes: true }
    }

    impl Locks {
        async fn take(self: &Arc<Self>, key: LockKey, mode: Mode) -> MemoryLock {
            let mut lock = self.lock(key, mode);
            lock.granted().await;
            lock
        }
    }

    #[tokio::test]
    async fn locks_go_in_order_and_shared_ones_together() {
        let locks = Arc::new(Locks::default());
        let take = |mode| Box::pin(locks.take(key(0), mode));
        let shared = [take(Mode::Shared).await, take(Mode::Shared).await];
        let mut exclusive = take(Mode::Exclusive);
        let mut late = take(Mode::Shared);
        assert!(poll!(&mut exclusive).is_pending() && poll!(&mut late).is_pending());
        assert!(!locks.lock(key(0), Mode::Shared).try_grant());
        assert!(locks.take(key(1), Mode::Exclusive).now_or_never().is_some());

        drop(shared);
        assert!(poll!(&mut late).is_pending());
        drop(exclusive.await);
        late.await;
    }

    #[tokio::test]
    async fn an_idle_key_holds_no_memory_even_if_a_waiter_gave_up() {
        let locks = Arc::new(Locks::default());
        let held = locks.take(key(0), Mode::Exclusive).await;
        let mut waiter = Box::pin(locks.take(key(0), Mode::Exclusive));
        assert!(poll!(&mut waiter).is_pending());
        drop(held);
        assert_eq!(locks.0.lock().queues.len(), 1);
        drop(waiter);
        assert!(locks.0.lock().queues.is_empty());
    }

    #[tokio::test]
    async fn a_holder_learns_of_the_writes_that_conflict_with_it() {
        use Mode::*;
        // The columns are the first holder, whether it says that it writes, and the second holder.
        for (first, writes, second, is_seen) in [
            (Exclusive, true, Shared, true),
            (Exclusive, true, Exclusive, true),
            (Exclusive, false, Shared, false),
            (Exclusive, false, Exclusive, false),
            (Shared, false, Exclusive, true),
            (Shared, false, Shared, false),
        ] {
            let locks = Arc::new(Locks::default());
            let lock = locks.take(key(0), first).await;
            if writes {
                lock.note_write();
            }
            drop(lock);
            assert_eq!(
                locks.take(key(0), second).await.last_conflicting_write().is_some(),
                is_seen
            );
            assert!(locks.take(key(1), second).await.last_conflicting_write().is_none());
        }
    }
}
