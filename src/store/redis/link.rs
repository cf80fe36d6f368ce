//! The connections to Redis, which background tasks maintain. While a shard is down, commands for
//! it fail at once instead of each waiting for a timeout.
//!
//! Each shard of a cluster has its own cluster client. A client pauses all its commands while it
//! looks for a failed node, so with a shared client one shard's failure would stall the others.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use redis::{FromRedisValue, RedisError, cluster_routing::Slot};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Address, Cause,
    address::Node,
    connection::{Connection, ScriptCall, Session},
    discovery::{Discovery, Topology},
    shards::{Shards, State, random_key, slot_of},
};
use crate::{
    reload::Watched,
    store::{Error, Key},
    telemetry::{Metrics, Throttle},
};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(1);

/// After a restart or a failover, Redis may have lost locks and reservations. For this long after a
/// reconnection, no exclusive lock or reservation is granted, so that replicas can restore theirs.
const RECOVERY: Duration = Duration::from_secs(2);

pub struct Link {
    /// The prefix of every Redis key. It includes the version of the key layout and the scripts.
    prefix: String,
    shards: watch::Sender<Shards>,
    /// Set when a connection fails, and cleared when `follow_topology` handles the failure.
    has_failed: AtomicBool,
    warnings: Throttle,
    metrics: Arc<Metrics>,
}

impl Link {
    /// Connects in the background. Links with the same `namespace` use the same Redis keys.
    pub fn open(
        address: Arc<Watched<Address>>,
        namespace: &str,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let link = Arc::new(Self {
            prefix: format!("authlete-grpc:v1:{namespace}"),
            shards: watch::Sender::default(),
            has_failed: AtomicBool::new(false),
            warnings: Throttle::default(),
            metrics,
        });
        tokio::spawn(Arc::clone(&link).follow_topology(address));
        link
    }

    /// Returns one Redis key for each of the `parts` of `key`. The braces form a hash tag, which
    /// puts them all in the same hash slot.
    pub fn key_names<const N: usize>(&self, kind: &str, key: Key, parts: [&str; N]) -> [String; N] {
        let hash = hex::encode(key);
        parts.map(|part| format!("{}:{kind}:{{{hash}}}:{part}", self.prefix))
    }

    /// Returns the connection that serves `slot`. It waits while the first attempt to connect is
    /// under way, but fails at once if the shard is down.
    pub async fn session(&self, slot: Slot) -> Result<Arc<Session>, Error> {
        let mut shards = self.shards.subscribe();
        let shards = shards.wait_for(|all| !matches!(all.state(slot), State::Starting)).await;
        match shards.as_ref().map(|all| all.state(slot)) {
            Ok(State::Up(session)) => Ok(Arc::clone(session)),
            Ok(State::Down(cause)) => Err(self.failed(cause.clone())),
            _ => Err(self.failed(Cause::new("the server is stopping"))),
        }
    }

    /// The connection that serves `slot` now, if it works.
    pub fn current(&self, slot: Slot) -> Option<Arc<Session>> {
        self.shards.borrow().state(slot).session().cloned()
    }

    /// Waits at most `limit` for the connection that serves `slot` to differ from `seen`, and
    /// returns whether it did.
    pub async fn changed(&self, slot: Slot, seen: Option<&Arc<Session>>, limit: Duration) -> bool {
        let mut shards = self.shards.subscribe();
        let differs =
            |all: &Shards| all.state(slot).session().map(Arc::as_ptr) != seen.map(Arc::as_ptr);
        timeout(limit, shards.wait_for(differs)).await.is_ok()
    }

    pub async fn run<T: FromRedisValue>(&self, script: &ScriptCall) -> Result<T, Error> {
        let session = self.session(script.slot).await?;
        session.run(script).await.map_err(|error| self.report(&error, &session))
    }

    /// Retries `script` until it succeeds, with exponential backoff that a new connection
    /// cuts short. Returns the connection on which it succeeded. `first_try` is closed when
    /// the first attempt ends.
    pub async fn run_until_done(
        &self,
        script: impl Fn() -> ScriptCall,
        slot: Slot,
        mut first_try: Option<oneshot::Sender<()>>,
    ) -> Arc<Session> {
        let mut pause = RECONNECT_INTERVAL;
        loop {
            let seen = self.current(slot);
            if let Some(session) = &seen {
                match session.run::<()>(&script()).await {
                    Ok(()) => return Arc::clone(session),
                    Err(error) => drop(self.report(&error, session)),
                }
            }
            drop(first_try.take());
            self.changed(slot, seen.as_ref(), pause).await;
            pause = LONGEST_RETRY_PAUSE.min(pause * 2);
        }
    }

    /// Logs and counts a command's failure.
    pub fn report(&self, error: &RedisError, session: &Session) -> Error {
        let cause = Cause::of(error, &session.address);
        if self.warnings.is_due() {
            tracing::warn!(cause = cause.text, "a command to the store failed");
        }
        self.failed(cause)
    }

    pub fn failed(&self, cause: Cause) -> Error {
        self.metrics.store_errors.inc();
        Error::Down(cause)
    }

    /// Returns a random `Key` for each shard. If no shard is known, it still returns one, so that
    /// using it fails with the cause.
    pub async fn key_on_each_shard(&self) -> Vec<Key> {
        let mut shards = self.shards.subscribe();
        let _ = shards.wait_for(|all| !matches!(all.unserved, State::Starting)).await;
        let shards = shards.borrow();
        let keys: Vec<_> = shards.states.keys().filter_map(|node| shards.key_on(node)).collect();
        if keys.is_empty() { vec![random_key()] } else { keys }
    }

    /// Polls the topology for ever, and keeps one `stay_connected` task running for each primary.
    async fn follow_topology(self: Arc<Self>, address: Arc<Watched<Address>>) {
        let mut discovery = Discovery::new(address.get());
        let mut tasks: HashMap<Node, AbortOnDropHandle<()>> = HashMap::new();
        let mut recovery = Duration::ZERO;
        let mut changes = self.shards.subscribe();
        loop {
            if self.has_failed.swap(false, SeqCst) {
                discovery.reset_source();
                // A new URL applies from the next reconnection.
                if !Arc::ptr_eq(&discovery.address, &address.get()) {
                    discovery = Discovery::new(address.get());
                    tasks.clear();
                    let unserved = State::Down(Cause::new("the URL has changed"));
                    self.update(|all| *all = Shards::with_no_primary(unserved));
                }
            }
            match discovery.topology().await {
                Ok(topology) if self.shards.borrow().topology.as_ref() == Some(&topology) => {}
                Ok(topology) => {
                    let is_cluster = matches!(topology, Topology::Cluster(_));
                    if self.shards.borrow().is_cluster() != is_cluster {
                        tasks.clear();
                    }
                    self.update(|all| all.adopt(topology));
                    let primaries: Vec<_> = self.shards.borrow().states.keys().cloned().collect();
                    tasks.retain(|node, _| primaries.contains(node));
                    for node in primaries {
                        tasks.entry(node.clone()).or_insert_with(|| {
                            let address = Arc::clone(&discovery.address);
                            let task = Arc::clone(&self).stay_connected(address, node, recovery);
                            AbortOnDropHandle::new(tokio::spawn(task))
                        });
                    }
                }
                Err(cause) if tasks.is_empty() => self.set_state(None, State::Down(cause)),
                // The primaries that are known may still work, and each reports its own state.
                Err(_) => {}
            }
            recovery = RECOVERY;
            sleep(RECONNECT_INTERVAL).await;
            let failed = changes.wait_for(|_| self.has_failed.load(SeqCst));
            let _ = timeout(PROBE_INTERVAL - RECONNECT_INTERVAL, failed).await;
        }
    }

    /// Keeps a connection to one primary, until discovery stops naming it.
    async fn stay_connected(
        self: Arc<Self>,
        address: Arc<Address>,
        node: Node,
        mut recovery: Duration,
    ) {
        loop {
            let is_cluster = self.shards.borrow().is_cluster();
            let error = match Connection::open(&address, &node, is_cluster).await {
                Ok(connection) => {
                    self.publish_and_probe(connection, &address, &node, recovery).await
                }
                Err(error) => error,
            };
            self.set_state(Some(&node), State::Down(Cause::of(&error, &address)));
            recovery = RECOVERY;
            sleep(RECONNECT_INTERVAL).await;
        }
    }

    /// Publishes `connection` as the shard's session, and probes it until its server stops
    /// accepting writes. Returns the error of the probe that failed.
    async fn publish_and_probe(
        &self,
        connection: Connection,
        address: &Arc<Address>,
        node: &Node,
        recovery: Duration,
    ) -> RedisError {
        let probe = async || {
            let key = self.shards.borrow().key_on(node).unwrap_or_default();
            // Unlike PING, DEL fails on a server that has been demoted or has paused
            // writes. It still works on a full server, and it deletes nothing because this
            // Redis key never exists.
            let command = redis::cmd("DEL").arg(&self.key_names("call", key, ["probe"])).take();
            connection.query::<()>(command, slot_of(key)).await
        };
        if let Err(error) = probe().await {
            return error;
        }
        let session = Session {
            connection: connection.clone(),
            address: Arc::clone(address),
            recovered_at: Instant::now() + recovery,
        };
        self.set_state(Some(node), State::Up(session.into()));
        loop {
            sleep(PROBE_INTERVAL).await;
            if let Err(error) = probe().await {
                return error;
            }
        }
    }

    /// Sets the state of a primary, or of the whole store while none is known.
    fn set_state(&self, node: Option<&Node>, new: State) {
        self.has_failed.fetch_or(matches!(new, State::Down(_)), SeqCst);
        self.update(|all| {
            let Some(state) = node.map_or(Some(&mut all.unserved), |node| all.states.get_mut(node))
            else {
                return;
            };
            let node = node.map(|(host, port)| format!("{host}:{port}"));
            match (&*state, &new) {
                (State::Down(_), State::Down(_)) | (_, State::Starting) => {}
                (_, State::Down(cause)) => {
                    tracing::warn!(node, cause = cause.text, "the store is down");
                }
                (_, State::Up(_)) => tracing::info!(node, "the store is connected"),
            }
            *state = new;
        });
    }

    fn update(&self, change: impl FnOnce(&mut Shards)) {
        self.shards.send_modify(|all| {
            change(all);
            self.metrics.store_down.set(all.is_any_down().into());
        });
    }
}
