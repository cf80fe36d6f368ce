//! The store of locks and idempotency records.

mod addresses;
mod basics;
mod deployments;
mod discovery;
mod first_edits;
mod health;
mod late_writes;
mod locks;
mod maintenance;
mod moving;
mod outages;
mod proxies;
mod recovery;
mod reservations;
mod stored_data;
mod whole_sets;
