//! Tries out whether an address leads to a certain primary of a cluster.

use std::collections::HashSet;

use redis::cluster_routing::Slot;

use super::view::{NodeId, read_view};
use crate::store::redis::{
    address::Node,
    cause::Cause,
    connection::Session,
    discovery::{context::DiscoveryContext, polls::Question},
    probe::probe,
    shards::random_key_where,
};

pub struct LeadsTo {
    context: DiscoveryContext,
    id: NodeId,
    address: Node,
    session: Option<Session>,
}

impl LeadsTo {
    pub fn new(context: &DiscoveryContext, id: &NodeId, address: &Node) -> Self {
        Self { context: context.clone(), id: id.clone(), address: address.clone(), session: None }
    }
}

impl Question<()> for LeadsTo {
    /// The server must list hash slots for the id, which an unrelated Redis at a reused address does
    /// not. It must then serve one of them, which the cluster's other nodes do not. `CLUSTER MYID`
    /// would be simpler, but the documented ACL does not allow it.
    async fn ask(&mut self) -> Result<(), Cause> {
        let url = &self.context.address;
        let session = Session::reuse_or_open(self.session.take(), url, &self.address).await?;
        let view = read_view(&session, &self.address).await?;
        let ranges = view.owners.into_iter().filter(|(_, owner)| *owner == self.id);
        let slots: HashSet<_> = ranges.flat_map(|(slots, _)| slots).filter_map(Slot::new).collect();
        if slots.is_empty() {
            return Err(Cause::new("the address leads to another Redis"));
        }
        let choose_key = || random_key_where(|slot| slots.contains(&slot)).unwrap_or_default();
        probe(&session, &self.context.link, choose_key).await?;
        self.session = Some(session);
        Ok(())
    }
}
