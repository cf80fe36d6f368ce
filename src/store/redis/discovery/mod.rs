//! Finds the servers that take writes: the URL's own host, the primary that its
//! sentinels name, or the primary of each shard of its cluster.

mod cluster;
mod sentinels;

use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};

use redis::{ErrorKind, FromRedisValue, ProtocolVersion, RedisConnectionInfo, RedisResult, Value};

use self::{cluster::Cluster, sentinels::Sentinels};
use super::{Address, Cause, address::Node, connection::connect};
use crate::reload::Watched;

/// The primaries that accept writes.
#[derive(Clone, PartialEq)]
pub enum Topology {
    Single(Node),
    /// The primary of each range of hash slots.
    Cluster(Vec<(RangeInclusive<u16>, Node)>),
}

pub struct Discovery {
    address: Arc<Address>,
    sentinel_password: Option<Arc<Watched<String>>>,
    source: Source,
}

/// Where the topology is read from.
enum Source {
    Unknown,
    Url(Node),
    Sentinels(Sentinels),
    Cluster(Cluster),
}

impl Discovery {
    pub fn new(address: Arc<Address>, sentinel_password: Option<Arc<Watched<String>>>) -> Self {
        Self { address, sentinel_password, source: Source::Unknown }
    }

    /// Connects anew with `address`, which is another URL of the same store.
    pub fn change_address(&mut self, address: Arc<Address>) {
        self.address = address;
        match &mut self.source {
            // The cluster's nodes are kept, because the one in the URL may have left it.
            Source::Cluster(cluster) => cluster.ask_another(),
            source => *source = Source::Unknown,
        }
    }

    /// Called after a failure, so that the next look-up does not rely on the server that
    /// answered the last one.
    pub fn distrust_source(&mut self) {
        match &mut self.source {
            Source::Url(_) => self.source = Source::Unknown,
            Source::Cluster(cluster) => cluster.ask_another(),
            Source::Unknown | Source::Sentinels(_) => {}
        }
    }

    /// Called when a command was redirected to `node`, which therefore knows of a newer topology.
    pub fn follow_redirect(&mut self, node: Node) {
        if let Source::Cluster(cluster) = &mut self.source {
            cluster.ask(node);
        }
    }

    pub async fn topology(&mut self) -> Result<Topology, Cause> {
        loop {
            match &mut self.source {
                Source::Unknown if self.address.has_sentinels() => {
                    let sentinels = Sentinels::follow(&self.address, &self.sentinel_password);
                    self.source = Source::Sentinels(sentinels);
                }
                Source::Unknown => self.source = identify(&self.address).await?,
                Source::Url(node) => return Ok(Topology::Single(node.clone())),
                Source::Sentinels(sentinels) => {
                    return sentinels.primary().await.map(Topology::Single);
                }
                Source::Cluster(cluster) => return cluster.topology(&self.address).await,
            }
        }
    }
}

/// Finds out whether the URL's host is a standalone server or part of a cluster.
async fn identify(address: &Address) -> Result<Source, Cause> {
    let node = address.nodes.first().ok_or_else(|| Cause::new("the URL has no host"))?;
    let login = address.login.clone().set_db(0).set_protocol(ProtocolVersion::RESP2);
    let mode = match mode(address, node, login).await {
        // A sentinel with no password rejects any login. Try again without one, so that the error
        // says that the server is a sentinel instead of blaming the password.
        Err(error) if error.kind() == ErrorKind::AuthenticationFailed => {
            let mode = mode(address, node, RedisConnectionInfo::default()).await;
            mode.ok().filter(|mode| mode == "sentinel").ok_or(error)
        }
        mode => mode,
    };
    match mode.map_err(|error| Cause::of_connecting(&error, &address.login))?.as_str() {
        "cluster" => Ok(Source::Cluster(Cluster::new(node.clone()))),
        "sentinel" => Err(Cause {
            text: "the server is a sentinel".into(),
            advice: "Write AUTHLETE_GRPC_STORE_URL as redis+sentinel://HOST:PORT/PRIMARY-NAME.",
        }),
        _ => Ok(Source::Url(node.clone())),
    }
}

/// Returns the server's mode: `standalone`, `cluster` or `sentinel`. It uses `HELLO`, which no ACL
/// can deny. A proxy may not support `HELLO`, and then the mode is empty.
async fn mode(address: &Address, node: &Node, login: RedisConnectionInfo) -> RedisResult<String> {
    let mut connection = connect(address, node, login).await?;
    let hello: HashMap<String, Value> = match redis::cmd("HELLO").query_async(&mut connection).await
    {
        Err(error) if error.is_io_error() || error.code() == Some("NOAUTH") => return Err(error),
        reply => reply.unwrap_or_default(),
    };
    Ok(hello
        .get("mode")
        .and_then(|mode| String::from_redis_value_ref(mode).ok())
        .unwrap_or_default())
}
