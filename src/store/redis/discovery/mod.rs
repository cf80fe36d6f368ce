//! Finds the servers that take writes: the URL's own host, the primary that its
//! sentinels name, or the primary of each shard of its cluster.

mod cluster;
mod mode;
mod polls;
mod sentinel;
mod sentinels;

use std::{
    ops::RangeInclusive,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use tokio::sync::Notify;

pub use self::polls::{Polls, Question};
use self::{cluster::Cluster, mode::IsCluster, sentinels::Sentinels};
use super::{Address, Cause, Link, Node};
use crate::reload::Watched;

/// The primaries that accept writes.
#[derive(Clone, PartialEq)]
pub enum Topology {
    Single(Node),
    /// The primary of each range of hash slots.
    Cluster(Vec<(RangeInclusive<u16>, Node)>),
}

#[derive(Clone)]
pub struct Context {
    pub link: Arc<Link>,
    pub address: Arc<Address>,
    pub sentinel_password: Option<Arc<Watched<String>>>,
    /// Notified when `Discovery::topology` may have a new answer.
    pub changed: Arc<Notify>,
}

pub struct Discovery {
    pub context: Context,
    deployment: Deployment,
    is_cluster: Polls<Option<bool>>,
}

/// The kind of deployment, which decides where its topology is read from.
enum Deployment {
    Unknown,
    Standalone,
    Sentinels(Sentinels),
    Cluster(Cluster),
}

impl Discovery {
    pub fn new(context: Context) -> Self {
        let deployment = match context.address.has_sentinels() {
            true => Deployment::Sentinels(Sentinels::new(&context)),
            false => Deployment::Unknown,
        };
        Self { is_cluster: Polls::new(&context.changed), context, deployment }
    }

    /// Connects anew with `address`, which is another URL of the same store.
    pub fn change_address(&mut self, address: Arc<Address>) {
        let old = std::mem::replace(self, Self::new(Context { address, ..self.context.clone() }));
        if let Deployment::Cluster(mut cluster) = old.deployment {
            cluster.disconnect(&self.context.changed);
            self.deployment = Deployment::Cluster(cluster);
        }
    }

    /// What the latest answers say, or `None` while it is too early to tell. It never waits.
    pub fn topology(&mut self, is_any_down: bool) -> Option<Result<Topology, Cause>> {
        if !self.context.address.has_sentinels() {
            self.identify(is_any_down);
        }
        let address = &self.context.address;
        match &mut self.deployment {
            Deployment::Unknown => self.is_cluster.failure().map(Err),
            Deployment::Standalone => address.nodes.first().cloned().map(Topology::Single).map(Ok),
            Deployment::Sentinels(sentinels) => sentinels.topology(&self.context),
            Deployment::Cluster(cluster) => cluster.topology(address, is_any_down),
        }
    }

    /// While a primary is down, the URL may have come to lead to another kind of server.
    fn identify(&mut self, is_any_down: bool) {
        let Context { address, changed, .. } = &self.context;
        let said = self.is_cluster.answers().pop().map(|answer| answer.value);
        let has_redirected = address.has_redirected.swap(false, Relaxed);
        match (&self.deployment, if has_redirected { Some(Some(true)) } else { said }) {
            (Deployment::Unknown | Deployment::Standalone, Some(Some(true))) => {
                self.deployment = Deployment::Cluster(Cluster::new(changed))
            }
            (_, Some(Some(false))) | (Deployment::Unknown, Some(None)) => {
                self.deployment = Deployment::Standalone
            }
            _ => {}
        }
        let is_uncertain = is_any_down || matches!(self.deployment, Deployment::Unknown);
        let nodes = if is_uncertain { address.nodes.as_slice() } else { &[] };
        self.is_cluster.ask(nodes, |node| IsCluster(Arc::clone(address), node.clone()));
    }
}
