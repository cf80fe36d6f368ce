//! The in-memory store, for a server that runs without Redis.

mod last_writes;
pub mod locks;
pub mod reservations;

use std::sync::Arc;

use tokio_util::task::TaskTracker;

#[derive(Default)]
pub struct Memory {
    pub(super) reservations: Arc<reservations::Reservations>,
    pub(super) locks: Arc<locks::Locks>,
    /// The tasks that release a lock after a delay.
    pub(super) releases: TaskTracker,
}
