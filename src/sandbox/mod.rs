//! A stateful stand-in for Authlete's token API. It shares no wire types with
//! `authlete`, so that a mistake in one does not hide in the other.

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

/// The token in the built-in data.
pub const ACCESS_TOKEN: &str = "sandbox-token";

/// Serves a fresh sandbox until the process ends, and returns its address.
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

/// A request's text field. An empty one counts as absent.
fn given(field: Option<String>) -> Option<String> {
    field.filter(|text| !text.is_empty())
}
