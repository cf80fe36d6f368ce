//! The ports that the server listens on.

mod connections;
mod expiry;
mod reflection;
mod tls;
