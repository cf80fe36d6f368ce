//! Chooses a cluster's primaries from what its nodes said. Everything here is a pure function.
//!
//! Views are compared by the nodes' ids, because healthy nodes can disagree about addresses. One may
//! give host names where another gives IP addresses. And a node that restarts at a new IP address
//! goes on listing its own old one, which may by now be another node's.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use super::view::{ClusterView, NodeId, Owners};
use crate::store::redis::address::Node;

/// Every address that some view gives for each node, the most often given first.
pub type KnownAddresses = BTreeMap<NodeId, Vec<Node>>;

/// The one address at which each primary is used.
pub type ChosenAddresses = BTreeMap<NodeId, Node>;

/// The owners that most views name. `views` has the latest change of mind last, and that wins a tie,
/// because a node that has just changed its mind knows more.
pub fn believed_owners(views: &[Arc<ClusterView>]) -> Option<&Owners> {
    let votes = |owners: &&Owners| views.iter().filter(|view| view.owners == **owners).count();
    views.iter().map(|view| &view.owners).max_by_key(votes)
}

/// Whether the node `id` belongs to the cluster whose primaries are the `believed` owners.
///
/// A node that the cluster has forgotten runs on, and still lists itself. So the primaries' own views
/// decide, and those of the other agreeing nodes only while no primary answers.
pub fn is_member(
    id: &NodeId,
    believed: &Owners,
    views: &[Arc<ClusterView>],
    of_primaries: &[Arc<ClusterView>],
) -> bool {
    let witnesses = if of_primaries.is_empty() { views } else { of_primaries };
    witnesses.iter().any(|view| view.owners == *believed && view.addresses.contains_key(id))
}

pub fn known_addresses(views: &[Arc<ClusterView>]) -> KnownAddresses {
    let mut votes: BTreeMap<&NodeId, BTreeMap<&Node, usize>> = BTreeMap::new();
    for (id, address) in views.iter().flat_map(|view| &view.addresses) {
        *votes.entry(id).or_default().entry(address).or_default() += 1;
    }
    let ranked = votes.into_iter().map(|(id, votes)| {
        let mut addresses: Vec<Node> = votes.keys().copied().cloned().collect();
        addresses.sort_by_key(|address| Reverse(votes.get(address)));
        (id.clone(), addresses)
    });
    ranked.collect()
}

/// The addresses that each of the `owners` could be used at.
///
/// While there is only one view, a primary's `current` address is among them even if that view does
/// not give it. For a moment, the only view may be that primary's own stale one.
pub fn candidates(
    owners: &Owners,
    views: &[Arc<ClusterView>],
    current: &ChosenAddresses,
) -> KnownAddresses {
    let known = known_addresses(views);
    let candidates_of = |id: &NodeId| {
        let mut addresses = known.get(id).cloned().unwrap_or_default();
        let kept =
            current.get(id).filter(|address| views.len() == 1 && !addresses.contains(address));
        addresses.extend(kept.cloned());
        (id.clone(), addresses)
    };
    owners.iter().map(|(_, id)| candidates_of(id)).collect()
}

/// Chooses one of each primary's `candidates`. It prefers one that `works`, which means that it has
/// proved to serve that primary's hash slots. Next it prefers the `current` one, because a change
/// pauses calls. Failing both, most views decide.
pub fn choose_addresses(
    candidates: &KnownAddresses,
    current: &ChosenAddresses,
    works: impl Fn(&NodeId, &Node) -> bool,
) -> ChosenAddresses {
    let choose = |(id, addresses): (&NodeId, &Vec<Node>)| {
        let rank =
            |address: &&Node| Reverse((works(id, address), current.get(id) == Some(address)));
        Some((id.clone(), addresses.iter().min_by_key(rank)?.clone()))
    };
    candidates.iter().filter_map(choose).collect()
}
