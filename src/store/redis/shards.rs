//! Which primary serves each hash slot, and the state of the connection to that primary. A Redis
//! that is not a cluster has one shard.

use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};

use redis::cluster_routing::Slot;
use tokio::time::Instant;

use super::{address::Node, cause::Cause, connection::Session, timing::MOVE_DELAY};
use crate::store::Key;

const SLOTS: usize = 16_384;

/// The most random keys that `random_key_where` tries. It is enough even for a shard that has only one slot.
const KEY_SEARCH_LIMIT: usize = 200_000;

/// The primaries that accept writes.
#[derive(Clone, PartialEq)]
pub enum Topology {
    Single(Node),
    /// The primary of each range of hash slots.
    Cluster(Vec<(RangeInclusive<u16>, Node)>),
}

/// How well the store works, which decides how hard discovery looks.
#[derive(Clone, Copy, PartialEq)]
pub enum Health {
    Up,
    /// At least one shard is down.
    Impaired,
    /// Every shard has been down for `MOVE_DELAY`, or the store has turned this server away from
    /// the start. So another store may be used.
    StaysDown,
}

#[derive(Clone, Default)]
pub enum ShardState {
    /// The first attempt to connect is under way.
    #[default]
    Starting,
    Up(Session),
    Down(Cause),
}

#[derive(Default)]
pub struct Shards {
    pub topology: Option<Topology>,
    /// It is empty unless the topology is a cluster.
    slots: HashMap<Slot, Owner>,
    pub states: HashMap<Node, ShardState>,
    /// The state of any hash slot that no known primary serves. It is `Starting` until the first
    /// discovery ends, and `Down` from then on, even if there is no such slot.
    pub fallback_state: ShardState,
    /// Since when no primary at all has worked, as far as can be told for any server.
    down_since: Option<Instant>,
    /// Whether any primary of this store has ever worked.
    has_connected: bool,
}

/// The primary of one hash slot.
struct Owner {
    node: Arc<Node>,
    /// The end of the recovery period that began when the slot came to this primary.
    recovery_ends_at: Instant,
}

impl Shards {
    /// Switches to `topology`. Primaries that remain keep their state, and new ones are `Starting`.
    /// A hash slot that changes its primary is in recovery until `recovery_ends_at`.
    pub fn adopt(&mut self, topology: Topology, recovery_ends_at: Instant) {
        let mut old_slots = std::mem::take(&mut self.slots);
        let primaries = match &topology {
            Topology::Single(node) => vec![node],
            Topology::Cluster(ranges) => {
                for (range, node) in ranges {
                    let node = Arc::new(node.clone());
                    for slot in range.clone().filter_map(Slot::new) {
                        let same = old_slots.remove(&slot).filter(|old| old.node == node);
                        let new = || Owner { node: Arc::clone(&node), recovery_ends_at };
                        self.slots.insert(slot, same.unwrap_or_else(new));
                    }
                }
                ranges.iter().map(|(_, node)| node).collect()
            }
        };
        self.states.retain(|node, _| primaries.contains(&node));
        for node in primaries {
            self.states.entry(node.clone()).or_default();
        }
        self.fallback_state = ShardState::Down(Cause::unserved_slots());
        self.topology = Some(topology);
    }

    pub fn state(&self, slot: Slot) -> &ShardState {
        self.primary(slot).and_then(|node| self.states.get(node)).unwrap_or(&self.fallback_state)
    }

    /// The session that serves `slot` now, if there is one, with that slot's recovery period.
    pub fn session(&self, slot: Slot) -> Option<Session> {
        let ShardState::Up(session) = self.state(slot) else { return None };
        let of_slot =
            self.slots.get(&slot).map_or(session.recovery_ends_at, |owner| owner.recovery_ends_at);
        Some(Session { recovery_ends_at: session.recovery_ends_at.max(of_slot), ..session.clone() })
    }

    /// Why some hash slots have no primary, if that is so.
    pub fn gap(&self) -> Option<&Cause> {
        let is_whole =
            matches!(self.topology, Some(Topology::Single(_))) || self.slots.len() == SLOTS;
        match &self.fallback_state {
            ShardState::Down(cause) if !is_whole => Some(cause),
            _ => None,
        }
    }

    pub fn is_any_down(&self) -> bool {
        self.gap().is_some()
            || self.states.values().any(|state| matches!(state, ShardState::Down(_)))
    }

    /// Whether a primary refuses this server's new connections, as it does if the login was removed.
    pub fn is_locked_out(&self) -> bool {
        self.states
            .values()
            .any(|state| matches!(state, ShardState::Down(cause) if cause.spares_others()))
    }

    pub fn health(&self) -> Health {
        match self.down_since {
            Some(since) if since.elapsed() >= MOVE_DELAY => Health::StaysDown,
            None if self.is_turned_away() => Health::StaysDown,
            _ if self.is_any_down() => Health::Impaired,
            _ => Health::Up,
        }
    }

    /// A refused login is no outage, since other servers may still be using the store. But a server
    /// that has never connected has no locks or records there to protect.
    fn is_turned_away(&self) -> bool {
        let mut all = self.states.values().chain([&self.fallback_state]);
        !self.has_connected && all.all(|state| matches!(state, ShardState::Down(_)))
    }

    /// Brings `down_since` and `has_connected` up to date after a change.
    pub fn note_outage(&mut self) {
        self.has_connected |= self.states.values().any(|state| matches!(state, ShardState::Up(_)));
        let mut all = self.states.values().chain([&self.fallback_state]);
        let is_down =
            all.all(|state| matches!(state, ShardState::Down(cause) if !cause.spares_others()));
        self.down_since = is_down.then(|| self.down_since.unwrap_or_else(Instant::now));
    }

    /// Returns a random `Key` whose hash slot `node` serves, or `None` if it serves no slot.
    pub fn key_on(&self, node: &Node) -> Option<Key> {
        random_key_where(|slot| self.primary(slot) == Some(node))
    }

    pub fn key_on_each_primary(&self) -> Vec<Key> {
        self.states.keys().filter_map(|node| self.key_on(node)).collect()
    }

    pub fn primary(&self, slot: Slot) -> Option<&Node> {
        match self.topology.as_ref()? {
            Topology::Single(node) => Some(node),
            Topology::Cluster(_) => self.slots.get(&slot).map(|owner| &*owner.node),
        }
    }
}

/// Returns a random `Key` whose hash slot `is_wanted`, or `None` if no slot is.
pub fn random_key_where(is_wanted: impl Fn(Slot) -> bool) -> Option<Key> {
    let random_key = || std::array::from_fn(|_| fastrand::u8(..));
    std::iter::repeat_with(random_key).take(KEY_SEARCH_LIMIT).find(|key| is_wanted(slot_of(*key)))
}

/// The hash slot of every Redis key that `Link::keys` makes from `key`.
pub fn slot_of(key: Key) -> Slot {
    Slot::for_key(hex::encode(key))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn node(host: &str) -> Node {
        (host.into(), 6379)
    }

    /// A cluster in which `b` has the hash slots from `first_of_b` on, and `a` has the others.
    fn split_at(first_of_b: u16) -> Topology {
        Topology::Cluster(vec![(0..=first_of_b - 1, node("a")), (first_of_b..=16_383, node("b"))])
    }

    #[test]
    fn only_a_hash_slot_that_changes_its_primary_starts_a_recovery_period() {
        let mut shards = Shards::default();
        let first = Instant::now();
        let second = first + Duration::from_secs(60);
        shards.adopt(split_at(100), first);
        shards.adopt(split_at(101), second);
        let ends = [99, 100, 101]
            .map(|slot| shards.slots.get(&Slot::new(slot).unwrap()).unwrap().recovery_ends_at);
        assert_eq!(ends, [first, second, first]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_never_connected_leaves_at_once_only_if_its_login_is_refused() {
        let refused = redis::RedisError::from((redis::ErrorKind::AuthenticationFailed, "no"));
        let refused = Cause::of(&refused, &Default::default());
        // The last columns say whether it may leave after 4.9 s, and after 5 s.
        for (cause, has_connected, expected) in [
            (refused.clone(), false, [true, true]),
            (refused, true, [false, false]),
            (Cause::new("it is silent"), false, [false, true]),
        ] {
            let mut shards = Shards {
                fallback_state: ShardState::Down(cause),
                has_connected,
                ..Shards::default()
            };
            shards.note_outage();
            for (millis, may_leave) in [4900, 100].into_iter().zip(expected) {
                tokio::time::advance(Duration::from_millis(millis)).await;
                assert_eq!(shards.health() == Health::StaysDown, may_leave);
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_outage_lasts_while_no_shard_at_all_works() {
        let mut shards = Shards::default();
        let start = Instant::now();
        shards.adopt(split_at(100), start);
        let mut set = |host: &str, state: ShardState| {
            shards.states.insert(node(host), state);
            shards.note_outage();
            (shards.is_any_down(), shards.down_since)
        };
        let down = || ShardState::Down(Cause::new("it is down"));
        assert_eq!(set("a", down()), (true, None));
        assert_eq!(set("b", down()), (true, Some(start)));
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(set("b", down()), (true, Some(start)));
        assert_eq!(set("a", ShardState::Starting), (true, None));
        assert_eq!(set("b", ShardState::Starting), (false, None));
    }
}
