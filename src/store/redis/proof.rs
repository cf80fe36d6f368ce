//! Proves that a new URL leads to the store that is in use.
//!
//! A fresh random value is written through the connection in use, and taken away through the new URL.
//! It must be found there, and must then be gone here. A copy that follows the old store passes only the
//! first half. The old store is asked only on open connections, because its login may have been removed,
//! and the new URL's password must not go to a host that it is not meant for.
//!
//! Once the old store refuses the login, nothing can be written there. Then only the same IP addresses
//! and ports show that it is the same store.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::Duration,
};

use futures_util::future::try_join_all;
use tokio::{net::lookup_host, time::Instant};

use super::{
    address::{Address, Node},
    cause::Cause,
    connection::Session,
    discovery::{context::DiscoveryContext, polls::Question},
    link::Link,
    script::{Script, ScriptCall},
    shards::{Shards, Topology, random_key_where, slot_of},
};
use crate::{clock::millis, store::Key};

/// Replaces a value and returns the old one. An empty value only deletes. Deleting first lets the
/// script run on a full Redis.
static SWAP: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local old = redis.call('GET', KEYS[1]) redis.call('DEL', KEYS[1])
         if ARGV[1] ~= '' then redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) end return old",
    )
});

/// How long a value stays if the proof is cut short.
const VALUE_LIFE: Duration = Duration::from_secs(5);

/// Every known shard gets a Redis key. These further ones cover the shards that a proxy hides.
const FURTHER_KEYS: usize = 64;

pub const NO_PROOF: &str =
    "the old store refuses this server, so the new URL cannot be proved to lead to the same data";

pub struct IsSameStore {
    /// It leads to the old store.
    link: Arc<Link>,
    url: Arc<Address>,
    new_shards: Shards,
    is_same_database: bool,
}

impl IsSameStore {
    pub fn new(context: &DiscoveryContext, topology: Topology, is_same_database: bool) -> Self {
        let mut new_shards = Shards::default();
        new_shards.adopt(topology, Instant::now());
        let DiscoveryContext { link, address, .. } = context.clone();
        Self { link, url: address, new_shards, is_same_database }
    }

    async fn has_same_sockets(&self) -> bool {
        let old_nodes = Vec::from_iter(self.link.shards.borrow().states.keys().cloned());
        // With TLS, one address can serve many stores, each under its own name.
        if self.url.uses_tls
            || !self.is_same_database
            || old_nodes.len() != self.new_shards.states.len()
        {
            return false;
        }
        let mut old = HashSet::new();
        for node in &old_nodes {
            old.extend(sockets_of(node).await);
        }
        for node in self.new_shards.states.keys() {
            if sockets_of(node).await.is_disjoint(&old) {
                return false;
            }
        }
        true
    }

    async fn prove(&self, key: Key, sessions: &HashMap<Node, Session>) -> Result<(), Cause> {
        let slot = slot_of(key);
        // Following the new URL would cut a recovery period short, so the proof waits for its end.
        let old = self.link.current(slot).filter(|old| old.recovery_ends_at <= Instant::now());
        let new = self.new_shards.primary(slot).and_then(|node| sessions.get(node));
        let (old, new) = old.zip(new).ok_or_else(|| Cause::new("a shard cannot be asked"))?;
        let keys = self.link.keys("proof", key, &["value"]);
        let swap = async |session: &Session, value: &str| {
            let script = ScriptCall::new(&SWAP, &keys, (value, millis(VALUE_LIFE)));
            let reply = session.run::<Option<String>>(&script).await;
            reply.map_err(|error| Cause::of(&error, &session.address.login))
        };
        let value = fastrand::u128(..).to_string();
        swap(&old, &value).await?;
        // The value is removed from the old store even if the new one fails.
        let found = swap(new, "").await;
        let left = swap(&old, "").await?;
        let is_same = found? == Some(value) && left.is_none();
        is_same.then_some(()).ok_or_else(|| Cause::new("it has other data"))
    }
}

impl Question<()> for IsSameStore {
    async fn ask(&mut self) -> Result<(), Cause> {
        if self.link.shards.borrow().is_locked_out() {
            return self.has_same_sockets().await.then_some(()).ok_or_else(|| Cause::new(NO_PROOF));
        }
        // Each try connects anew, because a name may have moved since the last one.
        let mut sessions = HashMap::new();
        for node in self.new_shards.states.keys() {
            sessions.insert(node.clone(), Session::open(Arc::clone(&self.url), node).await?);
        }
        let mut keys = self.new_shards.key_on_each_primary();
        keys.extend(self.link.shards.borrow().key_on_each_primary());
        keys.extend((0..FURTHER_KEYS).filter_map(|_| random_key_where(|_| true)));
        // Another store is asked again and again, and one Redis key is enough to tell.
        self.prove(keys.pop().unwrap_or_default(), &sessions).await?;
        try_join_all(keys.into_iter().map(|key| self.prove(key, &sessions))).await.map(drop)
    }
}

async fn sockets_of(node: &Node) -> HashSet<SocketAddr> {
    lookup_host(node.clone()).await.into_iter().flatten().collect()
}
