//! Asks a few nodes of a cluster for the primary of each hash slot, and believes most of them. One
//! node alone could be dead, or be cut off from the rest and keep naming an old primary.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use redis::{FromRedisValue, Value};
use tokio::{sync::Notify, time::Instant};

use super::{Address, Cause, Node, Polls, Question, Topology};
use crate::store::redis::Session;

/// Nodes are asked until this many agree. While a shard is down more must agree, because those that
/// were asked may all be on the wrong side of a network split.
const QUORUM: usize = 3;
const QUORUM_IN_OUTAGE: usize = 7;

/// Nodes may list different members, so following every answer could reconnect without pause.
const MEMBERS_KEPT_FOR: Duration = Duration::from_secs(1);

/// One node's view of the cluster.
#[derive(PartialEq)]
struct Layout {
    topology: Topology,
    /// The primaries and their replicas.
    members: Vec<Node>,
}

pub struct Cluster {
    polls: Polls<Arc<Layout>>,
    /// The known nodes, in the order in which they are asked.
    members: Vec<Node>,
    members_read_at: Option<Instant>,
    /// Gives each process its own order, which spreads the load.
    order: RandomState,
}

impl Cluster {
    pub fn new(changed: &Arc<Notify>) -> Self {
        let (polls, order) = (Polls::new(changed), RandomState::new());
        Self { polls, members: Vec::new(), members_read_at: None, order }
    }

    /// Closes the connections. The members stay known, because the URL's node may have left the cluster.
    pub fn disconnect(&mut self, changed: &Arc<Notify>) {
        self.polls = Polls::new(changed);
    }

    pub fn topology(
        &mut self,
        address: &Arc<Address>,
        is_any_down: bool,
    ) -> Option<Result<Topology, Cause>> {
        let answers = self.polls.answers();
        let votes = |layout: &Layout| {
            answers.iter().filter(|other| other.value.topology == layout.topology).count()
        };
        // In a tie, the node that has just changed its mind knows more.
        let best = answers.iter().max_by_key(|answer| (votes(&answer.value), answer.since));
        if let Some(best) = best
            && self.members_read_at.is_none_or(|at| at.elapsed() > MEMBERS_KEPT_FOR)
        {
            self.members_read_at = Some(Instant::now());
            self.members.clone_from(&best.value.members);
            self.members.sort_by_cached_key(|node| self.order.hash_one(node));
        }
        let question =
            |node: &Node| Slots { address: Arc::clone(address), node: node.clone(), session: None };
        let best = best.map(|best| &best.value.topology);
        let quorum = if is_any_down { QUORUM_IN_OUTAGE } else { QUORUM };
        self.polls.ask(&self.nodes_to_ask(address, best, quorum), question);
        if self.polls.is_settling() {
            return None;
        }
        best.cloned().map(Ok).or_else(|| self.polls.failure().map(Err))
    }

    fn nodes_to_ask(
        &self,
        address: &Address,
        believed: Option<&Topology>,
        quorum: usize,
    ) -> Vec<Node> {
        let (mut nodes, mut agreeing) = (Vec::new(), 0);
        for node in &self.members {
            if agreeing < quorum {
                // A node that has not answered yet may still agree.
                let may_agree = self.polls.heard(node).is_none_or(|heard| {
                    heard.failure.is_none()
                        && heard
                            .answer
                            .is_none_or(|answer| Some(&answer.value.topology) == believed)
                });
                agreeing += usize::from(may_agree);
                nodes.push(node.clone());
            }
        }
        // The URL's host is a last resort. It may be another name of a member, which would vote twice.
        if !nodes.iter().any(|node| self.polls.answer(node).is_some()) {
            nodes.extend_from_slice(&address.nodes);
        }
        nodes
    }
}

/// `CLUSTER SLOTS`, for one node.
struct Slots {
    address: Arc<Address>,
    node: Node,
    session: Option<Session>,
}

impl Question<Arc<Layout>> for Slots {
    async fn ask(&mut self) -> Result<Arc<Layout>, Cause> {
        let session =
            Session::reuse_or_open(self.session.take(), &self.address, &self.node).await?;
        let ranges = session.query::<Vec<Vec<Value>>>("CLUSTER", &["SLOTS"]).await;
        let layout =
            parse(&ranges.map_err(|error| Cause::of(&error, &self.address.login))?, &self.node.0)?;
        self.session = Some(session);
        Ok(Arc::new(layout))
    }
}

fn parse(ranges: &[Vec<Value>], asked_host: &str) -> Result<Layout, Cause> {
    let (mut primaries, mut members) = (Vec::new(), Vec::new());
    for range in ranges {
        let [Value::Int(first), Value::Int(last), nodes @ ..] = range.as_slice() else {
            return Err(Cause::new("the reply to CLUSTER SLOTS cannot be read"));
        };
        let nodes: Vec<_> = nodes.iter().map(|node| parse_node(node, asked_host)).collect();
        if let (Ok(first), Ok(last), Some(Some(primary))) =
            (u16::try_from(*first), u16::try_from(*last), nodes.first())
        {
            primaries.push((first..=last, primary.clone()));
        }
        members.extend(nodes.into_iter().flatten());
    }
    // A node that has been removed from the cluster still answers, with no slots.
    if primaries.is_empty() {
        return Err(Cause::unserved_slots());
    }
    primaries.sort_by_key(|(slots, _)| *slots.start());
    members.sort();
    members.dedup();
    Ok(Layout { topology: Topology::Cluster(primaries), members })
}

/// A node that has no host of its own shares the asked node's. The host `?` means that it is unknown.
fn parse_node(node: &Value, asked_host: &str) -> Option<Node> {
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
    use tokio::time::sleep;

    use super::*;

    /// A node that always gives this answer, after this many milliseconds.
    struct Says(Result<Arc<Layout>, Cause>, u64);

    impl Question<Arc<Layout>> for Says {
        async fn ask(&mut self) -> Result<Arc<Layout>, Cause> {
            sleep(Duration::from_millis(self.1)).await;
            self.0.clone()
        }
    }

    fn nodes(hosts: &str) -> Vec<Node> {
        hosts.split(' ').map(|host| (host.to_owned(), 6379)).collect()
    }

    fn led_by(host: &str) -> Topology {
        Topology::Cluster(vec![(0..=16_383, (host.to_owned(), 6379))])
    }

    fn view(primary: &str) -> Arc<Layout> {
        Arc::new(Layout { topology: led_by(primary), members: nodes("a b c") })
    }

    fn address() -> Arc<Address> {
        Arc::new(Address::parse("redis://url", &[]).unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn three_working_nodes_are_asked_and_the_urls_host_only_while_none_answers() {
        let mut cluster = Cluster::new(&Arc::default());
        cluster.members = nodes("a b c d e");
        assert_eq!(
            cluster.nodes_to_ask(&address(), Some(&led_by("a")), QUORUM),
            nodes("a b c url")
        );
        cluster.polls.ask(&nodes("a"), |_| Says(Ok(view("a")), 1));
        sleep(Duration::from_millis(10)).await;
        assert_eq!(cluster.nodes_to_ask(&address(), Some(&led_by("a")), QUORUM), nodes("a b c"));
        cluster.polls.ask(&nodes("a b"), |_| Says(Err(Cause::new("it is down")), 1));
        sleep(Duration::from_millis(10)).await;
        assert_eq!(cluster.nodes_to_ask(&address(), Some(&led_by("a")), QUORUM), nodes("a b c d"));
        cluster.polls.ask(&nodes("a b c"), |_| Says(Ok(view("another")), 1));
        sleep(Duration::from_millis(10)).await;
        assert_eq!(
            cluster.nodes_to_ask(&address(), Some(&led_by("a")), QUORUM),
            nodes("a b c d e")
        );
    }

    #[tokio::test(start_paused = true)]
    async fn most_nodes_are_believed_and_in_a_tie_the_latest() {
        const SILENT: u64 = 60_000;
        // For each of three nodes, the primary that it names and when it answers.
        for (answers, expected) in [
            ([("a", 1), ("a", 2), ("b", 3)], "a"),
            ([("b", 1), ("a", 2), ("a", 3)], "a"),
            ([("a", 1), ("b", 2), ("a", SILENT)], "b"),
            ([("a", 2), ("b", 1), ("b", SILENT)], "a"),
        ] {
            let (mut cluster, all) = (Cluster::new(&Arc::default()), nodes("a b c"));
            cluster.polls.ask(&all, |node| {
                let (_, (primary, delay)) =
                    all.iter().zip(answers).find(|(one, _)| *one == node).unwrap();
                Says(Ok(view(primary)), delay)
            });
            sleep(Duration::from_secs(1)).await;
            assert!(
                cluster.topology(&address(), false) == Some(Ok(led_by(expected))),
                "{answers:?}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn more_nodes_are_asked_while_a_shard_is_down() {
        for (is_any_down, is_last_asked) in [(false, false), (true, true)] {
            let mut cluster = Cluster::new(&Arc::default());
            (cluster.members, cluster.members_read_at) =
                (nodes("a b c 127.0.0.1"), Some(Instant::now()));
            cluster.polls.ask(&nodes("a b c"), |_| Says(Ok(view("a")), 1));
            sleep(Duration::from_millis(10)).await;
            // The members were read just now, so these answers do not replace them.
            cluster.topology(&address(), is_any_down);
            assert_eq!(cluster.polls.heard(&nodes("127.0.0.1")[0]).is_some(), is_last_asked);
        }
    }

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
            assert_eq!(parse_node(&node, "asked"), expected.map(|host| (host.into(), 7000)));
        }
    }
}
