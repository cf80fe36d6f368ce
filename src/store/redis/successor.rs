//! A store that a reloaded URL names, while the old one is still in use.
//!
//! Servers reload their URL at different times, so that cannot be their signal to move. They move when
//! the old store has stayed down and the new one takes writes, which they all see at the same time
//! unless one of them is cut off from the old store.

use tokio::time::Instant;

use super::{
    cause::Cause,
    discovery::{Discovery, context::DiscoveryContext, is_primary::IsPrimary, polls::Polls},
    same_servers::SameServers,
    shards::{Health, Shards},
};

pub struct Successor {
    pub discovery: Discovery,
    shards: Shards,
    primaries: Polls<()>,
    same_servers: SameServers,
    has_warned: bool,
}

pub enum Verdict {
    Wait,
    /// It has the primaries that are in use, so only the way to find them is new.
    IsSameStore,
    Move,
}

impl Successor {
    pub fn new(context: DiscoveryContext) -> Self {
        tracing::info!(
            "the store's URL is new; if it leads to other data, it applies once the old store stays down"
        );
        let primaries = Polls::new(&context.changed);
        let same_servers = SameServers::new(&context);
        let discovery = Discovery::new(context);
        Self { discovery, shards: Shards::default(), primaries, same_servers, has_warned: false }
    }

    /// `current` is the old store's state, and `database` the number of its database.
    pub fn judge(&mut self, current: &Shards, database: i64) -> Verdict {
        let failure = self.try_out();
        let is_known = self.shards.topology.is_some();
        let is_same_database = self.discovery.context.address.login.db() == database;
        if is_known && is_same_database && self.has_same_primaries(current) {
            return Verdict::IsSameStore;
        } else if current.health() != Health::StaysDown {
            return Verdict::Wait;
        } else if is_known && failure.is_none() && !self.primaries.is_pending() {
            return Verdict::Move;
        }
        if let Some(Cause { text: cause, advice }) = failure.filter(|_| !self.has_warned) {
            tracing::warn!(
                cause,
                advice,
                "the old store is down, but the new one takes no writes yet"
            );
            self.has_warned = true;
        }
        Verdict::Wait
    }

    fn has_same_primaries(&mut self, current: &Shards) -> bool {
        let primaries = |shards: &Shards| Vec::from_iter(shards.states.keys().cloned());
        let has_other_names =
            self.same_servers.compare(&primaries(current), &primaries(&self.shards));
        // A change of name pauses calls, so it waits until a connection has failed anyway.
        self.shards.topology == current.topology || (has_other_names && current.is_any_down())
    }

    /// Follows the new store's primaries, and returns why it takes no writes, if that is known.
    fn try_out(&mut self) -> Option<Cause> {
        let health = if self.primaries.failure().is_some() { Health::Impaired } else { Health::Up };
        match self.discovery.topology(health) {
            Some(Err(cause)) => return Some(cause),
            Some(Ok(topology)) if Some(&topology) != self.shards.topology.as_ref() => {
                self.shards.adopt(topology, Instant::now());
                self.primaries = Polls::new(&self.discovery.context.changed);
            }
            _ => {}
        }
        let context = &self.discovery.context;
        self.primaries.ask(&Vec::from_iter(self.shards.states.keys().cloned()), |node| {
            IsPrimary::new(context, node, self.shards.key_on(node).unwrap_or_default())
        });
        self.shards.gap().cloned().or_else(|| self.primaries.failure())
    }
}
