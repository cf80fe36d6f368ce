//! Asks one node of a cluster for the primary of each hash slot.

use redis::{FromRedisValue, Value, aio::MultiplexedConnection};

use super::Topology;
use crate::store::redis::{Address, Cause, address::Node, connection::connect};

pub struct Cluster {
    asked: Node,
    /// The connection to `asked`.
    connection: Option<MultiplexedConnection>,
    /// The node in the URL, and every node in the last answer.
    known: Vec<Node>,
}

impl Cluster {
    pub fn new(node: Node) -> Self {
        Self { known: vec![node.clone()], asked: node, connection: None }
    }

    /// Makes `node` the one that is asked from now on.
    pub fn ask(&mut self, node: Node) {
        if node != self.asked {
            (self.asked, self.connection) = (node, None);
        }
    }

    /// A node that is cut off from the rest would keep naming the old primary.
    pub fn ask_another(&mut self) {
        self.connection = None;
        if let Some(node) = fastrand::choice(&self.known) {
            self.asked = node.clone();
        }
    }

    pub async fn topology(&mut self, address: &Address) -> Result<Topology, Cause> {
        self.read_slots(address).await.inspect_err(|_| self.ask_another())
    }

    async fn read_slots(&mut self, address: &Address) -> Result<Topology, Cause> {
        let login = &address.login;
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => {
                let connection = connect(address, &self.asked, login.clone()).await;
                none.insert(connection.map_err(|error| Cause::of_connecting(&error, login))?)
            }
        };
        let ranges = redis::cmd("CLUSTER").arg("SLOTS").query_async(connection).await;
        let ranges: Vec<Vec<Value>> = ranges.map_err(|error| Cause::of(&error, login))?;

        let (mut primaries, mut known) = (Vec::new(), address.nodes.clone());
        for range in &ranges {
            let [Value::Int(first), Value::Int(last), members @ ..] = range.as_slice() else {
                return Err(Cause::new("the reply to CLUSTER SLOTS cannot be read"));
            };
            let members: Vec<_> = members.iter().map(|member| self.parse_node(member)).collect();
            if let (Ok(first), Ok(last), Some(Some(primary))) =
                (u16::try_from(*first), u16::try_from(*last), members.first())
            {
                primaries.push((first..=last, primary.clone()));
            }
            known.extend(members.into_iter().flatten());
        }
        // A node that has been removed from the cluster still answers, with no slots.
        if primaries.is_empty() {
            return Err(Cause::unserved_slots());
        }
        known.sort();
        known.dedup();
        self.known = known;
        primaries.sort_by_key(|(slots, _)| *slots.start());
        Ok(Topology::Cluster(primaries))
    }

    /// Parses one node of a `CLUSTER SLOTS` reply. One with no host shares the asked node's.
    fn parse_node(&self, member: &Value) -> Option<Node> {
        let [host, port, ..] = member.as_sequence()? else { return None };
        let host =
            Option::<String>::from_redis_value_ref(host).ok()?.filter(|host| !host.is_empty());
        Some((host.unwrap_or_else(|| self.asked.0.clone()), u16::from_redis_value_ref(port).ok()?))
    }
}
