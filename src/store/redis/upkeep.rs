//! The background tasks that keep a connection open to every primary.
//!
//! Whatever changes a primary, it ends here as a new session with a recovery period. Locks and
//! reservations see the new session and restore themselves, while new ones wait for that period.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Address, Cause, Settings,
    address::Node,
    connection::Session,
    discovery::{Discovery, Topology},
    link::Link,
    shards::{Shards, State},
};

/// How often discovery runs, and how often each connection is probed.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The pause before discovery or a connection is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// After a restart or a failover, Redis may have lost locks and reservations. New ones wait for
/// this long, so that every instance of this service can notice the change and restore its own.
const RECOVERY: Duration = Duration::from_secs(2);

pub struct Upkeep {
    link: Arc<Link>,
    settings: Settings,
    /// The URL that new connections use.
    address: ArcSwap<Address>,
    /// Set when a connection fails, and cleared when discovery has taken note.
    has_failed: AtomicBool,
}

/// The task that keeps each primary connected.
type Tasks = HashMap<Node, AbortOnDropHandle<()>>;

impl Upkeep {
    pub fn start(link: Arc<Link>, settings: Settings) {
        let address = ArcSwap::new(settings.address.get());
        let upkeep = Self { link, settings, address, has_failed: AtomicBool::new(false) };
        tokio::spawn(Arc::new(upkeep).follow_topology());
    }

    /// Runs discovery for ever, and keeps one `stay_connected` task running for each primary.
    async fn follow_topology(self: Arc<Self>) {
        let (mut discovery, mut tasks) = (self.new_discovery(), Tasks::new());
        // A process that has just started cannot know of a recent failover. It skips the recovery
        // period, which would otherwise delay every start.
        let (mut recovery, mut has_warned) = (Duration::ZERO, false);
        loop {
            self.prepare(&mut discovery, &mut tasks);
            match discovery.topology().await {
                Ok(topology) => {
                    if std::mem::take(&mut has_warned) {
                        tracing::info!("the store's primary can be looked up again");
                    }
                    self.adopt(topology, recovery, &mut tasks);
                }
                Err(cause) if tasks.is_empty() => self.set_state(None, State::Down(cause)),
                // The known primaries may still work, and each reports its own state.
                Err(cause) => {
                    let is_connected = !self.link.shards.borrow().is_any_down();
                    if is_connected && !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(
                            cause = cause.text,
                            advice = cause.advice,
                            "the store's primary cannot be looked up, so a failover would go unnoticed"
                        );
                    }
                }
            }
            recovery = RECOVERY;
            sleep(RETRY_PAUSE).await;
            let _ = timeout(POLL_INTERVAL - RETRY_PAUSE, self.link.rediscover.notified()).await;
        }
    }

    fn new_discovery(&self) -> Discovery {
        Discovery::new(self.address.load_full(), self.settings.sentinel_password.clone())
    }

    /// Tells discovery of any new URL, failure or redirect since it last ran.
    fn prepare(&self, discovery: &mut Discovery, tasks: &mut Tasks) {
        let (old, new) = (self.address.load_full(), self.settings.address.get());
        let has_failed = self.has_failed.swap(false, SeqCst);
        if has_failed {
            discovery.distrust_source();
        }
        if !Arc::ptr_eq(&old, &new) && old.is_same_store(&new) {
            self.address.store(Arc::clone(&new));
            discovery.change_address(new);
        } else if !Arc::ptr_eq(&old, &new) && has_failed {
            // Another store is used only once the old one fails. Each instance reloads its URL at a
            // different time, but all of them notice at once when the old Redis is stopped.
            self.address.store(new);
            *discovery = self.new_discovery();
            tasks.clear();
            self.update(|all| *all = Shards::default());
        }
        if let Some(node) = self.link.redirect.lock().take() {
            discovery.follow_redirect(node);
        }
    }

    fn adopt(self: &Arc<Self>, topology: Topology, recovery: Duration, tasks: &mut Tasks) {
        if self.link.shards.borrow().topology.as_ref() == Some(&topology) {
            return;
        }
        self.update(|all| {
            all.adopt(topology, Instant::now() + recovery);
            if let Some(cause) = all.gap() {
                tracing::warn!(cause = cause.text, "the store is down");
            }
            tasks.retain(|node, _| all.states.contains_key(node));
            for node in all.states.keys() {
                tasks.entry(node.clone()).or_insert_with(|| {
                    let task = Arc::clone(self).stay_connected(node.clone(), recovery);
                    AbortOnDropHandle::new(tokio::spawn(task))
                });
            }
        });
    }

    /// Keeps a connection to one primary, until discovery stops naming it.
    async fn stay_connected(self: Arc<Self>, node: Node, mut recovery: Duration) {
        loop {
            let Err(cause) = self.connect_and_probe(&node, recovery).await;
            self.set_state(Some(&node), State::Down(cause));
            recovery = RECOVERY;
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Opens the shard's session, and probes it until its server stops accepting writes.
    async fn connect_and_probe(
        &self,
        node: &Node,
        recovery: Duration,
    ) -> Result<Infallible, Cause> {
        let address = self.address.load_full();
        let session = Session::open(Arc::clone(&address), node).await;
        let session = session.map_err(|error| Cause::of_connecting(&error, &address.login))?;
        self.probe(&session, node).await?;
        let recovery_ends_at = Instant::now() + recovery;
        self.set_state(Some(node), State::Up(session.recovering_until(recovery_ends_at)));
        loop {
            sleep(POLL_INTERVAL).await;
            self.probe(&session, node).await?;
        }
    }

    /// Unlike PING, DEL fails on a server that has been demoted or has paused writes. It still works
    /// on a full server, and it deletes nothing because this Redis key never exists. A demoted
    /// cluster node answers MOVED instead, which is left to discovery.
    async fn probe(&self, session: &Session, node: &Node) -> Result<(), Cause> {
        let key = self.link.shards.borrow().key_on(node).unwrap_or_default();
        let name = self.link.key_names("call", key, ["probe"]);
        match session.query::<()>(redis::cmd("DEL").arg(&name)).await {
            Err(error) if !self.link.notice_move(&error) => {
                Err(Cause::of(&error, &session.address.login))
            }
            _ => Ok(()),
        }
    }

    /// Sets the state of a primary, or of the whole store while none is known.
    fn set_state(&self, node: Option<&Node>, new: State) {
        if let State::Down(_) = new {
            self.has_failed.store(true, SeqCst);
            self.link.rediscover.notify_one();
        }
        self.update(|all| {
            let Some(state) =
                node.map_or(Some(&mut all.fallback_state), |node| all.states.get_mut(node))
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
        self.link.shards.send_modify(|all| {
            change(all);
            self.link.metrics.store_down.set(all.is_any_down().into());
        });
    }
}
