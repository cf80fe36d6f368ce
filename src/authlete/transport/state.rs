//! What is known about one pooled client, and the rule for closing it.
//!
//! A client whose connection looks bad is *retired*: it gets no new requests, and
//! it is closed only once no call waits for a reply on it. Closing it sooner, or
//! resetting many of its streams, could lose another caller's rotation.

use std::{sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::authlete::error::AuthleteError;

/// An HTTP/2 connection with no reply for this long may be dead. hyper's pings
/// cannot be used to find out, since a missed one closes the connection.
const LONGEST_SILENCE: Duration = Duration::from_secs(9);

/// A server soon closes a new connection on which nothing is said, and a rotation
/// that is written to a closing connection has an unknown outcome.
const LONGEST_UNUSED: Duration = Duration::from_secs(1);

/// After a large reply, hyper keeps a buffer of up to 400 KiB for an HTTP/1.1 connection, and reqwest
/// has no setting for that. So only this many connections are kept idle, or reused after such a reply.
pub const MAX_KEPT_CONNECTIONS: usize = 256;
const LARGE_REPLY_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub enum Phase {
    Dialing,
    Failed(AuthleteError),
    /// A pool of connections, with one request on each.
    Http1,
    /// A single connection.
    Http2,
}

/// What the pool, the dialer and the requests share about one pooled client.
pub struct ClientState {
    status: Mutex<ClientStatus>,
    /// Wakes the calls that are waiting for a client.
    pool_changed: Arc<Notify>,
    /// Cancelled once the client is retired and no call waits for a reply on it.
    pub may_close: CancellationToken,
    pub created: Instant,
}

/// The part of `ClientState` that changes, and so is behind its mutex.
pub struct ClientStatus {
    pub phase: Phase,
    pub is_retired: bool,
    /// Whether the connection has been opened, but has had no request yet.
    pub is_unused: bool,
    /// When the warm-up request that is now out was sent.
    pub warming_since: Option<Instant>,
    /// When the connection was opened, or last gave a reply.
    pub last_heard: Instant,
    /// The requests that a call is waiting for.
    pub awaited: usize,
    /// The requests that are still open, though their calls have stopped waiting.
    pub abandoned: usize,
}

impl ClientState {
    pub fn new(phase: Phase, pool_changed: Arc<Notify>) -> Self {
        let created = Instant::now();
        let status = ClientStatus {
            phase,
            is_retired: false,
            is_unused: false,
            warming_since: None,
            last_heard: created,
            awaited: 0,
            abandoned: 0,
        };
        Self { status: status.into(), pool_changed, may_close: CancellationToken::new(), created }
    }

    pub fn status(&self) -> MutexGuard<'_, ClientStatus> {
        self.status.lock()
    }

    /// Changes the status, and closes the client if that has become due.
    pub fn update(&self, change: impl FnOnce(&mut ClientStatus)) {
        let mut status = self.status();
        change(&mut status);
        let is_done = status.is_retired && status.awaited == 0;
        drop(status);
        if is_done {
            self.may_close.cancel();
        }
    }

    /// Like `update`, but also notifies `pool_changed`.
    pub fn update_and_notify(&self, change: impl FnOnce(&mut ClientStatus)) {
        self.update(change);
        self.notify_pool();
    }

    pub fn notify_pool(&self) {
        self.pool_changed.notify_waiters();
    }

    pub fn retire(&self) {
        self.update_and_notify(|status| status.is_retired = true);
    }

    /// Retires the client if more than `MAX_KEPT_CONNECTIONS` of its connections could get large buffers.
    pub fn note_reply(&self, bytes: usize) {
        if bytes > LARGE_REPLY_BYTES && self.status().awaited > MAX_KEPT_CONNECTIONS {
            self.retire();
        }
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.status().phase, Phase::Http2)
    }
}

impl ClientStatus {
    pub fn looks_dead(&self, now: Instant) -> bool {
        let silence = now.saturating_duration_since(self.last_heard);
        (self.is_unused && silence > LONGEST_UNUSED)
            || (matches!(self.phase, Phase::Http2) && silence > LONGEST_SILENCE)
    }

    /// Whether another request fits, where HTTP/2 allows `streams` at once.
    pub fn has_room(&self, streams: usize) -> bool {
        matches!(self.phase, Phase::Http1) || self.awaited + self.abandoned < streams
    }

    /// Whether a request may be sent now. A firewall can answer a warm-up request
    /// by cutting the connection, so one that cannot be repeated waits for that answer.
    pub fn is_ready(&self, is_repeatable: bool) -> bool {
        !self.is_retired
            && match self.phase {
                Phase::Dialing | Phase::Failed(_) => false,
                Phase::Http1 => true,
                Phase::Http2 => is_repeatable || self.warming_since.is_none(),
            }
    }
}
