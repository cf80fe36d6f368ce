//! Tries out a server that is said to be a primary, before any call depends on it.

use super::{Context, polls::Question};
use crate::store::{
    Key,
    redis::{Cause, address::Node, connection::Session, probe::probe},
};

pub struct IsPrimary {
    context: Context,
    node: Node,
    /// A lock key that the server should serve.
    key: Key,
    session: Option<Session>,
}

impl IsPrimary {
    pub fn new(context: &Context, node: &Node, key: Key) -> Self {
        Self { context: context.clone(), node: node.clone(), key, session: None }
    }
}

impl Question<()> for IsPrimary {
    async fn ask(&mut self) -> Result<(), Cause> {
        let Context { address, link, .. } = &self.context;
        let session = Session::reuse_or_open(self.session.take(), address, &self.node).await?;
        probe(&session, link, || self.key).await?;
        self.session = Some(session);
        Ok(())
    }
}
