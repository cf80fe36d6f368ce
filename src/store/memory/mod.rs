//! The store of a replica that shares none.

pub mod turns;

use std::sync::Arc;

#[derive(Default)]
pub struct Memory {
    pub(super) turns: Arc<turns::Turns>,
}
