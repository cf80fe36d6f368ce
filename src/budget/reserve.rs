//! Memory for the replies that must not be dropped, when the budget has no room for them.
//!
//! A reply waits in line, and then takes all that it can need in one step. Otherwise many replies, each
//! half read, could wait for each other. Here a byte counts once, as it does while it arrives and again
//! once it is in a response, so that more replies of unknown length can arrive side by side.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub struct Reserve {
    /// One permit for each byte.
    bytes: Arc<Semaphore>,
    turns: AtomicU64,
}

impl Reserve {
    pub fn new(bytes: usize) -> Self {
        Self { bytes: Semaphore::new(bytes).into(), turns: 0.into() }
    }

    /// `length` must be at most the size of the reserve.
    pub async fn take(&self, length: usize) -> Option<OwnedSemaphorePermit> {
        let part = Arc::clone(&self.bytes).acquire_many_owned(length as u32).await;
        self.turns.fetch_add(1, Relaxed);
        part.ok()
    }

    /// How many replies have had their turn so far.
    pub fn turns(&self) -> u64 {
        self.turns.load(Relaxed)
    }
}
