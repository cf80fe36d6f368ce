//! Asks a few nodes of a cluster for the primary of each hash slot, and believes most of them. One
//! node alone could be dead, or be cut off from the rest and keep naming an old primary.

mod choice;
mod leads_to;
mod primaries;
#[cfg(test)]
mod tests;
mod view;

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};

use self::{
    choice::{believed_owners, is_member, known_addresses},
    leads_to::LeadsTo,
    primaries::Primaries,
    view::{ClusterView, NodeId, Owners, Slots},
};
use super::{
    context::DiscoveryContext,
    polls::{Polls, Question},
};
use crate::store::redis::{
    address::{Address, Node},
    cause::Cause,
    shards::{Health, Topology},
};

/// Nodes are asked until this many agree. While a shard is down more must agree, because those that
/// were asked may all be on the wrong side of a network split.
const QUORUM: usize = 3;
const QUORUM_IN_OUTAGE: usize = 7;

/// Nodes may list different members, so following every answer could reconnect without pause.
const MEMBERS_KEPT_FOR: Duration = Duration::from_secs(1);

/// A primary or a replica.
struct Member {
    id: NodeId,
    /// They are tried in this order, until one does not fail.
    addresses: Vec<Node>,
}

pub struct Cluster {
    polls: Polls<Arc<ClusterView>>,
    /// The known nodes, in the order in which they are asked.
    members: Vec<Member>,
    members_read_at: Option<Instant>,
    /// Gives each process its own order, which spreads the load.
    order: RandomState,
    primaries: Primaries,
    changed: Arc<Notify>,
}

impl Cluster {
    pub fn new(changed: &Arc<Notify>) -> Self {
        Self {
            polls: Polls::new(changed),
            members: Vec::new(),
            members_read_at: None,
            order: RandomState::new(),
            primaries: Primaries::default(),
            changed: Arc::clone(changed),
        }
    }

    /// Closes the connections. The members stay known, because the URL's node may have left the cluster.
    pub fn disconnect(&mut self) {
        self.polls = Polls::new(&self.changed);
        self.primaries.disconnect();
    }

    pub fn topology(
        &mut self,
        context: &DiscoveryContext,
        health: Health,
    ) -> Option<Result<Topology, Cause>> {
        let question = |node: &Node| Slots::new(context, node);
        let check = |id: &NodeId, node: &Node| LeadsTo::new(context, id, node);
        self.follow(&context.address, health, question, check)
    }

    /// `question` asks a node for its view, and `check` tries out whether an address leads to a primary.
    fn follow<Q: Question<Arc<ClusterView>>, T: Question<()>>(
        &mut self,
        address: &Address,
        health: Health,
        question: impl Fn(&Node) -> Q,
        check: impl Fn(&NodeId, &Node) -> T,
    ) -> Option<Result<Topology, Cause>> {
        let views = self.views(address, health);
        let believed = believed_owners(&views);
        if let Some(believed) = believed
            && self.members_read_at.is_none_or(|at| at.elapsed() > MEMBERS_KEPT_FOR)
        {
            self.read_members(&views, believed);
        }
        self.polls.ask(&self.nodes_to_ask(address, believed, health), question);
        if self.polls.is_settling() {
            return None;
        }
        let Some(believed) = believed else { return self.polls.failure().map(Err) };
        self.primaries.topology(believed, &views, health, &self.changed, check).map(Ok)
    }

    /// The views that count, with the latest change of mind last.
    fn views(&mut self, address: &Address, health: Health) -> Vec<Arc<ClusterView>> {
        // If the URL now leads to another cluster, what is left of the old one must not outvote it.
        let is_foreign = |view: &Arc<ClusterView>| {
            self.members.iter().all(|member| !view.addresses.contains_key(&member.id))
        };
        if health == Health::StaysDown
            && let Some(answer) = address.nodes.iter().find_map(|node| self.polls.answer(node))
            && is_foreign(&answer.value)
        {
            self.members.clear();
            self.members_read_at = None;
            return vec![answer.value];
        }
        let mut answers = self.polls.answers();
        answers.sort_by_key(|answer| answer.since);
        answers.into_iter().map(|answer| answer.value).collect()
    }

    /// Takes the members from the views that agree with `believed`.
    ///
    /// The members that are being asked and agree stay first, at the addresses that they are asked
    /// at. Otherwise their views could change who is asked, which changes the views, round and round.
    fn read_members(&mut self, views: &[Arc<ClusterView>], believed: &Owners) {
        let agreeing_view = |address: &Node| {
            self.polls
                .answer(address)
                .map(|answer| answer.value)
                .filter(|view| view.owners == *believed)
        };
        let is_primary = |member: &Member| believed.iter().any(|(_, id)| *id == member.id);
        let primaries = self.members.iter().filter(|member| is_primary(member));
        let of_primaries = Vec::from_iter(
            primaries.flat_map(|member| &member.addresses).filter_map(agreeing_view),
        );
        let mut listed = known_addresses(views);
        listed.retain(|id, _| is_member(id, believed, views, &of_primaries));

        let mut members = Vec::new();
        for Member { id, mut addresses } in std::mem::take(&mut self.members) {
            addresses.retain(|address| agreeing_view(address).is_some());
            if !addresses.is_empty()
                && let Some(mut others) = listed.remove(&id)
            {
                others.retain(|address| !addresses.contains(address));
                addresses.append(&mut others);
                members.push(Member { id, addresses });
            }
        }
        let mut spares =
            Vec::from_iter(listed.into_iter().map(|(id, addresses)| Member { id, addresses }));
        spares.sort_by_cached_key(|member| self.order.hash_one(&member.id));
        members.append(&mut spares);
        // One primary is always asked, because it knows who is a member.
        if let Some(index) = members.iter().position(is_primary) {
            let primary = members.remove(index);
            members.insert(0, primary);
        }
        self.members = members;
        self.members_read_at = Some(Instant::now());
    }

    fn nodes_to_ask(
        &self,
        address: &Address,
        believed: Option<&Owners>,
        health: Health,
    ) -> Vec<Node> {
        let quorum = if health == Health::Up { QUORUM } else { QUORUM_IN_OUTAGE };
        let mut nodes = Vec::new();
        let mut agreeing = 0;
        for member in &self.members {
            if agreeing == quorum {
                break;
            }
            for node in &member.addresses {
                // A stale address may be another member's by now, and that must not vote twice.
                if nodes.contains(node) {
                    continue;
                }
                nodes.push(node.clone());
                if self.polls.heard(node).is_none_or(|heard| heard.failure.is_none()) {
                    // A node that has not answered yet may still agree.
                    let answer = self.polls.answer(node);
                    agreeing += usize::from(
                        answer.is_none_or(|answer| Some(&answer.value.owners) == believed),
                    );
                    break;
                }
            }
        }
        // In a cluster of two, stale addresses can lead to one node twice and hide the other.
        if health != Health::Up && agreeing < QUORUM {
            nodes.extend(self.members.iter().flat_map(|member| member.addresses.clone()));
        }
        // The URL's host is a last resort. It may be another name of a member, which would vote twice.
        if health == Health::StaysDown
            || !nodes.iter().any(|node| self.polls.answer(node).is_some())
        {
            nodes.extend_from_slice(&address.nodes);
        }
        nodes
    }
}
