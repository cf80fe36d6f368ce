//! Tries out a server that is said to be a primary, before any call depends on it.

use std::sync::Arc;

use super::polls::Question;
use crate::store::{
    Key,
    redis::{Address, Cause, address::Node, connection::Session, link::Link, probe::probe},
};

pub struct IsPrimary {
    link: Arc<Link>,
    address: Arc<Address>,
    node: Node,
    /// A lock key that the server should serve.
    key: Key,
    session: Option<Session>,
}

impl IsPrimary {
    pub fn new(link: &Arc<Link>, address: &Arc<Address>, node: &Node, key: Key) -> Self {
        let (link, address) = (Arc::clone(link), Arc::clone(address));
        Self { link, address, node: node.clone(), key, session: None }
    }
}

impl Question<()> for IsPrimary {
    async fn ask(&mut self) -> Result<(), Cause> {
        let session =
            Session::reuse_or_open(self.session.take(), &self.address, &self.node).await?;
        probe(&session, &self.link, || self.key).await?;
        self.session = Some(session);
        Ok(())
    }
}
