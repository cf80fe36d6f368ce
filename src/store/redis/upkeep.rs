//! The background tasks that keep a connection open to every primary.
//!
//! Whatever changes a primary, it ends here as a new session with a recovery period. Locks and
//! reservations see the new session and restore themselves, while new ones wait for that period.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    RedisSettings,
    address::{Address, Node},
    cause::Cause,
    connection::Session,
    discovery::{Discovery, context::DiscoveryContext},
    link::Link,
    probe::probe,
    shards::{Health, ShardState, Shards, Topology},
    successor::{Successor, Verdict},
    timing::{POLL_INTERVAL, PROBE_INTERVAL, RECONNECT_PAUSE, RECOVERY},
};
use crate::{reload::Watched, task};

pub struct Upkeep {
    link: Arc<Link>,
    /// The latest URL, and the one that new connections use.
    configured: Arc<Watched<Address>>,
    address: ArcSwap<Address>,
}

/// The task that keeps each primary connected.
type Tasks = HashMap<Node, AbortOnDropHandle<()>>;

impl Upkeep {
    pub fn start(
        link: Arc<Link>,
        RedisSettings { address: configured, sentinel_password }: RedisSettings,
    ) {
        let address = configured.get();
        let upkeep =
            Self { link: Arc::clone(&link), configured, address: Arc::clone(&address).into() };
        let context =
            DiscoveryContext { link, address, sentinel_password, changed: Arc::default() };
        let following = Arc::new(upkeep).follow_topology(Discovery::new(context));
        task::spawn("finding the store's primaries", following);
    }

    /// Runs discovery for ever, and keeps one `stay_connected` task running for each primary.
    async fn follow_topology(self: Arc<Self>, mut discovery: Discovery) {
        let mut tasks = Tasks::new();
        let mut successor = None;
        // A process that has just started cannot know of a recent failover. It skips the recovery
        // period, which would otherwise delay every start.
        let mut recovery = Duration::ZERO;
        let mut has_warned = false;
        loop {
            self.follow_url(&mut discovery, &mut successor, &mut tasks);
            let health = self.link.shards.borrow().health();
            if let Some(found) = discovery.topology(health) {
                match found {
                    Ok(topology) => {
                        if std::mem::take(&mut has_warned) {
                            tracing::info!("the store's primary can be looked up again");
                        }
                        self.adopt(topology, recovery, &mut tasks);
                    }
                    Err(cause) if tasks.is_empty() => self.set_state(None, ShardState::Down(cause)),
                    // The known primaries may still work, and each reports its own state.
                    Err(_) if has_warned || health != Health::Up => {}
                    Err(Cause { text, advice }) => {
                        has_warned = true;
                        tracing::warn!(
                            cause = text,
                            advice,
                            "the store's primary cannot be looked up, so a failover would go unnoticed"
                        );
                    }
                }
                recovery = RECOVERY;
            }
            let _ = timeout(POLL_INTERVAL, discovery.context.changed.notified()).await;
        }
    }

    /// Applies a reloaded URL: at once if it leads to the same store, and otherwise when it is time to move.
    fn follow_url(
        self: &Arc<Self>,
        discovery: &mut Discovery,
        successor: &mut Option<Successor>,
        tasks: &mut Tasks,
    ) {
        let old = self.address.load_full();
        let new = self.configured.get();
        successor.take_if(|successor| !Arc::ptr_eq(&successor.discovery.context.address, &new));
        if Arc::ptr_eq(&old, &new) {
            return;
        } else if old.is_same_store(&new) {
            discovery.change_address(Arc::clone(&new));
        } else {
            let context =
                DiscoveryContext { address: Arc::clone(&new), ..discovery.context.clone() };
            let mut next = successor.take().unwrap_or_else(|| Successor::new(context));
            let verdict = next.judge(&self.link.shards.borrow(), old.login.db());
            match verdict {
                Verdict::Wait => {
                    *successor = Some(next);
                    return;
                }
                Verdict::IsSameStore(topology) => {
                    tracing::info!("the store's new URL leads to the same data, and is now in use");
                    self.address.store(Arc::clone(&new));
                    // No primary has changed, so only an outage leaves something to recover.
                    let was_down = self.link.shards.borrow().is_any_down();
                    self.adopt(topology, if was_down { RECOVERY } else { Duration::ZERO }, tasks);
                }
                Verdict::Move => {
                    tracing::info!("moving to the new store");
                    tasks.clear();
                    self.update(|all| *all = Shards::default());
                }
            }
            *discovery = next.discovery;
        }
        self.address.store(new);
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
                    let connecting = Arc::clone(self).stay_connected(node.clone(), recovery);
                    AbortOnDropHandle::new(task::spawn("connecting to the store", connecting))
                });
            }
        });
    }

    /// Keeps a connection to one primary, until discovery stops naming it.
    async fn stay_connected(self: Arc<Self>, node: Node, mut recovery: Duration) {
        loop {
            let Err(cause) = self.connect_and_probe(&node, recovery).await;
            self.set_state(Some(&node), ShardState::Down(cause));
            recovery = RECOVERY;
            sleep(RECONNECT_PAUSE).await;
        }
    }

    /// Opens the shard's session, and probes it until that fails.
    async fn connect_and_probe(
        &self,
        node: &Node,
        recovery: Duration,
    ) -> Result<Infallible, Cause> {
        let session = Session::open(self.address.load_full(), node).await?;
        let choose_key = || self.link.shards.borrow().key_on(node).unwrap_or_default();
        probe(&session, &self.link, choose_key).await?;
        let recovery_ends_at = Instant::now() + recovery;
        self.set_state(Some(node), ShardState::Up(Session { recovery_ends_at, ..session.clone() }));
        loop {
            sleep(PROBE_INTERVAL).await;
            probe(&session, &self.link, choose_key).await?;
        }
    }

    /// Sets the state of a primary, or of the whole store while none is known.
    fn set_state(&self, node: Option<&Node>, new: ShardState) {
        self.update(|all| {
            let Some(state) =
                node.map_or(Some(&mut all.fallback_state), |node| all.states.get_mut(node))
            else {
                return;
            };
            let node = node.map(|(host, port)| format!("{host}:{port}"));
            match (&*state, &new) {
                (ShardState::Down(_), ShardState::Down(_)) | (_, ShardState::Starting) => {}
                (_, ShardState::Down(cause)) => {
                    tracing::warn!(node, cause = cause.text, "the store is down");
                }
                (_, ShardState::Up(_)) => tracing::info!(node, "the store is connected"),
            }
            *state = new;
        });
    }

    fn update(&self, change: impl FnOnce(&mut Shards)) {
        self.link.shards.send_modify(|all| {
            change(all);
            all.note_outage();
            self.link.metrics.store_down.set(all.is_any_down().into());
        });
    }
}
