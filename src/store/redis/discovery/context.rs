//! What every part of discovery is given.

use std::sync::Arc;

use tokio::sync::Notify;

use crate::{
    reload::Watched,
    store::redis::{address::Address, link::Link},
};

#[derive(Clone)]
pub struct DiscoveryContext {
    pub link: Arc<Link>,
    pub address: Arc<Address>,
    pub sentinel_password: Option<Arc<Watched<String>>>,
    /// Notified when `Discovery::topology` may have a new answer.
    pub changed: Arc<Notify>,
}
