//! Which primary serves each hash slot, and the state of the connection to that primary. A Redis
//! that is not a cluster has one shard.

use std::{collections::HashMap, sync::Arc};

use redis::cluster_routing::Slot;

use super::{Cause, address::Node, cause::CHECK_CLUSTER, connection::Session, discovery::Topology};
use crate::store::Key;

/// The most random keys that `key_on` tries. It is enough even for a shard that has only one of
/// the 16,384 hash slots.
const KEY_SEARCH_LIMIT: usize = 200_000;

#[derive(Clone, Default)]
pub enum State {
    /// The first attempt to connect is under way.
    #[default]
    Starting,
    Up(Arc<Session>),
    Down(Cause),
}

impl State {
    pub fn session(&self) -> Option<&Arc<Session>> {
        match self {
            Self::Up(session) => Some(session),
            Self::Starting | Self::Down(_) => None,
        }
    }
}

#[derive(Default)]
pub struct Shards {
    pub topology: Option<Topology>,
    /// The primary of each slot. It is empty unless the topology is a cluster.
    slots: HashMap<Slot, Arc<Node>>,
    pub states: HashMap<Node, State>,
    /// The state reported for a hash slot that no known primary serves.
    pub unserved: State,
}

impl Shards {
    pub fn with_no_primary(unserved: State) -> Self {
        Self { unserved, ..Self::default() }
    }

    /// Switches to `topology`. Primaries that remain keep their state, and new ones are `Starting`.
    pub fn adopt(&mut self, topology: Topology) {
        self.slots.clear();
        let primaries = match &topology {
            Topology::Single(node) => vec![node],
            Topology::Cluster(ranges) => {
                for (range, node) in ranges {
                    let node = Arc::new(node.clone());
                    let slots = range.clone().filter_map(Slot::new);
                    self.slots.extend(slots.map(|slot| (slot, Arc::clone(&node))));
                }
                ranges.iter().map(|(_, node)| node).collect()
            }
        };
        self.states.retain(|node, _| primaries.contains(&node));
        for node in primaries {
            self.states.entry(node.clone()).or_default();
        }
        self.unserved = State::Down(Cause {
            text: "no primary of the cluster serves this Redis key".into(),
            advice: CHECK_CLUSTER,
        });
        self.topology = Some(topology);
    }

    pub fn state(&self, slot: Slot) -> &State {
        self.primary(slot).and_then(|node| self.states.get(node)).unwrap_or(&self.unserved)
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.topology, Some(Topology::Cluster(_)))
    }

    pub fn is_any_down(&self) -> bool {
        let is_down = |state: &State| matches!(state, State::Down(_));
        self.states.values().any(is_down) || (self.states.is_empty() && is_down(&self.unserved))
    }

    /// Returns a random `Key` whose hash slot `node` serves, or `None` if it serves no slot.
    pub fn key_on(&self, node: &Node) -> Option<Key> {
        let mut keys = std::iter::repeat_with(random_key).take(KEY_SEARCH_LIMIT);
        keys.find(|key| self.primary(slot_of(*key)) == Some(node))
    }

    fn primary(&self, slot: Slot) -> Option<&Node> {
        match self.topology.as_ref()? {
            Topology::Single(node) => Some(node),
            Topology::Cluster(_) => self.slots.get(&slot).map(Arc::as_ref),
        }
    }
}

pub fn random_key() -> Key {
    std::array::from_fn(|_| fastrand::u8(..))
}

/// The hash slot of every Redis key that `Link::key_names` makes from `key`.
pub fn slot_of(key: Key) -> Slot {
    Slot::for_key(hex::encode(key))
}
