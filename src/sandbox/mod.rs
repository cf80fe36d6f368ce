//! A stateful stand-in for Authlete's token API. It shares no wire types with the `authlete`
//! module, so that the same mistake on both sides cannot go unnoticed.

mod api;
mod catalog;
mod create;
mod data;
mod faults;
mod list;
mod remove;
mod reply;
mod routes;
mod store;
mod update;

use std::{io, net::SocketAddr};

use axum::serve::ListenerExt;
use tokio::net::TcpListener;

pub use self::{
    catalog::{SECRET, SERVICE_ID},
    data::Data,
};

/// The access token in the built-in data.
pub const ACCESS_TOKEN: &str = "sandbox-token";

/// Starts a new sandbox and returns its address. It runs until the process exits.
pub async fn start(address: SocketAddr, data: Data) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address).await?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|socket| {
        // This fails only on a socket that is already dead.
        let _ = socket.set_nodelay(true);
    });
    tokio::spawn(axum::serve(listener, routes::router(data)).into_future());
    Ok(address)
}

/// Treats an empty string field of a request as absent.
fn given(field: Option<String>) -> Option<String> {
    field.filter(|text| !text.is_empty())
}
