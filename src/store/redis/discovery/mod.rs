//! Finds the servers that take writes: the URL's own host, the primary that its
//! sentinels name, or the primary of each shard of its cluster.

mod cluster;
pub mod context;
pub mod is_primary;
mod mode;
pub mod polls;
mod sentinel;
mod sentinels;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use self::{
    cluster::Cluster, context::DiscoveryContext, mode::IsCluster, polls::Polls,
    sentinels::Sentinels,
};
use super::{
    address::Address,
    cause::Cause,
    shards::{Health, Topology},
};

pub struct Discovery {
    pub context: DiscoveryContext,
    deployment: Deployment,
    is_cluster: Polls<Option<bool>>,
    /// Whether a standalone store has answered `MOVED`, and has not yet said again what it is.
    has_unexplained_redirect: bool,
}

/// The kind of deployment, which decides where its topology is read from.
enum Deployment {
    Unknown,
    Standalone,
    Sentinels(Sentinels),
    Cluster(Cluster),
}

impl Discovery {
    pub fn new(context: DiscoveryContext) -> Self {
        let deployment = match context.address.has_sentinels() {
            true => Deployment::Sentinels(Sentinels::new(&context)),
            false => Deployment::Unknown,
        };
        Self {
            is_cluster: Polls::new(&context.changed),
            context,
            deployment,
            has_unexplained_redirect: false,
        }
    }

    /// Connects anew with `address`, which is another URL of the same store.
    pub fn change_address(&mut self, address: Arc<Address>) {
        let old = std::mem::replace(
            self,
            Self::new(DiscoveryContext { address, ..self.context.clone() }),
        );
        if let Deployment::Cluster(mut cluster) = old.deployment {
            cluster.disconnect();
            self.deployment = Deployment::Cluster(cluster);
        }
    }

    /// What the latest answers say, or `None` while it is too early to tell. It never waits.
    pub fn topology(&mut self, health: Health) -> Option<Result<Topology, Cause>> {
        if !self.context.address.has_sentinels() {
            self.identify(health != Health::Up);
        }
        let address = &self.context.address;
        match &mut self.deployment {
            Deployment::Unknown => self.is_cluster.failure().map(Err),
            Deployment::Standalone => address.nodes.first().cloned().map(Topology::Single).map(Ok),
            Deployment::Sentinels(sentinels) => sentinels.topology(&self.context),
            Deployment::Cluster(cluster) => cluster.topology(&self.context, health),
        }
    }

    /// While a primary is down, or after a redirect, the URL may have come to lead to another kind of
    /// server. A redirect alone proves nothing, because a proxy in front of a cluster can pass one on.
    fn identify(&mut self, is_any_down: bool) {
        let DiscoveryContext { address, changed, .. } = &self.context;
        let is_standalone = matches!(self.deployment, Deployment::Standalone);
        self.has_unexplained_redirect |=
            address.has_redirected.swap(false, Relaxed) && is_standalone;
        if let Some(said) = self.is_cluster.answers().pop().map(|answer| answer.value) {
            // A cluster that does not answer `HELLO` shows itself only by its redirects.
            let is_cluster = said.or(self.has_unexplained_redirect.then_some(true));
            self.has_unexplained_redirect = false;
            match (&self.deployment, is_cluster) {
                (Deployment::Unknown | Deployment::Standalone, Some(true)) => {
                    self.deployment = Deployment::Cluster(Cluster::new(changed));
                }
                (_, Some(false)) | (Deployment::Unknown, None) => {
                    self.deployment = Deployment::Standalone
                }
                _ => {}
            }
        }
        let is_uncertain = is_any_down
            || self.has_unexplained_redirect
            || matches!(self.deployment, Deployment::Unknown);
        let nodes = if is_uncertain { address.nodes.as_slice() } else { &[] };
        self.is_cluster.ask(nodes, |node| IsCluster(Arc::clone(address), node.clone()));
    }
}
