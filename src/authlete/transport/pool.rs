//! Chooses the client for a request. reqwest keeps one HTTP/2 connection for each
//! client, whose stream limit would queue calls, so more clients open as they fill.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, timeout_at};
use tower::layer::layer_fn;

use super::{
    Transport,
    dial::Dialer,
    settings::Protocol,
    state::{ClientState, ClientStatus, Phase},
};
use crate::{
    authlete::error::{AuthleteError, Kind},
    task,
};

/// The most requests on one HTTP/2 connection, unless the server allows fewer.
/// It is the lowest limit that RFC 9113 recommends.
pub const MAX_STREAMS: usize = 100;

/// A call stops relying on a dial or a warm-up request that has taken this long,
/// and tries another connection as well.
const SLOW_DIAL: Duration = Duration::from_millis(500);

/// With this many abandoned requests open, no more requests are sent. That happens only if Authlete
/// hangs, and awaited requests keep dozens of connections open.
const MAX_ABANDONED: usize = 4096;

pub struct PooledClient {
    pub http: reqwest::Client,
    pub state: Arc<ClientState>,
}

/// Counts one request among its client's awaited ones, until it is dropped.
pub struct Permit {
    pub client: Arc<PooledClient>,
    /// The most requests on the connection. Dropping a permit of a full one wakes the waiting calls.
    streams: usize,
}

/// The result of asking the pool for a client.
pub struct Acquired {
    pub permit: Result<Permit, AuthleteError>,
    pub connections_opened: u32,
}

impl Transport {
    /// Waits for a client that can take a request. With `may_hedge`, a second connection is opened
    /// if the first is slow.
    pub async fn acquire(&self, is_repeatable: bool, may_hedge: bool) -> Acquired {
        let permit = if self.abandoned.load(Relaxed) >= MAX_ABANDONED {
            Err(AuthleteError::new(Kind::Unreachable, "too many requests are still unanswered"))
        } else if let Some(permit) = self.find_ready(is_repeatable) {
            Ok(permit)
        } else {
            // Boxed, since few calls have to wait.
            return Box::pin(self.wait_for_client(is_repeatable, may_hedge)).await;
        };
        Acquired { permit, connections_opened: 0 }
    }

    fn find_ready(&self, is_repeatable: bool) -> Option<Permit> {
        self.find(&mut self.clients.lock(), |status, _| status.is_ready(is_repeatable))
    }

    /// Waits for a client that is connecting, or opens one. It takes any other that is ready sooner.
    async fn wait_for_client(&self, is_repeatable: bool, may_hedge: bool) -> Acquired {
        let mut hedge_at = may_hedge.then(|| Instant::now() + SLOW_DIAL);
        let mut acquired = self.join_or_open(0);
        while let Ok(permit) = &acquired.permit {
            let changed = self.changed.notified();
            let (phase, is_ready, is_retired) = {
                let status = permit.state().status();
                (status.phase.clone(), status.is_ready(is_repeatable), status.is_retired)
            };
            if is_ready {
                break;
            } else if let Some(other) = self.find_ready(is_repeatable) {
                return Acquired { permit: Ok(other), ..acquired };
            } else if let Phase::Failed(error) = phase {
                return Acquired { permit: Err(error), ..acquired };
            } else if is_retired || hedge_at.take_if(|time| *time <= Instant::now()).is_some() {
                acquired = self.join_or_open(acquired.connections_opened);
            } else if let Some(time) = hedge_at {
                let _ = timeout_at(time, changed).await;
            } else {
                changed.await;
            }
        }
        acquired
    }

    /// Takes a permit of a client that should soon be ready, and opens one if there is none.
    fn join_or_open(&self, opened_so_far: u32) -> Acquired {
        let mut clients = self.clients.lock();
        let is_promising = |status: &ClientStatus, created: Instant| match status.phase {
            Phase::Dialing => created.elapsed() < SLOW_DIAL,
            _ => status.warming_since.is_none_or(|since| since.elapsed() < SLOW_DIAL),
        };
        if let Some(permit) = self.find(&mut clients, is_promising) {
            return Acquired { permit: Ok(permit), connections_opened: opened_so_far };
        }
        let permit = self.new_client().map(|client| Permit::new(clients.push_mut(client)));
        Acquired {
            permit: permit.map_err(AuthleteError::from),
            connections_opened: opened_so_far + 1,
        }
    }

    /// A permit of the oldest client that has room and `suits`. On the way, this
    /// retires the clients that look dead, and forgets those that are retired.
    fn find(
        &self,
        clients: &mut Vec<Arc<PooledClient>>,
        suits: impl Fn(&ClientStatus, Instant) -> bool,
    ) -> Option<Permit> {
        let now = Instant::now();
        let streams = self.streams.load(Relaxed);
        let mut permit = None;
        clients.retain(|client| {
            let mut status = client.state.status();
            if status.is_retired || status.looks_dead(now) {
                drop(status);
                client.state.retire();
                return false;
            }
            if permit.is_none() && status.has_room(streams) && suits(&status, client.state.created)
            {
                status.awaited += 1;
                permit = Some(Permit { client: Arc::clone(client), streams });
            }
            true
        });
        permit
    }

    /// The clients that are not retired, the oldest first.
    pub(super) fn live_clients(&self) -> Vec<Arc<PooledClient>> {
        let mut clients = self.clients.lock();
        self.find(&mut clients, |_, _| false);
        clients.clone()
    }

    /// Adds a client, and waits until it has connected.
    pub(super) async fn open(&self) -> Result<(), AuthleteError> {
        let client = self.new_client()?;
        self.clients.lock().push(Arc::clone(&client));
        loop {
            let changed = self.changed.notified();
            let phase = client.state.status().phase.clone();
            match phase {
                Phase::Dialing => changed.await,
                Phase::Failed(error) => return Err(error),
                Phase::Http1 | Phase::Http2 => return Ok(()),
            }
        }
    }

    fn new_client(&self) -> reqwest::Result<Arc<PooledClient>> {
        let builder = self.settings.client();
        let changed = Arc::clone(&self.changed);
        // HTTP/1.1 needs no `Dialer`: each request dials for itself, and the layer costs time.
        if self.settings.protocol == Protocol::Http1 {
            let state = Arc::new(ClientState::new(Phase::Http1, changed));
            return Ok(Arc::new(PooledClient { http: builder.build()?, state }));
        }
        let state = Arc::new(ClientState::new(Phase::Dialing, changed));
        let in_dialer = Arc::clone(&state);
        let in_task = Arc::clone(&state);
        let layer = layer_fn(move |connector| Dialer::new(connector, Arc::clone(&in_dialer)));
        let http = builder.connector_layer(layer).build()?;
        // The dialer keeps the connection and fails this request, which is never sent.
        let dial = http.get(self.settings.base.clone()).send();
        task::spawn("connecting to Authlete", async move {
            let Err(error) = dial.await else { return };
            in_task.update_and_notify(|status| {
                if let Phase::Dialing = status.phase {
                    status.phase = Phase::Failed(error.into());
                    status.is_retired = true;
                }
            });
        });
        Ok(Arc::new(PooledClient { http, state }))
    }
}

impl Permit {
    pub fn new(client: &Arc<PooledClient>) -> Self {
        client.state.status().awaited += 1;
        Self { client: Arc::clone(client), streams: MAX_STREAMS }
    }

    pub fn state(&self) -> &Arc<ClientState> {
        &self.client.state
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut was_full = false;
        self.client.state.update(|status| {
            was_full = !status.has_room(self.streams);
            status.awaited -= 1;
        });
        if was_full {
            self.client.state.notify_pool();
        }
    }
}
