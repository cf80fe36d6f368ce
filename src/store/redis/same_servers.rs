//! Finds out whether a new URL leads to the very Redis servers that the old one did, by other names.
//!
//! The old servers are asked only on the connections that are already open. Their login may have been
//! removed, and the new URL's password must not go to a host that it is not meant for.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use redis::RedisResult;
use tokio::net::lookup_host;

use super::{
    address::{Address, Node},
    cause::Cause,
    connection::Session,
    discovery::{
        context::DiscoveryContext,
        polls::{Polls, Question},
    },
    link::Link,
    shards::ShardState,
};

/// What tells one Redis server from another.
#[derive(Clone, PartialEq)]
struct Marks {
    /// The id of its process, unless an ACL or a proxy denies `INFO`.
    run_id: Option<String>,
    /// What its name resolves to.
    addresses: Vec<SocketAddr>,
}

impl Marks {
    /// With TLS, one address can serve many stores, each under its own name.
    fn is_same_server(&self, other: &Self, uses_tls: bool) -> bool {
        let is_same_process = self.run_id.is_some() && self.run_id == other.run_id;
        is_same_process || (!uses_tls && self.is_at_any_of(&other.addresses))
    }

    fn is_at_any_of(&self, addresses: &[SocketAddr]) -> bool {
        self.addresses.iter().any(|address| addresses.contains(address))
    }
}

pub struct SameServers {
    /// It has the new URL.
    context: DiscoveryContext,
    old: Polls<Marks>,
    new: Polls<Marks>,
    /// What each new name resolved to when it led to an old server. A restart changes the `run_id`,
    /// but the name is still the same server's while it resolves to the same.
    recognised: HashMap<Node, Vec<SocketAddr>>,
}

impl SameServers {
    pub fn new(context: &DiscoveryContext) -> Self {
        Self {
            context: context.clone(),
            old: Polls::new(&context.changed),
            new: Polls::new(&context.changed),
            recognised: HashMap::new(),
        }
    }

    /// Whether the primaries `old` and `new` have been found to be the same servers. It never waits.
    pub fn compare(&mut self, old: &[Node], new: &[Node]) -> bool {
        let DiscoveryContext { link, address: url, .. } = &self.context;
        self.old.ask(old, |node| OldMarks { link: Arc::clone(link), node: node.clone() });
        self.new.ask(new, |node| NewMarks {
            url: Arc::clone(url),
            node: node.clone(),
            session: None,
        });
        let old_marks = self.old.answers();
        let mut is_recognised = |node: &Node| {
            let Some(marks) = self.new.answer(node).map(|answer| answer.value) else {
                return false;
            };
            if old_marks.iter().any(|old| old.value.is_same_server(&marks, url.uses_tls)) {
                self.recognised.insert(node.clone(), marks.addresses.clone());
            }
            self.recognised.get(node).is_some_and(|addresses| marks.is_at_any_of(addresses))
        };
        let recognised = new.iter().filter(|node| is_recognised(node)).count();
        !old.is_empty() && [new.len(), recognised] == [old.len(); 2]
    }
}

struct OldMarks {
    link: Arc<Link>,
    node: Node,
}

impl Question<Marks> for OldMarks {
    async fn ask(&mut self) -> Result<Marks, Cause> {
        let state = self.link.shards.borrow().states.get(&self.node).cloned();
        let run_id = match state {
            Some(ShardState::Up(session)) => run_id(&session).await.unwrap_or_default(),
            _ => None,
        };
        Ok(Marks { run_id, addresses: addresses_of(&self.node).await })
    }
}

struct NewMarks {
    url: Arc<Address>,
    node: Node,
    session: Option<Session>,
}

impl Question<Marks> for NewMarks {
    async fn ask(&mut self) -> Result<Marks, Cause> {
        let session = Session::reuse_or_open(self.session.take(), &self.url, &self.node).await?;
        let run_id = match run_id(&session).await {
            Err(error) if error.is_io_error() => return Err(Cause::of(&error, &self.url.login)),
            read => read.unwrap_or_default(),
        };
        self.session = Some(session);
        Ok(Marks { run_id, addresses: addresses_of(&self.node).await })
    }
}

async fn run_id(session: &Session) -> RedisResult<Option<String>> {
    Ok(session.info("server", "run_id").await?.filter(|id| !id.is_empty()))
}

async fn addresses_of(node: &Node) -> Vec<SocketAddr> {
    lookup_host(node.clone()).await.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_is_known_by_its_run_id_and_without_tls_by_its_address() {
        let marks = |(run_id, port): (Option<&str>, u16)| Marks {
            run_id: run_id.map(String::from),
            addresses: vec![([127, 0, 0, 1], port).into()],
        };
        // The last columns say whether they are the same without TLS, and with it.
        for (one, other, expected) in [
            ((Some("a"), 1), (Some("a"), 2), [true, true]),
            ((Some("a"), 1), (Some("b"), 2), [false, false]),
            ((None, 1), (Some("b"), 1), [true, false]),
            ((None, 1), (None, 2), [false, false]),
        ] {
            let found =
                [false, true].map(|uses_tls| marks(one).is_same_server(&marks(other), uses_tls));
            assert_eq!(found, expected, "{one:?} {other:?}");
        }
    }
}
