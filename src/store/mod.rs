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

/// What stands under a key that was reserved before.
pub struct Found {
    pub record: Vec<u8>,
    pub is_running: bool,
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

    /// Reserves a free key with `record`, which must be unlike any other reservation's.
    pub async fn reserve(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<Result<Reservation, Found>, Error> {
        Ok(match self {
            Self::Memory(memory) => {
                memory.reservations.reserve(key, record, window)?.map(Reservation::Memory)
            }
            Self::Redis(redis) => redis.reserve(key, record, window).await?.map(Reservation::Redis),
        })
    }

    /// Returns once no call runs under `key`.
    pub async fn ended(&self, key: Key) -> Result<(), Error> {
        match self {
            Self::Memory(memory) => memory.reservations.ended(key).await,
            Self::Redis(redis) => redis.ended(key).await?,
        }
        Ok(())
    }

    /// Returns once what has been given up is given up in the store too.
    pub async fn settled(&self) {
        if let Self::Redis(redis) = self {
            redis.settled().await;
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
    pub fn is_held(&self) -> Option<impl Fn() -> bool + Send + Sync + use<>> {
        match self {
            Self::Memory(_) => None,
            Self::Redis(lock) => Some(lock.is_held()),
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
