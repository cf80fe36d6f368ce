//! A stateful stand-in for Authlete's token API. It shares no wire types with the `authlete`
//! module, so that the same mistake on both sides cannot go unnoticed.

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

use std::{io, net::SocketAddr, sync::Arc};

use axum::serve::ListenerExt;
use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use tokio::net::TcpListener;

use self::{catalog::Catalog, store::TokenStore};
pub use self::{
    catalog::{SECRET, SERVICE_ID},
    data::Data,
};
use crate::task;

/// The access token in the built-in data.
pub const ACCESS_TOKEN: &str = "sandbox-token";

/// The state that the handlers of one API version use.
#[derive(Clone)]
struct Api {
    v3: bool,
    /// The value that a request's `Authorization` header must have.
    authorization: Arc<str>,
    catalog: Arc<Catalog>,
    /// Set for a request that asks for the fault `sandbox-not-applied`.
    keeps_old_items: bool,
    store: Arc<Mutex<TokenStore>>,
}

impl Api {
    /// Returns the v2 and v3 APIs, which share one token store.
    fn both_versions(data: Data) -> (Self, Self) {
        let basic = BASE64_STANDARD.encode(format!("{SERVICE_ID}:{SECRET}"));
        let v2 = Self {
            v3: false,
            keeps_old_items: false,
            authorization: format!("Basic {basic}").into(),
            catalog: Arc::new(data.catalog),
            store: Arc::new(Mutex::new(data.store)),
        };
        let v3 = Self { v3: true, authorization: format!("Bearer {SECRET}").into(), ..v2.clone() };
        (v2, v3)
    }
}

/// Starts a new sandbox and returns its address. It runs until the process exits.
pub async fn start(address: SocketAddr, data: Data) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address).await?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|socket| {
        // This fails only on a socket that is already dead.
        let _ = socket.set_nodelay(true);
    });
    task::spawn("serving the sandbox", axum::serve(listener, routes::router(data)).into_future());
    Ok(address)
}

/// Treats an empty string field of a request as absent.
fn given(field: Option<String>) -> Option<String> {
    field.filter(|text| !text.is_empty())
}
