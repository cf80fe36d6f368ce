//! Turns, in this process's memory or in Redis. It knows nothing of gRPC or
//! Authlete: a key is a hash that its user has made.

mod memory;

use std::sync::Arc;

pub type Key = [u8; 32];

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Runs beside other shared turns.
    Shared,
    Exclusive,
}

#[derive(Default)]
pub struct Store(Arc<memory::turns::Turns>);

pub use memory::turns::Turn;

impl Store {
    /// Waits for the key's turn, behind those who asked before.
    pub async fn turn(&self, key: Key, mode: Mode) -> Turn {
        self.0.take(key, mode).await
    }
}
