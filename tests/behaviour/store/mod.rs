//! The store of locks and idempotency records.

mod basics;
mod deployments;
mod locks;
mod maintenance;
mod outages;
mod upgrades;
