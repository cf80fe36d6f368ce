//! The store that replicas share: Redis or Valkey.

mod address;
mod cause;
mod check;
mod connection;
mod discovery;
mod identity;
mod link;
pub mod locks;
mod probe;
mod proof;
pub mod reservations;
mod script;
mod shards;
mod successor;
mod timing;
mod upkeep;

use std::sync::{Arc, atomic::AtomicUsize};

use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use self::{address::Address, cause::Cause};
use self::{
    link::Link,
    reservations::{RecentActions, restore_what_may_be_lost},
    upkeep::Upkeep,
};
use crate::{crypto::random_secret, reload::Watched, task, telemetry::Metrics};

#[derive(Clone)]
pub struct RedisSettings {
    pub address: Arc<Watched<Address>>,
    /// The sentinels' own password, where it differs from the one in the URL.
    pub sentinel_password: Option<Arc<Watched<String>>>,
}

#[derive(Clone)]
pub struct Redis {
    link: Arc<Link>,
    /// Distinguishes this process's entries in a lock's queue from those of other replicas.
    replica_id: Arc<str>,
    /// The tasks that renew and end leases.
    tasks: TaskTracker,
    /// The size of the final actions that are waiting to be stored.
    unstored_bytes: Arc<AtomicUsize>,
    recent: Arc<RecentActions>,
    /// Cancelled by `flush`, to end the tasks that have nothing left to store.
    flushing: CancellationToken,
    /// Cancelled by `abandon`, when shutdown can wait no longer.
    exiting: CancellationToken,
}

impl Redis {
    /// Connects in the background. Stores with the same `namespace` use the same Redis keys.
    pub fn open(settings: RedisSettings, namespace: &str, metrics: Arc<Metrics>) -> Self {
        let link = Arc::new(Link::new(namespace, metrics));
        Upkeep::start(Arc::clone(&link), settings);
        task::spawn("identifying the store", identity::publish(Arc::clone(&link)));
        let redis = Self {
            link,
            replica_id: random_secret().unwrap_or_else(|_| fastrand::u128(..).to_string()).into(),
            tasks: TaskTracker::new(),
            unstored_bytes: Arc::default(),
            recent: Arc::default(),
            flushing: CancellationToken::new(),
            exiting: CancellationToken::new(),
        };
        task::spawn_in(
            &redis.tasks,
            "restoring responses",
            restore_what_may_be_lost(redis.clone()),
        );
        redis
    }

    pub(super) async fn flush(&self) {
        self.flushing.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub(super) async fn abandon(&self) {
        self.exiting.cancel();
        self.flush().await;
    }
}
