//! Settles on one address for each primary of a cluster.
//!
//! Where the nodes give several addresses for one primary, each is tried out. The checks stop once
//! the address in use has proved itself, and start again if a shard goes down or the nodes give other
//! addresses.

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::Notify;

use super::{
    choice::{ChosenAddresses, KnownAddresses, candidates, choose_addresses},
    view::{ClusterView, NodeId, Owners},
};
use crate::store::redis::{
    address::Node,
    discovery::polls::{Polls, Question},
    shards::{Health, Topology},
    timing::WAIT_FOR_OTHERS,
};

#[derive(Default)]
pub struct Primaries {
    candidates: KnownAddresses,
    chosen: ChosenAddresses,
    /// The chosen addresses that have passed their check.
    proven: ChosenAddresses,
    checks: BTreeMap<NodeId, Polls<()>>,
}

impl Primaries {
    /// Ends the checks, whose connections have an old login.
    pub fn disconnect(&mut self) {
        self.checks.clear();
    }

    /// Returns `None` while the first choice has to wait for a check. `check` tries out whether an
    /// address leads to a primary.
    pub fn topology<Q: Question<()>>(
        &mut self,
        owners: &Owners,
        views: &[Arc<ClusterView>],
        health: Health,
        changed: &Arc<Notify>,
        check: impl Fn(&NodeId, &Node) -> Q,
    ) -> Option<Topology> {
        let candidates = candidates(owners, views, &self.chosen);
        self.proven
            .retain(|id, _| health == Health::Up && candidates.get(id) == self.candidates.get(id));
        self.candidates = candidates;
        self.run_checks(changed, check);
        let is_undecided = |checks: &Polls<()>| checks.is_pending() && checks.answers().is_empty();
        if self.chosen.is_empty() && self.checks.values().any(is_undecided) {
            return None;
        }

        self.chosen =
            choose_addresses(&self.candidates, &self.chosen, |id, address| self.works(id, address));
        let mut proven = self.chosen.clone();
        proven.retain(|id, address| self.works(id, address));
        self.proven = proven;
        let ranges = owners
            .iter()
            .filter_map(|(slots, id)| Some((slots.clone(), self.chosen.get(id)?.clone())));
        Some(Topology::Cluster(ranges.collect()))
    }

    fn run_checks<Q: Question<()>>(
        &mut self,
        changed: &Arc<Notify>,
        check: impl Fn(&NodeId, &Node) -> Q,
    ) {
        let mut earlier = std::mem::take(&mut self.checks);
        for (id, addresses) in &self.candidates {
            if addresses.len() > 1 && !self.proven.contains_key(id) {
                let mut checks = earlier.remove(id).unwrap_or_else(|| Polls::new(changed));
                checks.ask(addresses, |address| check(id, address));
                self.checks.insert(id.clone(), checks);
            }
        }
    }

    fn works(&self, id: &NodeId, address: &Node) -> bool {
        let Some(passed) = self.checks.get(id).and_then(|checks| checks.answer(address)) else {
            return self.proven.get(id) == Some(address);
        };
        // The address in use gets a little time to pass too, so that a tie causes no change.
        self.chosen.get(id).is_none_or(|chosen| chosen == address)
            || passed.since.elapsed() >= WAIT_FOR_OTHERS
    }
}
