//! Finds the servers that take writes: the URL's own host, the primary that its
//! sentinels name, or the primary of each shard of its cluster.

use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};

use redis::{
    ConnectionAddr, ErrorKind, FromRedisValue, ProtocolVersion, RedisConnectionInfo, RedisError,
    RedisResult, TlsMode, Value,
    aio::MultiplexedConnection,
    sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType},
};

use super::{Address, Cause, address::Node, connection::connect};

/// The primaries that accept writes.
#[derive(Clone, PartialEq)]
pub enum Topology {
    Single(Node),
    /// The primary of each range of hash slots.
    Cluster(Vec<(RangeInclusive<u16>, Node)>),
}

pub struct Discovery {
    pub address: Arc<Address>,
    source: Source,
}

/// Where the topology is read from.
enum Source {
    Unknown,
    Url(Node),
    /// A client for each login that the sentinels may want, the likeliest first.
    Sentinels(Vec<SentinelClient>),
    Cluster {
        /// Every known node. The first one is asked for the topology.
        nodes: Vec<Node>,
        connection: Option<MultiplexedConnection>,
    },
}

impl Discovery {
    pub fn new(address: Arc<Address>) -> Self {
        Self { address, source: Source::Unknown }
    }

    /// Called after a failure, so that the next look-up does not rely on the server that
    /// answered the last one.
    pub fn reset_source(&mut self) {
        match &mut self.source {
            Source::Url(_) => self.source = Source::Unknown,
            // A node that is cut off from the rest would keep naming the old primary.
            Source::Cluster { nodes, connection } => {
                *connection = None;
                fastrand::shuffle(nodes);
            }
            Source::Unknown | Source::Sentinels(_) => {}
        }
    }

    pub async fn topology(&mut self) -> Result<Topology, Cause> {
        let address = &*self.address;
        let found = loop {
            match &mut self.source {
                Source::Unknown => self.source = identify(address).await?,
                Source::Url(node) => break Ok(Topology::Single(node.clone())),
                Source::Sentinels(clients) => break ask_sentinels(clients).await,
                Source::Cluster { nodes, connection } => {
                    break ask_cluster(address, nodes, connection).await;
                }
            }
        };
        found.map_err(|error| {
            self.reset_source();
            Cause::of(&error, &self.address)
        })
    }
}

/// Finds out what kind of Redis the URL leads to.
async fn identify(address: &Address) -> Result<Source, Cause> {
    let cause = |error| Cause::of(&error, address);
    if let Some(name) = &address.primary_name {
        let (user, password) = (address.login.username(), address.login.password());
        let mut logins = vec![(user, password), (None, password), (None, None)];
        logins.dedup();
        let clients = logins.into_iter().map(|login| sentinel_client(address, name, login));
        return clients.collect::<RedisResult<_>>().map(Source::Sentinels).map_err(cause);
    }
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
    match mode.map_err(cause)?.as_str() {
        "cluster" => Ok(Source::Cluster { nodes: vec![node.clone()], connection: None }),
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

fn sentinel_client(
    address: &Address,
    name: &str,
    (sentinel_user, sentinel_password): (Option<&str>, Option<&str>),
) -> RedisResult<SentinelClient> {
    let sentinels = address.nodes.iter().map(|node| address.locate(node));
    let mut builder = SentinelClientBuilder::new(sentinels, name, SentinelServerType::Master)?;
    if let Some(user) = sentinel_user {
        builder = builder.set_client_to_sentinel_username(user);
    }
    if let Some(password) = sentinel_password {
        builder = builder.set_client_to_sentinel_password(password);
    }
    // The client logs in to the primary too, to confirm its role.
    if let Some(user) = address.login.username() {
        builder = builder.set_client_to_redis_username(user);
    }
    if let Some(password) = address.login.password() {
        builder = builder.set_client_to_redis_password(password);
    }
    if address.uses_tls {
        builder = builder.set_client_to_redis_tls_mode(TlsMode::Secure);
    }
    if let Some(roots) = &address.roots {
        builder = builder
            .set_client_to_sentinel_certificates(roots.clone())
            .set_client_to_redis_certificates(roots.clone());
    }
    builder.build()
}

async fn ask_sentinels(clients: &mut [SentinelClient]) -> RedisResult<Topology> {
    let mut errors = Vec::new();
    for _ in 0..clients.len() {
        let Some(client) = clients.first_mut() else { break };
        match client.async_get_client().await.as_ref().map(|to| to.get_connection_info().addr()) {
            Ok(ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) => {
                return Ok(Topology::Single((host.clone(), *port)));
            }
            Ok(_) => {}
            // This login works, and a failover is probably under way.
            Err(error) if error.kind() == ErrorKind::MasterNameNotFoundBySentinel => {
                return Err(error.clone());
            }
            Err(error) => errors.push(error.clone()),
        }
        clients.rotate_left(1);
    }
    // All logins but one are expected to be refused, so prefer an error that is
    // not about the login.
    let most_useful = errors.into_iter().min_by_key(|error| {
        let text = error.to_string();
        (
            text.contains("NOAUTH") || text.contains("without any password"),
            text.contains("WRONGPASS"),
        )
    });
    Err(most_useful.unwrap_or_else(|| (ErrorKind::Client, "no sentinel answered").into()))
}

async fn ask_cluster(
    address: &Address,
    nodes: &mut Vec<Node>,
    connection: &mut Option<MultiplexedConnection>,
) -> RedisResult<Topology> {
    let malformed = || RedisError::from((ErrorKind::Parse, "CLUSTER SLOTS cannot be read"));
    let asked = nodes.first().cloned().ok_or_else(malformed)?;
    let connection = match connection {
        Some(connection) => connection,
        None => connection.insert(connect(address, &asked, address.login.clone()).await?),
    };
    let ranges: Vec<Vec<Value>> =
        redis::cmd("CLUSTER").arg("SLOTS").query_async(connection).await?;

    let mut primaries = Vec::new();
    let mut known = address.nodes.clone();
    for range in &ranges {
        let [Value::Int(first), Value::Int(last), members @ ..] = range.as_slice() else {
            return Err(malformed());
        };
        let members: Vec<_> = members.iter().map(|member| cluster_node(member, &asked)).collect();
        if let (Ok(first), Ok(last), Some(Some(primary))) =
            (u16::try_from(*first), u16::try_from(*last), members.first())
        {
            primaries.push((first..=last, primary.clone()));
        }
        known.extend(members.into_iter().flatten());
    }
    // A node that has been removed from the cluster still answers, with no slots.
    if primaries.is_empty() {
        return Err(redis::make_extension_error("CLUSTERDOWN".into(), None));
    }
    known.sort();
    known.dedup();
    known.retain(|node| *node != asked);
    *nodes = [vec![asked], known].concat();
    primaries.sort_by_key(|(slots, _)| *slots.start());
    Ok(Topology::Cluster(primaries))
}

/// Parses one node of a `CLUSTER SLOTS` reply. A node with no host is on the same host as `asked`.
fn cluster_node(member: &Value, asked: &Node) -> Option<Node> {
    let [host, port, ..] = member.as_sequence()? else { return None };
    let host = Option::<String>::from_redis_value_ref(host).ok()?.filter(|host| !host.is_empty());
    Some((host.unwrap_or_else(|| asked.0.clone()), u16::from_redis_value_ref(port).ok()?))
}
