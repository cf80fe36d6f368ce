//! The store of a replica that shares none.

pub mod turns;
