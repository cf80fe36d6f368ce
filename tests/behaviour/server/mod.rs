//! The ports that the server listens on.

mod client_cas;
mod connections;
mod expiry;
mod reflection;
mod tls;
mod vouching;
