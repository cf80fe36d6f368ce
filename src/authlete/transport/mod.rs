//! The connections to Authlete. They are kept in a pool of reqwest clients, and each client has
//! either one HTTP/2 connection or any number of HTTP/1.1 ones. `state.rs` says when one is closed.

mod dial;
mod exchange;
mod limit;
mod pool;
mod resolver;
mod send_state;
mod settings;
mod skew;
mod state;
mod upkeep;
mod warm_up;

use std::sync::{Arc, atomic::AtomicUsize};

use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::{
    exchange::{Exchange, Pending},
    pool::Acquired,
    settings::{ClientSettings, Protocol, is_loopback},
    state::ClientState,
};
use self::{
    pool::{MAX_STREAMS, PooledClient},
    skew::ClockSkew,
};

pub struct Transport {
    pub settings: ClientSettings,
    /// The pool, with the oldest client first.
    clients: Mutex<Vec<Arc<PooledClient>>>,
    /// Notified when a client's state changes.
    changed: Arc<Notify>,
    /// The most requests on one HTTP/2 connection.
    streams: AtomicUsize,
    /// How many requests are still open, though their calls have stopped waiting.
    abandoned: Arc<AtomicUsize>,
    pub clock_skew: ClockSkew,
}

impl Transport {
    pub fn new(settings: ClientSettings) -> Arc<Self> {
        Arc::new(Self {
            settings,
            clients: Mutex::default(),
            changed: Arc::default(),
            streams: AtomicUsize::new(MAX_STREAMS),
            abandoned: Arc::default(),
            clock_skew: ClockSkew::default(),
        })
    }
}
