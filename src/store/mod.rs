//! Locks and reservations, in this process's memory or in Redis. It knows nothing of
//! gRPC or Authlete: a key is a hash, and a record is bytes.

mod memory;
mod redis;

use std::time::Duration;

use tokio_util::sync::CancellationToken;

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
    #[error("the token's lock was lost in the store")]
    LockLost,
    #[error("the store is full of idempotency keys that have not expired")]
    Full,
}

pub enum Store {
    Memory(memory::Memory),
    Redis(Redis),
}

/// The right to work on a key, until this is dropped.
pub enum Lock {
    Memory { _place: memory::locks::Lock },
    Redis(Box<redis::locks::Lock>),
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

    /// Waits for the key's lock, behind those who asked before.
    pub async fn lock(&self, key: Key, mode: Mode) -> Result<Lock, Error> {
        Ok(match self {
            Self::Memory(memory) => Lock::Memory { _place: memory.locks.take(key, mode).await },
            Self::Redis(redis) => Lock::Redis(Box::pin(redis.lock(key, mode)).await?.into()),
        })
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
    /// Proves that the lock has been held without a break. The token is
    /// cancelled if it is lost later.
    pub async fn confirm(&self) -> Result<Option<CancellationToken>, Error> {
        match self {
            Self::Memory { .. } => Ok(None),
            Self::Redis(lock) => lock.confirm().await.map(Some),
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
