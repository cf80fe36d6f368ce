//! The in-memory store, for a server that runs without Redis.

pub mod locks;
pub mod reservations;

use std::sync::Arc;

#[derive(Default)]
pub struct Memory {
    pub(super) reservations: Arc<reservations::Reservations>,
    pub(super) locks: Arc<locks::Locks>,
}
