//! The store that replicas share: Redis or Valkey.

mod link;
pub mod locks;
pub mod reservations;

use std::{sync::Arc, time::Duration};

use tokio_util::task::TaskTracker;

pub use self::link::Address;
use self::link::Link;
use super::{Error, Key, Mode};
use crate::{crypto::random_secret, reload::Watched, telemetry::Metrics};

/// How long a lease outlasts its last renewal, and so a replica that has died.
const LEASE: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct Redis {
    link: Arc<Link>,
    /// Its version is that of the keys and the scripts.
    prefix: Arc<str>,
    /// The tasks that renew and end leases.
    keepers: TaskTracker,
}

impl Redis {
    /// Connects in the background. Stores with the same `namespace` share their keys.
    pub fn open(address: Arc<Watched<Address>>, namespace: &str, metrics: Arc<Metrics>) -> Self {
        Self {
            link: Link::open(address, metrics),
            prefix: format!("authlete-grpc:v1:{namespace}").into(),
            keepers: TaskTracker::new(),
        }
    }

    /// Does all that a lock does, on a key of its own.
    pub async fn check(&self) -> Result<(), Error> {
        let key = crate::crypto::sha256(unique_id()?);
        self.lock(key, Mode::Exclusive).await?.confirm().await?;
        self.settled().await;
        Ok(())
    }

    /// The eviction policy, if the server tells it and it is one that drops keys.
    pub async fn evicting_policy(&self) -> Option<String> {
        let mut connection = self.link.connection().await.ok()?;
        let info: redis::InfoDict =
            redis::cmd("INFO").arg("memory").query_async(&mut connection).await.ok()?;
        info.get("maxmemory_policy").filter(|policy| policy != "noeviction")
    }

    pub(super) async fn settled(&self) {
        self.keepers.close();
        self.keepers.wait().await;
    }

    /// The braces keep the parts of one key together behind a sharding proxy.
    fn names<const N: usize>(&self, kind: &str, key: Key, parts: [&str; N]) -> [String; N] {
        let hash = hex::encode(key);
        parts.map(|part| format!("{}:{kind}:{{{hash}}}:{part}", self.prefix))
    }
}

fn unique_id() -> Result<String, Error> {
    random_secret().map_err(|error| Error::Down(error.to_string()))
}

fn millis(duration: Duration) -> u64 {
    duration.as_micros().div_ceil(1000).try_into().unwrap_or(u64::MAX)
}
