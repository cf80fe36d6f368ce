//! Locks and reservations, in this process's memory or in Redis. It knows nothing of
//! gRPC or Authlete: a key is a hash, and a record is bytes.

mod memory;
mod redis;

use std::time::Duration;

use tokio::time::timeout;

pub use self::redis::{Address, Cause, Redis};

pub type Key = [u8; 32];

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Runs beside other shared locks.
    Shared,
    Exclusive,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Holds the cause, which is for the operator.
    #[error("the store is down or refuses commands")]
    Down(Cause),
    #[error("the store did not answer in time")]
    Silent,
    #[error("the token's lock was lost in the store")]
    LockLost,
    #[error("the store is full of idempotency keys that have not expired")]
    Full,
}

pub enum Store {
    Memory(memory::Memory),
    Redis(Redis),
}

/// A call's entry in a lock's queue. Dropping it leaves the queue, or unlocks.
pub enum Lock {
    Memory(memory::locks::Lock),
    Redis(redis::locks::Lock),
}

/// The sole right to run a key's call. Dropped, it ends as `Ending::Keep`.
pub enum Reservation {
    Memory(memory::reservations::Reservation),
    Redis(redis::reservations::Reservation),
}

/// What becomes of a reservation's record. One that stays lasts for the reservation's window.
pub enum Ending {
    Keep,
    Replace(Vec<u8>),
    Forget,
}

impl Store {
    pub fn in_memory() -> Self {
        Self::Memory(memory::Memory::default())
    }

    /// Joins the queue of the key's lock. A store that has not answered within
    /// `patience` counts as down.
    pub async fn lock(&self, key: Key, mode: Mode, patience: Duration) -> Result<Lock, Error> {
        match self {
            Self::Memory(memory) => Ok(Lock::Memory(memory.locks.lock(key, mode))),
            // Boxed, so that calls with no Redis do not carry its state.
            Self::Redis(redis) => match Box::pin(timeout(patience, redis.lock(key, mode))).await {
                Ok(lock) => lock.map(Lock::Redis),
                Err(_) => Err(Error::Silent),
            },
        }
    }

    /// Reserves a free key with `record`, which must be unlike any other
    /// reservation's. If the key is taken, it gives the record that is there.
    pub async fn reserve(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
        request_id: &str,
    ) -> Result<Result<Reservation, Vec<u8>>, Error> {
        Ok(match self {
            Self::Memory(memory) => {
                memory.reservations.reserve(key, record, window)?.map(Reservation::Memory)
            }
            Self::Redis(redis) => {
                redis.reserve(key, record, window, request_id).await?.map(Reservation::Redis)
            }
        })
    }

    /// Waits for the end of the call that reserved `key` with `record`, and says
    /// whether it replaced or removed that record.
    pub async fn has_changed(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<bool, Error> {
        match self {
            Self::Memory(memory) => Ok(memory.reservations.has_changed(key, &record).await),
            Self::Redis(redis) => redis.has_changed(key, record, window).await,
        }
    }

    /// At shutdown, waits until Redis has every ending, and has released every dropped lock.
    pub async fn flush(&self) {
        if let Self::Redis(redis) = self {
            redis.flush().await;
        }
    }

    /// Gives up on what `flush` still waits for, and logs each ending that is lost.
    pub async fn abandon(&self) {
        if let Self::Redis(redis) = self {
            redis.abandon().await;
        }
    }
}

impl Lock {
    /// Waits until the calls that came earlier are out of the way.
    pub async fn granted(&mut self) -> Result<(), Error> {
        match self {
            Self::Memory(lock) => lock.granted().await,
            Self::Redis(lock) => Box::pin(lock.granted()).await?,
        }
        Ok(())
    }

    /// Asks the store to prove that the lock has held without a break.
    pub async fn confirm(&self) -> Result<(), Error> {
        match self {
            Self::Memory(_) => Ok(()),
            Self::Redis(lock) => lock.confirm().await,
        }
    }

    /// A test of whether the lock still holds, which does not ask the store. It
    /// is `None` for a lock that cannot be lost.
    pub fn held_test(&self) -> Option<impl Fn() -> bool + Send + Sync + use<>> {
        match self {
            Self::Memory(_) => None,
            Self::Redis(lock) => Some(lock.held_test()),
        }
    }
}

impl Reservation {
    /// Returns once the ending is stored, or has failed once and is being tried again.
    pub async fn end(self, ending: Ending) {
        match self {
            Self::Memory(mut reservation) => reservation.ending = ending,
            Self::Redis(reservation) => reservation.end(ending).await,
        }
    }
}
