//! Turns, in this process's memory or in Redis. It knows nothing of gRPC or
//! Authlete: a key is a hash that its user has made.

mod memory;
mod redis;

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
