//! The store of a replica that shares none.

pub mod claims;
pub mod turns;

use std::sync::Arc;

#[derive(Default)]
pub struct Memory {
    pub(super) claims: Arc<claims::Claims>,
    pub(super) turns: Arc<turns::Turns>,
}
