//! A store that a reloaded URL names, while the old one is still in use.
//!
//! Servers reload their URL at different times, so that cannot be their signal to move. They move when
//! the old store has stayed down and the new one takes writes, which they all see at the same time
//! unless one of them is cut off from the old store.

use tokio::time::Instant;

use super::{
    cause::Cause,
    discovery::{Discovery, context::DiscoveryContext, is_primary::IsPrimary, polls::Polls},
    proof::{IsSameStore, NO_PROOF},
    shards::{Health, Shards, Topology},
};

pub struct Successor {
    pub discovery: Discovery,
    shards: Shards,
    primaries: Polls<()>,
    proof: Polls<()>,
    has_warned: bool,
    has_warned_of_login: bool,
}

pub enum Verdict {
    Wait,
    /// It is the store that is in use, and these are its primaries by their new names.
    IsSameStore(Topology),
    Move,
}

impl Successor {
    pub fn new(context: DiscoveryContext) -> Self {
        tracing::info!(
            "the store's URL is new; if it leads to other data, it applies once the old store stays down"
        );
        let [primaries, proof] = [(); 2].map(|()| Polls::new(&context.changed));
        let discovery = Discovery::new(context);
        Self {
            discovery,
            shards: Shards::default(),
            primaries,
            proof,
            has_warned: false,
            has_warned_of_login: false,
        }
    }

    /// `current` is the old store's state, and `database` the number of its database.
    pub fn judge(&mut self, current: &Shards, database: i64) -> Verdict {
        let failure = self.try_out();
        let takes_writes =
            self.shards.topology.is_some() && failure.is_none() && !self.primaries.is_pending();
        let is_same_database = self.discovery.context.address.login.db() == database;
        // Primaries with the very same host names and ports need no proof.
        let has_same_names = self.shards.topology == current.topology && is_same_database;
        let accepts_login = !self.primaries.answers().is_empty();
        if let Some(topology) = self.shards.topology.clone() {
            self.run_proof(&topology, takes_writes, is_same_database);
            if (has_same_names && accepts_login) || !self.proof.answers().is_empty() {
                return Verdict::IsSameStore(topology);
            }
        }
        if current.health() != Health::StaysDown {
            if self.proof.failure().is_some_and(|cause| cause.text == NO_PROOF)
                && !std::mem::replace(&mut self.has_warned_of_login, true)
            {
                let advice = "If every server has the new URL, restart this one.";
                tracing::warn!(advice, "{NO_PROOF}");
            }
            return Verdict::Wait;
        } else if takes_writes {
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

    /// Keeps the proof's task running while the new store `takes_writes`, and stops it otherwise.
    fn run_proof(&mut self, topology: &Topology, takes_writes: bool, is_same_database: bool) {
        let context = &self.discovery.context;
        // One task makes the whole proof, so it is filed under the URL's first host.
        let host = context.address.nodes.first().filter(|_| takes_writes).cloned();
        self.proof.ask(host.as_slice(), |_| {
            IsSameStore::new(context, topology.clone(), is_same_database)
        });
    }

    /// Follows the new store's primaries, and returns why it takes no writes, if that is known.
    fn try_out(&mut self) -> Option<Cause> {
        let health = if self.primaries.failure().is_some() { Health::Impaired } else { Health::Up };
        match self.discovery.topology(health) {
            Some(Err(cause)) => return Some(cause),
            Some(Ok(topology)) if Some(&topology) != self.shards.topology.as_ref() => {
                self.shards.adopt(topology, Instant::now());
                [self.primaries, self.proof] =
                    [(); 2].map(|()| Polls::new(&self.discovery.context.changed));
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
