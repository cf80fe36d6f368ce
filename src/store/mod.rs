//! Locks and reservations of idempotency keys, in this process's memory or in Redis.
//!
//! The store knows nothing of gRPC or Authlete. It sees a lock key or an idempotency key only as a
//! hash, and a record only as bytes.

mod memory;
mod redis;

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

pub use self::redis::{Address, Cause, Redis, RedisSettings};
use crate::{task, telemetry::Metrics};

pub type Key = [u8; 32];

/// Names a lock.
#[derive(Clone, Copy, PartialEq)]
pub struct LockKey {
    pub hash: Key,
    /// Whether the store remembers when this lock's holders last wrote, for
    /// `Lock::written_since`. A shared holder always counts as writing, and an exclusive one
    /// once it has called `Lock::confirm`.
    pub records_writes: bool,
}

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Mode {
    /// Can be held at the same time as other shared locks.
    Shared,
    Exclusive,
}

/// The answer of `Lock::written_since`.
#[derive(Clone, Copy, PartialEq)]
pub enum Written {
    No,
    /// The store may have missed a write, as after a change of primary.
    CannotTell,
    Yes,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// The cause is meant for the operator, so the message for callers leaves it out.
    #[error("the store is down or refuses commands")]
    Down(Cause),
    #[error("the store did not answer in time")]
    NoAnswer,
    #[error("the token's lock was lost in the store")]
    LockLost,
    #[error("the store is full of idempotency keys that have not expired")]
    Full,
}

pub enum Store {
    Memory(memory::Memory),
    Redis(Redis),
}

/// A call's entry in a lock's queue. Dropping it stops waiting, or releases the lock if it is held.
pub enum Lock {
    Memory(memory::locks::MemoryLock),
    Redis(redis::locks::RedisLock),
}

/// The exclusive right to run the call that has a given idempotency key. Dropping the reservation
/// ends it with `FinalAction::Keep`.
pub enum Reservation {
    Memory(memory::reservations::MemoryReservation),
    Redis(redis::reservations::RedisReservation),
}

/// The result of trying to reserve an idempotency key.
pub enum Reserved<R = Reservation> {
    Ours(R),
    /// An earlier call has reserved it, and stored this record.
    Taken(Vec<u8>),
}

impl<R> Reserved<R> {
    fn map<S>(self, wrap: impl FnOnce(R) -> S) -> Reserved<S> {
        match self {
            Self::Ours(reservation) => Reserved::Ours(wrap(reservation)),
            Self::Taken(record) => Reserved::Taken(record),
        }
    }
}

/// What happens to a reservation's record when its call ends. A record that is kept or replaced
/// expires after the idempotency window.
pub enum FinalAction {
    Keep,
    Replace(Vec<u8>),
    Forget,
}

impl FinalAction {
    fn record_size(&self) -> usize {
        if let Self::Replace(record) = self { record.len() } else { 0 }
    }
}

/// Tells whether the store fails to keep a reservation's record. The store in memory never does.
#[derive(Clone)]
pub struct StorageLoss(Option<watch::Receiver<bool>>);

impl StorageLoss {
    /// Waits until the store has either kept the record or given up.
    pub async fn happens(self) -> bool {
        let Some(mut is_lost) = self.0 else { return false };
        is_lost.wait_for(|is_lost| *is_lost).await.is_ok()
    }
}

impl Store {
    pub fn in_memory(metrics: &Metrics) -> Self {
        // No other server shares this store, so its identity is random.
        metrics.set_store(Some(&fastrand::u128(..).to_string()));
        Self::Memory(memory::Memory::default())
    }

    /// Takes the lock for the lock key `key`, if that needs no wait of any kind.
    pub fn try_lock(&self, key: LockKey, mode: Mode) -> Option<Lock> {
        let Self::Memory(memory) = self else { return None };
        let mut lock = memory.locks.lock(key, mode);
        lock.try_grant().then_some(Lock::Memory(lock))
    }

    /// Requests the lock for the lock key `key`; `Lock::granted` then waits for it. It fails with
    /// `NoAnswer` if the store is silent for `max_wait`. After a failover, the lock waits at most half
    /// of `max_wait` for the recovery period to end.
    pub async fn lock(
        &self,
        key: LockKey,
        mode: Mode,
        max_wait: Duration,
    ) -> Result<Lock, StoreError> {
        match self {
            Self::Memory(memory) => Ok(Lock::Memory(memory.locks.lock(key, mode))),
            Self::Redis(redis) => {
                let lock = timeout(max_wait, redis.lock(key, mode, max_wait / 2)).await;
                lock.unwrap_or(Err(StoreError::NoAnswer)).map(Lock::Redis)
            }
        }
    }

    /// Reserves the idempotency key `key` and stores `record`, which must differ from every other
    /// reservation's.
    pub async fn reserve(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
        request_id: &str,
    ) -> Result<Reserved, StoreError> {
        Ok(match self {
            Self::Memory(memory) => {
                memory.reservations.reserve(key, record, window)?.map(Reservation::Memory)
            }
            Self::Redis(redis) => {
                redis.reserve(key, record, window, request_id).await?.map(Reservation::Redis)
            }
        })
    }

    /// Waits until the call that reserved `key` with `record` has ended, and returns whether that
    /// call replaced or removed the record.
    pub async fn wait_for_original_call(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<bool, StoreError> {
        match self {
            Self::Memory(memory) => {
                Ok(memory.reservations.wait_for_original_call(key, &record).await)
            }
            Self::Redis(redis) => redis.wait_for_original_call(key, record, window).await,
        }
    }

    /// Keeps `lock` for `delay` longer, in the background.
    pub fn release_after(&self, lock: Lock, delay: Duration) {
        const JOB: &str = "releasing a lock";
        let release = async move {
            sleep(delay).await;
            drop(lock);
        };
        match self {
            Self::Memory(memory) => task::spawn_in(&memory.releases, JOB, release),
            // A lock in Redis has a task of its own, which `flush` waits for.
            Self::Redis(_) => drop(task::spawn(JOB, release)),
        }
    }

    /// At shutdown, waits until every lock is released and every reservation's final action is
    /// stored. A lock in memory ends with the process, so exiting sooner would release it too early.
    pub async fn flush(&self) {
        match self {
            Self::Memory(memory) => {
                memory.releases.close();
                memory.releases.wait().await;
            }
            Self::Redis(redis) => redis.flush().await,
        }
    }

    /// Cancels the work that `flush` is still waiting for, and logs what could not be stored.
    pub async fn abandon(&self) {
        if let Self::Redis(redis) = self {
            redis.abandon().await;
        }
    }
}

impl Lock {
    /// Waits until every earlier call that conflicts with this one has released the lock.
    pub async fn granted(&mut self) -> Result<(), StoreError> {
        match self {
            Self::Memory(lock) => lock.granted().await,
            Self::Redis(lock) => lock.granted().await?,
        }
        Ok(())
    }

    /// Whether an earlier call that conflicts with this one still holds the lock, or waits for it.
    pub fn is_behind_another(&self) -> bool {
        match self {
            Self::Memory(lock) => lock.is_behind_another(),
            Self::Redis(lock) => lock.ahead > 0,
        }
    }

    /// Whether an earlier holder that conflicts with this one may have written after `time`. The lock
    /// must be granted, and record writes.
    pub fn written_since(&self, time: Instant) -> Written {
        let (last_write, blind_until) = match self {
            Self::Memory(lock) => (lock.last_conflicting_write(), None),
            Self::Redis(lock) => (lock.last_conflicting_write, lock.blind_until),
        };
        if last_write >= Some(time) {
            Written::Yes
        } else if blind_until >= Some(time) {
            Written::CannotTell
        } else {
            Written::No
        }
    }

    /// Checks with the store that the lock has been held continuously since it was granted. A holder
    /// calls this before it writes.
    pub async fn confirm(&self) -> Result<(), StoreError> {
        match self {
            Self::Memory(lock) => lock.note_write(),
            Self::Redis(lock) => lock.confirm().await?,
        }
        Ok(())
    }

    /// Whether the store proves that this exclusive lock has been held continuously since it was granted.
    pub async fn has_held(&self) -> bool {
        match self {
            Self::Memory(_) => true,
            Self::Redis(lock) => lock.has_held().await,
        }
    }

    /// Returns a function that checks whether the lock is still held, without contacting the store.
    /// Returns `None` for a lock in memory, which cannot be lost.
    pub fn validity_check(&self) -> Option<impl Fn() -> bool + Send + Sync + use<>> {
        match self {
            Self::Memory(_) => None,
            Self::Redis(lock) => Some(lock.validity_check()),
        }
    }
}

impl Reservation {
    pub fn loss(&self) -> StorageLoss {
        match self {
            Self::Memory(_) => StorageLoss(None),
            Self::Redis(reservation) => StorageLoss(Some(reservation.is_lost.clone())),
        }
    }

    /// Ends the reservation, and waits for the first attempt to store `action`. If that attempt
    /// fails, retries continue in the background.
    pub async fn end(self, action: FinalAction) {
        match self {
            Self::Memory(mut reservation) => reservation.action = action,
            Self::Redis(reservation) => reservation.end(action).await,
        }
    }
}
