//! One connection, to a single server or to a cluster, and the scripts that run on it.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, ServerErrorKind, ToRedisArgs,
    aio::MultiplexedConnection,
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, Slot, SlotAddr},
};
use tokio::time::Instant;

use super::address::{Address, Node};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(1);

/// A cluster client waits for every node before it is ready, even for one that
/// has just died. This limit keeps that wait from delaying a failover.
const CLUSTER_CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// How many times a cluster client retries a command after a redirect, or while its
/// hash slot is migrating.
const CLUSTER_RETRIES: u32 = 8;

#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// One connection to a shard's primary. Each reconnection creates a new `Session`.
pub struct Session {
    pub connection: Connection,
    pub address: Arc<Address>,
    /// The end of the recovery period. No exclusive lock or reservation is granted before it.
    pub recovered_at: Instant,
}

/// Connects directly to `node`, even if it belongs to a cluster or is managed by sentinels.
pub async fn connect(
    address: &Address,
    node: &Node,
    login: RedisConnectionInfo,
) -> RedisResult<MultiplexedConnection> {
    let info = address.locate(node).into_connection_info()?.set_redis_settings(login);
    let client = match address.roots.clone() {
        Some(roots) => Client::build_with_tls(info, roots)?,
        None => Client::open(info)?,
    };
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(COMMAND_TIMEOUT));
    client.get_multiplexed_async_connection_with_config(&config).await
}

impl Connection {
    pub async fn open(address: &Address, node: &Node, is_cluster: bool) -> RedisResult<Self> {
        let login = address.login.clone();
        if !is_cluster {
            return connect(address, node, login).await.map(Self::Single);
        }
        let seed = address.locate(node).into_connection_info()?.set_redis_settings(login);
        let mut builder = ClusterClient::builder([seed])
            .connection_timeout(CLUSTER_CONNECT_TIMEOUT)
            .response_timeout(COMMAND_TIMEOUT)
            .overall_response_timeout(Some(COMMAND_TIMEOUT))
            .retries(CLUSTER_RETRIES)
            .min_retry_wait(10)
            .max_retry_wait(100);
        if let Some(roots) = address.roots.clone() {
            builder = builder.certs(roots);
        }
        builder.build()?.get_async_connection().await.map(Self::Cluster)
    }

    /// Sends `command` to the primary that has `slot`.
    pub async fn query<T: FromRedisValue>(&self, command: Cmd, slot: Slot) -> RedisResult<T> {
        match &mut self.clone() {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => {
                let node =
                    SingleNodeRoutingInfo::SpecificNode(Route::with_slot(slot, SlotAddr::Master));
                let reply =
                    connection.route_command(command, RoutingInfo::SingleNode(node)).await?;
                Ok(T::from_redis_value(reply.extract_error()?)?)
            }
        }
    }
}

impl Session {
    pub async fn run<T: FromRedisValue>(&self, call: &ScriptCall) -> RedisResult<T> {
        match self.connection.query(call.by_hash(), call.slot).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                self.load_and_run(call).await
            }
            result => result,
        }
    }

    /// Runs a script that the server has not seen yet.
    pub async fn load_and_run<T: FromRedisValue>(&self, call: &ScriptCall) -> RedisResult<T> {
        let Self { connection, .. } = self;
        // redis-rs would load the script on every node, and fail if one is down.
        // `EVAL` goes to the one node that needs it, even while a slot is moving.
        if let Connection::Cluster(_) = connection {
            return connection.query(call.command("EVAL", call.script.source), call.slot).await;
        }
        let load = redis::cmd("SCRIPT").arg("LOAD").arg(call.script.source).take();
        connection.query::<()>(load, call.slot).await?;
        connection.query(call.by_hash(), call.slot).await
    }

    pub fn recovery_left(&self) -> Duration {
        self.recovered_at.saturating_duration_since(Instant::now())
    }
}

/// A Lua script.
pub struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    pub fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().into() }
    }
}

/// A script with its Redis keys and arguments.
pub struct ScriptCall {
    script: &'static Script,
    pub slot: Slot,
    /// The number of Redis keys, the Redis keys, and then the script's own arguments.
    arguments: Vec<Vec<u8>>,
}

impl ScriptCall {
    /// All `keys` must be in the same hash slot.
    pub fn new(
        script: &'static LazyLock<Script>,
        keys: &[String],
        arguments: impl ToRedisArgs,
    ) -> Self {
        let slot = Slot::for_key(keys.first().map_or("", String::as_str));
        Self { script, slot, arguments: (keys.len(), keys, arguments).to_redis_args() }
    }

    fn by_hash(&self) -> Cmd {
        self.command("EVALSHA", &self.script.hash)
    }

    fn command(&self, name: &str, script: &str) -> Cmd {
        redis::cmd(name).arg(script).arg(&self.arguments).take()
    }
}
