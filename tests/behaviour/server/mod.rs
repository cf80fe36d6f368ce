//! The ports that the server listens on.

mod connections;
mod reflection;
mod tls;
