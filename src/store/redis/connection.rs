//! One connection to one Redis server, and the scripts that run on it.
//!
//! redis-rs's cluster client is not used, because it follows a redirect by itself. A new primary
//! would then grant locks and reservations before anyone had restored the ones that it lacks.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, RedisConnectionInfo,
    RedisFuture, RedisResult, aio::MultiplexedConnection, io::AsyncDNSResolver,
};
use tokio::{net::lookup_host, time::Instant};

use super::{
    address::{Address, Node},
    script::ScriptCall,
    timing::{COMMAND_TIMEOUT, CONNECT_TIMEOUT},
};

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
    // The name is looked up first, so that a slow name server does not use up the connect timeout.
    let addresses = lookup_host((node.0.as_str(), node.1)).await?.collect();
    let config = AsyncConnectionConfig::new()
        .set_dns_resolver(Resolved(addresses))
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(COMMAND_TIMEOUT));
    client.get_multiplexed_async_connection_with_config(&config).await
}

/// Gives redis-rs the addresses that were already looked up.
struct Resolved(Vec<SocketAddr>);

impl AsyncDNSResolver for Resolved {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        _: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async { Ok(Box::new(self.0.iter().copied()) as _) })
    }
}

/// One connection to a shard's primary. Each reconnection creates a new `Session`.
#[derive(Clone)]
pub struct Session {
    /// Tells this session apart from every other in the process.
    pub id: u64,
    pub connection: MultiplexedConnection,
    pub address: Arc<Address>,
    /// The end of the recovery period, which new locks and reservations wait for.
    pub recovery_ends_at: Instant,
}

impl Session {
    pub async fn open(address: Arc<Address>, node: &Node) -> RedisResult<Self> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let connection = connect(&address, node, address.login.clone()).await?;
        Ok(Self {
            id: COUNT.fetch_add(1, Relaxed),
            connection,
            address,
            recovery_ends_at: Instant::now(),
        })
    }

    pub fn recovering_until(&self, recovery_ends_at: Instant) -> Self {
        Self { recovery_ends_at, ..self.clone() }
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.connection.clone()).await
    }

    /// Reads one field of a section of `INFO`.
    pub async fn info(&self, section: &str, field: &str) -> RedisResult<Option<String>> {
        let info: redis::InfoDict = self.query(redis::cmd("INFO").arg(section)).await?;
        Ok(info.get(field))
    }

    pub async fn run<T: FromRedisValue>(&self, script: &ScriptCall) -> RedisResult<T> {
        script.run(&self.connection).await
    }

    pub fn recovery_left(&self) -> Duration {
        self.recovery_ends_at.saturating_duration_since(Instant::now())
    }
}
