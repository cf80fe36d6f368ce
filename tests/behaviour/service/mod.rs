//! The methods of `TokenService`.

mod create;
mod delete;
mod get;
mod hints;
mod idempotency;
mod list;
mod revoke;
mod update;
