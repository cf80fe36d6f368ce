//! One connection to one Redis server.
//!
//! redis-rs's cluster client is not used, because it follows a redirect by itself. A new primary
//! would then grant locks and reservations before anyone had restored the ones that it lacks.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, RedisFuture, RedisResult, aio::MultiplexedConnection,
    io::AsyncDNSResolver,
};
use tokio::{
    net::lookup_host,
    time::{Instant, timeout},
};

use super::{
    address::{Address, Node},
    cause::{Cause, WRONG_NAME},
    script::ScriptCall,
    timing::{COMMAND_TIMEOUT, CONNECT_TIMEOUT, REDIAL_INTERVAL},
};

/// Returns the result of the first attempt to end. Another starts while the earlier ones hang.
pub async fn connect(
    address: &Address,
    node: &Node,
    login: &RedisConnectionInfo,
) -> RedisResult<MultiplexedConnection> {
    let mut attempts = FuturesUnordered::new();
    loop {
        attempts.push(try_to_connect(address, node, login));
        if let Ok(Some(result)) = timeout(REDIAL_INTERVAL, attempts.next()).await {
            return result;
        }
    }
}

async fn try_to_connect(
    address: &Address,
    (host, port): &Node,
    login: &RedisConnectionInfo,
) -> RedisResult<MultiplexedConnection> {
    // The name is looked up first, so that a slow name server does not use up the connect timeout.
    let addresses = lookup_host((host.as_str(), *port)).await?.collect();
    let config = AsyncConnectionConfig::new()
        .set_dns_resolver(Resolved(addresses))
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(COMMAND_TIMEOUT));
    // The addresses are fixed, so redis-rs uses `name` only to verify the server's certificate.
    let expecting = async |name: &str| {
        let host = name.into();
        let port = *port;
        let server = match address.uses_tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        let info = server.into_connection_info()?.set_redis_settings(login.clone());
        let client = match address.roots.clone() {
            Some(roots) => Client::build_with_tls(info, roots)?,
            None => Client::open(info)?,
        };
        client.get_multiplexed_async_connection_with_config(&config).await
    };
    match (expecting(host).await, address.cluster_name().filter(|name| name != host)) {
        (Err(error), Some(name)) if error.to_string().contains(WRONG_NAME) => expecting(name).await,
        (result, _) => result,
    }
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
    pub async fn open(address: Arc<Address>, node: &Node) -> Result<Self, Cause> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let connection = connect(&address, node, &address.login).await;
        Ok(Self {
            id: COUNT.fetch_add(1, Relaxed),
            connection: connection.map_err(|error| Cause::of_connecting(&error, &address.login))?,
            address,
            recovery_ends_at: Instant::now(),
        })
    }

    pub async fn reuse_or_open(
        old: Option<Self>,
        address: &Arc<Address>,
        node: &Node,
    ) -> Result<Self, Cause> {
        match old {
            Some(session) => Ok(session),
            None => Self::open(Arc::clone(address), node).await,
        }
    }

    pub async fn query<T: FromRedisValue>(
        &self,
        command: &str,
        arguments: &[&str],
    ) -> RedisResult<T> {
        redis::cmd(command).arg(arguments).query_async(&mut self.connection.clone()).await
    }

    /// Reads one field of a section of `INFO`.
    pub async fn info(&self, section: &str, field: &str) -> RedisResult<Option<String>> {
        Ok(self.query::<redis::InfoDict>("INFO", &[section]).await?.get(field))
    }

    /// A redirect is not followed. Discovery finds the new primary, so that its recovery period applies.
    pub async fn run<T: FromRedisValue>(&self, script: &ScriptCall) -> RedisResult<T> {
        let reply = script.run(&self.connection).await;
        if reply.as_ref().is_err_and(|error| error.code() == Some("MOVED")) {
            self.address.has_redirected.store(true, Relaxed);
        }
        reply
    }
}
