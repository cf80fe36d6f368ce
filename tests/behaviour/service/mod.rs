//! The methods of `TokenService`.

mod create;
mod delete;
mod get;
mod hints;
mod idempotency;
mod list;
mod owners;
mod revoke;
mod update;
