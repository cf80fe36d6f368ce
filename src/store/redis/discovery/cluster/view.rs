//! Asks one node of a cluster how it sees that cluster.

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use redis::{FromRedisValue, Value};

use crate::store::redis::{
    address::Node,
    cause::Cause,
    connection::Session,
    discovery::{context::DiscoveryContext, polls::Question},
    shards::Health,
};

/// The name by which a cluster's nodes know each other. It stays the same when an address changes.
pub type NodeId = String;

/// The primary of each range of hash slots, in the order of the slots.
pub type Owners = Vec<(RangeInclusive<u16>, NodeId)>;

/// One node's view of the cluster.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterView {
    pub owners: Owners,
    /// The address of each primary and replica, if this node knows one.
    pub addresses: BTreeMap<NodeId, Node>,
}

/// `CLUSTER SLOTS`, for one node.
pub struct Slots {
    context: DiscoveryContext,
    node: Node,
    session: Option<Session>,
}

impl Slots {
    pub fn new(context: &DiscoveryContext, node: &Node) -> Self {
        Self { context: context.clone(), node: node.clone(), session: None }
    }
}

impl Question<Arc<ClusterView>> for Slots {
    async fn ask(&mut self) -> Result<Arc<ClusterView>, Cause> {
        let address = &self.context.address;
        // The URL's name may have moved, which only a new connection would show.
        if address.nodes.contains(&self.node)
            && self.context.link.shards.borrow().health() == Health::StaysDown
        {
            self.session = None;
        }
        let session = Session::reuse_or_open(self.session.take(), address, &self.node).await?;
        let view = read_view(&session, &self.node).await?;
        self.session = Some(session);
        Ok(Arc::new(view))
    }
}

/// Asks `node`, which `session` is connected to.
pub async fn read_view(session: &Session, node: &Node) -> Result<ClusterView, Cause> {
    let ranges = session.query::<Vec<Vec<Value>>>("CLUSTER", &["SLOTS"]).await;
    let ranges = ranges.map_err(|error| Cause::of(&error, &session.address.login))?;
    parse(&ranges, &node.0)
}

/// A node as one entry of `CLUSTER SLOTS` describes it.
struct ListedNode {
    id: Option<NodeId>,
    address: Option<Node>,
}

fn parse(ranges: &[Vec<Value>], asked_host: &str) -> Result<ClusterView, Cause> {
    let mut shards = Vec::new();
    for range in ranges {
        let [Value::Int(first), Value::Int(last), nodes @ ..] = range.as_slice() else {
            return Err(Cause::new("the reply to CLUSTER SLOTS cannot be read"));
        };
        if let (Ok(first), Ok(last)) = (u16::try_from(*first), u16::try_from(*last)) {
            let entries = nodes.iter().map(|node| ListedNode {
                id: parse_id(node),
                address: parse_address(node, asked_host),
            });
            shards.push((first..=last, Vec::from_iter(entries)));
        }
    }
    // A proxy that imitates a cluster may give its nodes no ids, or give them all the same one.
    // Their addresses then stand in for their ids.
    let by_address =
        |entry: &ListedNode| entry.address.as_ref().map(|(host, port)| format!("{host}:{port}"));
    let view = assemble(&shards, |entry| entry.id.clone().or_else(|| by_address(entry)))
        .or_else(|| assemble(&shards, by_address));
    // A node that has been removed from the cluster still answers, with no slots.
    view.filter(|view| !view.owners.is_empty()).ok_or_else(Cause::unserved_slots)
}

/// Returns `None` if `id_of` gives one id to nodes at different addresses.
fn assemble(
    shards: &[(RangeInclusive<u16>, Vec<ListedNode>)],
    id_of: impl Fn(&ListedNode) -> Option<NodeId>,
) -> Option<ClusterView> {
    let mut view = ClusterView { owners: Vec::new(), addresses: BTreeMap::new() };
    for (slots, entries) in shards {
        view.owners.extend(entries.first().and_then(&id_of).map(|id| (slots.clone(), id)));
        for (id, address) in
            entries.iter().filter_map(|entry| id_of(entry).zip(entry.address.clone()))
        {
            if view.addresses.insert(id, address.clone()).is_some_and(|other| other != address) {
                return None;
            }
        }
    }
    view.owners.sort_by_key(|(slots, _)| *slots.start());
    Some(view)
}

fn parse_id(node: &Value) -> Option<NodeId> {
    String::from_redis_value_ref(node.as_sequence()?.get(2)?).ok().filter(|id| !id.is_empty())
}

/// A node that has no host of its own shares the asked node's. The host `?` means that it is unknown.
fn parse_address(node: &Value, asked_host: &str) -> Option<Node> {
    let [host, port, ..] = node.as_sequence()? else { return None };
    let host = match Option::<String>::from_redis_value_ref(host).ok()?.as_deref() {
        Some("?") => return None,
        None | Some("" | "0.0.0.0" | "::") => asked_host.into(),
        Some(host) => host.into(),
    };
    Some((host, u16::from_redis_value_ref(port).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_nodes_endpoint_is_read() {
        let text = |host: &str| Value::BulkString(host.into());
        for (host, expected) in [
            (text("node.test"), Some("node.test")),
            (text("::1"), Some("::1")),
            (Value::Nil, Some("asked")),
            (text(""), Some("asked")),
            (text("0.0.0.0"), Some("asked")),
            (text("::"), Some("asked")),
            (text("?"), None),
        ] {
            let node = Value::Array(vec![host, Value::Int(7000), text("id")]);
            assert_eq!(parse_address(&node, "asked"), expected.map(|host| (host.into(), 7000)));
        }
    }

    #[test]
    fn a_node_is_known_by_its_id_unless_that_tells_no_nodes_apart() {
        for (ids, expected) in [
            (["one", "two"], ["one", "two"]),
            (["", ""], ["a:7000", "b:7000"]),
            (["same", "same"], ["a:7000", "b:7000"]),
        ] {
            let range = |slot, host: &str, id: &str| {
                let node = [
                    Value::BulkString(host.into()),
                    Value::Int(7000),
                    Value::BulkString(id.into()),
                ];
                vec![Value::Int(slot), Value::Int(slot), Value::Array(node.into())]
            };
            let view = parse(&[range(1, "b", ids[1]), range(0, "a", ids[0])], "asked").unwrap();
            assert_eq!(view.owners, [(0..=0, expected[0].into()), (1..=1, expected[1].into())]);
            assert_eq!(expected.map(|id| view.addresses[id].0.as_str()), ["a", "b"]);
        }
    }
}
