//! Turns and claims, in this process's memory or in Redis. It knows nothing of
//! gRPC or Authlete: a key is a hash, and a record is bytes.

mod memory;
mod redis;

use std::time::Duration;

use tokio_util::sync::CancellationToken;

pub use self::redis::{Address, Redis};

pub type Key = [u8; 32];

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Runs beside other shared turns.
    Shared,
    Exclusive,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Holds the cause, which is for the operator.
    #[error("the store is down or refuses commands")]
    Down(String),
    #[error("the token's turn was lost in the store")]
    TurnLost,
    #[error("the store is full of idempotency keys that have not expired")]
    Full,
}

pub enum Store {
    Memory(memory::Memory),
    Redis(Redis),
}

/// The right to work on a key, until this is dropped.
pub enum Turn {
    Memory { _place: memory::turns::Turn },
    Redis(Box<redis::turns::Turn>),
}

/// The sole right to run a key's call. Dropped, it ends as `Ending::Keep`.
pub enum Claim {
    Memory(memory::claims::Claim),
    Redis(redis::claims::Claim),
}

/// What stands under a key that was claimed before.
pub struct Found {
    pub record: Vec<u8>,
    pub is_running: bool,
}

/// What becomes of a claim's record. One that stays lasts for the claim's window.
pub enum Ending {
    Keep,
    Replace(Vec<u8>),
    Forget,
}

impl Store {
    pub fn in_memory() -> Self {
        Self::Memory(memory::Memory::default())
    }

    /// Waits for the key's turn, behind those who asked before.
    pub async fn turn(&self, key: Key, mode: Mode) -> Result<Turn, Error> {
        Ok(match self {
            Self::Memory(memory) => Turn::Memory { _place: memory.turns.take(key, mode).await },
            Self::Redis(redis) => Turn::Redis(Box::pin(redis.turn(key, mode)).await?.into()),
        })
    }

    /// Claims a free key with `record`, which must be unlike any other claim's.
    pub async fn claim(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<Result<Claim, Found>, Error> {
        Ok(match self {
            Self::Memory(memory) => memory.claims.claim(key, record, window)?.map(Claim::Memory),
            Self::Redis(redis) => redis.claim(key, record, window).await?.map(Claim::Redis),
        })
    }

    /// Returns once no call runs under `key`.
    pub async fn ended(&self, key: Key) -> Result<(), Error> {
        match self {
            Self::Memory(memory) => memory.claims.ended(key).await,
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

impl Turn {
    /// Proves that the turn has been held without a break. The token is
    /// cancelled if it is lost later.
    pub async fn confirm(&self) -> Result<Option<CancellationToken>, Error> {
        match self {
            Self::Memory { .. } => Ok(None),
            Self::Redis(turn) => turn.confirm().await.map(Some),
        }
    }
}

impl Claim {
    /// Returns once the ending is stored, or has failed once and is being tried again.
    pub async fn end(self, ending: Ending) {
        match self {
            Self::Memory(mut claim) => claim.ending = ending,
            Self::Redis(claim) => claim.end(ending).await,
        }
    }
}
