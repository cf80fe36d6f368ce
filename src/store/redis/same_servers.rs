//! Finds out whether a new URL leads to the very Redis servers that the old one did, by other names.

use std::{net::SocketAddr, sync::Arc};

use tokio::{net::lookup_host, sync::Notify};

use super::{
    address::{Address, Node},
    cause::Cause,
    connection::Session,
    discovery::polls::{Polls, Question},
};

/// What tells one Redis server from another.
#[derive(Clone, PartialEq)]
struct Marks {
    /// The id of its process, unless an ACL or a proxy denies `INFO`.
    run_id: Option<String>,
    /// What its name resolves to. This is empty with TLS, where one address can serve many stores,
    /// each under its own name.
    addresses: Vec<SocketAddr>,
}

impl Marks {
    fn is_same_server(&self, other: &Self) -> bool {
        match (&self.run_id, &other.run_id) {
            (Some(own), Some(others)) => own == others,
            _ => self.addresses.iter().any(|address| other.addresses.contains(address)),
        }
    }
}

pub struct SameServers {
    /// The old URL's hosts are asked with the new URL's login, because the old one may have been removed.
    old_url: Arc<Address>,
    new_url: Arc<Address>,
    old: Polls<Marks>,
    new: Polls<Marks>,
}

impl SameServers {
    pub fn new(old_url: &Address, new_url: &Arc<Address>, changed: &Arc<Notify>) -> Self {
        Self {
            old_url: Arc::new(old_url.with_login_of(new_url)),
            new_url: Arc::clone(new_url),
            old: Polls::new(changed),
            new: Polls::new(changed),
        }
    }

    /// Whether the primaries `old` and `new` have been found to be the same servers. It never waits.
    pub fn compare(&mut self, old: &[Node], new: &[Node]) -> bool {
        self.old.ask(old, |node| ReadMarks::new(&self.old_url, node));
        self.new.ask(new, |node| ReadMarks::new(&self.new_url, node));
        let new_marks = self.new.answers();
        let has_twin = |node| {
            let answer = self.old.answer(node);
            answer
                .is_some_and(|old| new_marks.iter().any(|new| old.value.is_same_server(&new.value)))
        };
        !old.is_empty() && old.len() == new.len() && old.iter().all(has_twin)
    }
}

struct ReadMarks {
    url: Arc<Address>,
    node: Node,
    session: Option<Session>,
}

impl ReadMarks {
    fn new(url: &Arc<Address>, node: &Node) -> Self {
        Self { url: Arc::clone(url), node: node.clone(), session: None }
    }
}

impl Question<Marks> for ReadMarks {
    async fn ask(&mut self) -> Result<Marks, Cause> {
        let session = Session::reuse_or_open(self.session.take(), &self.url, &self.node).await?;
        let run_id = match session.info("server", "run_id").await {
            Err(error) if error.is_io_error() => return Err(Cause::of(&error, &self.url.login)),
            read => read.ok().flatten().filter(|id| !id.is_empty()),
        };
        let mut addresses = Vec::new();
        if !self.url.uses_tls {
            addresses.extend(lookup_host(self.node.clone()).await.into_iter().flatten());
        }
        self.session = Some(session);
        Ok(Marks { run_id, addresses })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_count_only_where_a_run_id_is_missing() {
        let marks = |(run_id, port): (Option<&str>, u16)| Marks {
            run_id: run_id.map(String::from),
            addresses: vec![([127, 0, 0, 1], port).into()],
        };
        for (one, other, expected) in [
            ((Some("a"), 1), (Some("a"), 2), true),
            ((Some("a"), 1), (Some("b"), 1), false),
            ((None, 1), (Some("b"), 1), true),
            ((None, 1), (None, 2), false),
        ] {
            assert_eq!(marks(one).is_same_server(&marks(other)), expected, "{one:?} {other:?}");
        }
    }
}
