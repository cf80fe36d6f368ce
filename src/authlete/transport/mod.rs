//! The connections to Authlete. They are kept in a pool of reqwest clients, and each client has
//! either one HTTP/2 connection or any number of HTTP/1.1 ones. `state.rs` says when one is closed.

mod dial;
mod exchange;
mod limit;
mod pool;
mod resolver;
mod send_state;
mod settings;
mod state;
mod upkeep;
mod warm_up;

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use self::pool::{Permit, Pool};
pub use self::{
    exchange::{Exchange, Pending},
    pool::Acquired,
    settings::{ClientSettings, Protocol, is_loopback},
    state::ClientState,
};
use super::{Error, Kind};

/// With this many abandoned requests open, no more requests are sent. That happens only if Authlete
/// hangs, and awaited requests keep dozens of connections open.
const MAX_ABANDONED: usize = 4096;

pub struct Transport {
    pool: Pool,
    /// How many requests are still open, though their calls have stopped waiting.
    abandoned: Arc<AtomicUsize>,
}

impl Transport {
    pub fn new(settings: ClientSettings) -> Arc<Self> {
        Arc::new(Self { pool: Pool::new(settings), abandoned: Arc::default() })
    }

    /// Waits for a client that can take a request. With `may_hedge`, a second connection is opened
    /// if the first is slow.
    pub async fn acquire(&self, is_repeatable: bool, may_hedge: bool) -> Acquired {
        let permit = if self.abandoned.load(Relaxed) >= MAX_ABANDONED {
            Err(Error::new(Kind::Unreachable, "too many requests are still unanswered"))
        } else if let Some(permit) = self.pool.find_ready(is_repeatable) {
            Ok(permit)
        } else {
            // Boxed, since few calls have to wait.
            return Box::pin(self.pool.wait_for_client(is_repeatable, may_hedge)).await;
        };
        Acquired { permit, connections_opened: 0 }
    }

    /// Waits for a name look-up that has outlasted the connect timeout, if there is one. Returns
    /// whether it found addresses, which makes the connection worth another try.
    pub async fn finish_slow_look_up(&self) -> bool {
        self.pool.settings.resolver.finish_slow_look_up().await
    }
}
