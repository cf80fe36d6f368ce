//! Tries out a server that is said to be a primary, before any call depends on it.

use super::{context::DiscoveryContext, polls::Question};
use crate::store::{
    Key,
    redis::{address::Node, cause::Cause, connection::Session, probe::probe},
};

pub struct IsPrimary {
    context: DiscoveryContext,
    node: Node,
    /// A lock key that the server should serve.
    key: Key,
    session: Option<Session>,
}

impl IsPrimary {
    pub fn new(context: &DiscoveryContext, node: &Node, key: Key) -> Self {
        Self { context: context.clone(), node: node.clone(), key, session: None }
    }
}

impl Question<()> for IsPrimary {
    async fn ask(&mut self) -> Result<(), Cause> {
        let DiscoveryContext { address, link, .. } = &self.context;
        let session = Session::reuse_or_open(self.session.take(), address, &self.node).await?;
        probe(&session, link, || self.key).await?;
        self.session = Some(session);
        Ok(())
    }
}
