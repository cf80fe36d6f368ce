//! Memory for the replies that must not be dropped, when the budget has no room for them.
//!
//! A reply waits in line, and then takes all that it can need in one step. Otherwise many replies, each
//! half read, could wait for each other. A reply counts only its own size here, and not four times that,
//! so that more replies of unknown length can arrive at once.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub struct Reserve {
    /// One permit for each byte.
    bytes: Arc<Semaphore>,
    grants: AtomicU64,
}

impl Reserve {
    pub fn new(bytes: usize) -> Self {
        Self { bytes: Semaphore::new(bytes).into(), grants: 0.into() }
    }

    /// `length` must be at most the size of the reserve.
    pub async fn take(&self, length: usize) -> Option<OwnedSemaphorePermit> {
        let part = Arc::clone(&self.bytes).acquire_many_owned(length as u32).await;
        self.grants.fetch_add(1, Relaxed);
        part.ok()
    }

    /// How many replies have been given room so far.
    pub fn grants(&self) -> u64 {
        self.grants.load(Relaxed)
    }
}
