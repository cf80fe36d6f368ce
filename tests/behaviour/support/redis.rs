//! Real Redis servers on loopback: alone, as a cluster, or under sentinels.
//! `REDIS_SERVER` names the program, which is otherwise `redis-server`.

use std::{env, process::Stdio};

use futures_util::future::join_all;
use redis::{FromRedisValue, RedisResult, ToRedisArgs, aio::MultiplexedConnection};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    net::TcpStream,
    process::{Child, Command},
};

use super::{Files, Setup, eventually, pki::Authority, store::Replicas};

pub const PASSWORD: &str = "store/p@ss";
pub const LOGIN: &str = ":store%2Fp%40ss@";
pub const PORT: u16 = 26379;
pub const TLS_PORT: u16 = 26380;

/// A loopback address that nothing else is likely to use.
pub fn loopback_host() -> String {
    format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(2..255))
}

/// A Redis server with a password. By default it has no persistence, so a restart loses all data.
pub struct Redis {
    /// Each server has its own loopback address, so that nothing takes its port during a restart.
    pub host: String,
    pub child: Child,
    arguments: Vec<String>,
    login: &'static str,
    _files: Files,
}

impl Redis {
    pub async fn start(options: &[&str]) -> Self {
        Self::start_with(None, options).await
    }

    /// With an `authority`, it also speaks TLS, on `TLS_PORT`.
    pub async fn start_with(authority: Option<&Authority>, options: &[&str]) -> Self {
        let own = ["--save", "", "--requirepass", PASSWORD, "--masterauth", PASSWORD];
        let options = [&own[..], &["--replica-announce-ip", "HOST"], options].concat();
        Self::launch(authority, "", &options, LOGIN).await
    }

    /// Starts a sentinel that monitors `primary` under the name `main`.
    pub async fn sentinel(
        authority: Option<&Authority>,
        primary: &Self,
        has_password: bool,
        timings: Timings,
    ) -> Self {
        let (guard, login) = match has_password {
            true => (format!("requirepass {PASSWORD}"), LOGIN),
            false => ("protected-mode no".into(), ""),
        };
        let host = &primary.host;
        let port = authority.map_or(PORT, |_| TLS_PORT);
        let mut config = format!(
            "{guard}\nsentinel announce-ip HOST\nsentinel monitor main {host} {port} 2\n\
             sentinel auth-pass main {PASSWORD}\n"
        );
        if timings == Timings::Short {
            config +=
                "sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 4000\n";
        }
        Self::launch(authority, &config, &["--sentinel"], login).await
    }

    /// Starts a lone sentinel that believes `host` to be the primary `main`, as of `epoch`.
    pub async fn stale_sentinel(host: &str, epoch: u64) -> Self {
        let config = format!(
            "protected-mode no\nsentinel monitor main {host} {PORT} 2\nsentinel auth-pass main {PASSWORD}\n\
             sentinel down-after-milliseconds main 100\nsentinel config-epoch main {epoch}\n"
        );
        Self::launch(None, &config, &["--sentinel"], "").await
    }

    /// Starts a cluster whose one node has every hash slot.
    pub async fn cluster_of_one(authority: Option<&Authority>, options: &[&str]) -> Self {
        let own = ["--cluster-enabled", "yes", "--cluster-announce-ip", "HOST"];
        let node = Self::start_with(authority, &[&own, options].concat()).await;
        node.query::<()>("CLUSTER", ("ADDSLOTS", Vec::from_iter(0..16384))).await;
        node.says("CLUSTER", &["INFO"], "cluster_state:ok").await;
        node
    }

    /// `HOST` in `config` or `options` stands for the server's own address.
    async fn launch(
        authority: Option<&Authority>,
        config: &str,
        options: &[&str],
        login: &'static str,
    ) -> Self {
        let host = loopback_host();
        let files = Files::new();
        let mut config = config.replace("HOST", &host);
        if let Some(authority) = authority {
            let identity = authority.issue(&[&host]);
            config += &format!(
                "tls-port {TLS_PORT}\ntls-cert-file {}\ntls-key-file {}\ntls-ca-cert-file {}\n\
                 tls-auth-clients no\ntls-cluster yes\ntls-replication yes\n",
                files.write("cert", identity.certificate),
                files.write("key", identity.key),
                files.write("ca", authority.pem()),
            );
        }
        let config = files.write("conf", config);
        let port = PORT.to_string();
        let own = [&config, "--bind", &host, "--port", &port, "--dir", &files.path("")];
        let options = options.iter().map(|option| option.replace("HOST", &host));
        let arguments: Vec<_> = own.map(String::from).into_iter().chain(options).collect();
        Self { child: Self::spawn(&host, &arguments).await, host, arguments, login, _files: files }
    }

    async fn spawn(host: &str, arguments: &[String]) -> Child {
        let child = Command::new(env::var("REDIS_SERVER").unwrap_or("redis-server".into()))
            .args(arguments)
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("redis-server on the PATH");
        eventually("Redis", async || TcpStream::connect((host, PORT)).await.ok()).await;
        child
    }

    /// Kills the server if it still runs, and starts it again.
    pub async fn restart(&mut self) {
        self.child.kill().await.unwrap();
        self.child = Self::spawn(&self.host, &self.arguments).await;
    }

    /// Restarts a cluster's node at another address, as a pod that announces none would.
    pub async fn restart_at(&mut self, host: String) {
        self.query::<()>("CLUSTER", "SAVECONFIG").await;
        let own = ["--bind", &host, "--bind-source-addr", &host, "--cluster-announce-ip", ""];
        self.arguments.extend(own.map(String::from));
        self.host = host;
        self.restart().await;
    }

    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.child.id().unwrap().cast_signed()).unwrap();
        kill_process(pid, signal).unwrap();
    }

    pub fn address(&self) -> String {
        format!("{}:{PORT}", self.host)
    }

    pub fn url(&self) -> String {
        format!("redis://{}{}", self.login, self.address())
    }

    pub fn tls_url(&self) -> String {
        format!("rediss://{LOGIN}{}:{TLS_PORT}", self.host)
    }

    pub async fn replicas(&self, setup: Setup) -> Replicas {
        Replicas::start(setup, [&self.url(), &self.url()]).await
    }

    pub async fn try_query<T: FromRedisValue>(
        &self,
        command: &str,
        arguments: impl ToRedisArgs,
    ) -> RedisResult<T> {
        redis::cmd(command).arg(arguments).query_async(&mut self.connect().await?).await
    }

    async fn connect(&self) -> RedisResult<MultiplexedConnection> {
        let config = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        redis::Client::open(self.url())?.get_multiplexed_async_connection_with_config(&config).await
    }

    pub async fn query<T: FromRedisValue>(&self, command: &str, arguments: impl ToRedisArgs) -> T {
        self.try_query(command, arguments).await.unwrap()
    }

    /// The id of a cluster's node.
    pub async fn id(&self) -> String {
        self.query("CLUSTER", "MYID").await
    }

    pub async fn keys(&self) -> Vec<String> {
        self.query("KEYS", "*").await
    }

    /// Waits until the command's reply, in redis-rs's debug form, has `part`.
    pub async fn says(&self, command: &str, arguments: &[&str], part: &str) {
        eventually(part, async || {
            let reply: redis::Value = self.try_query(command, arguments).await.ok()?;
            format!("{reply:?}").contains(part).then_some(())
        })
        .await;
    }

    pub async fn is_version_6(&self) -> bool {
        self.query::<String>("INFO", "server").await.contains("redis_version:6.")
    }

    /// Waits until it has been sent `count` more commands, besides those of this wait.
    pub async fn is_asked(&self, count: u64) {
        let mut connection = self.connect().await.unwrap();
        let mut total = async || -> u64 {
            let stats: redis::InfoDict =
                redis::cmd("INFO").arg("stats").query_async(&mut connection).await.unwrap();
            stats.get("total_commands_processed").unwrap()
        };
        let mut goal = total().await + count;
        eventually("more commands", async || {
            goal += 1;
            (total().await >= goal).then_some(())
        })
        .await;
    }

    /// Waits until this Redis replica is replicating from `primary`.
    pub async fn follows(&self, primary: &Self) {
        self.says("INFO", &["replication"], "master_link_status:up").await;
        primary.says("INFO", &["replication"], "state=online").await;
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Timings {
    /// A crash is noticed in seconds, and only one primary has a replica.
    Short,
    /// Redis's own, with two replicas under sentinels and six nodes in a cluster. Short timings would
    /// hide the time in which an old primary still takes writes.
    Default,
}

const QUICK_SYNC: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

/// Three shards. Each replica follows the primary that has its index.
pub struct Cluster {
    pub primaries: Vec<Redis>,
    pub replicas: Vec<Redis>,
}

impl Cluster {
    /// The first slot of each shard, and the end of the last.
    pub const BOUNDS: [u16; 4] = [0, 8192, 12288, 16384];

    pub async fn start(timings: Timings) -> Self {
        Self::start_with(timings, &[]).await
    }

    pub async fn start_with(timings: Timings, extra_options: &[&str]) -> Self {
        let mut options = vec![
            ["--cluster-enabled", "yes"],
            ["--cluster-announce-ip", "HOST"],
            ["--cluster-require-full-coverage", "no"],
        ];
        if timings == Timings::Short {
            // A replica that has seen no write yet would not stand for election.
            let pings = ["--repl-ping-replica-period", "1"];
            options.extend([["--cluster-node-timeout", "3000"], pings, QUICK_SYNC]);
        }
        let count = if timings == Timings::Short { 4 } else { 6 };
        let options = [options.as_flattened(), extra_options].concat();
        let mut primaries = join_all((0..count).map(|_| Redis::start(&options))).await;
        for (index, [first, end]) in Self::BOUNDS.array_windows().enumerate() {
            primaries[index].query::<()>("CLUSTER", ("SET-CONFIG-EPOCH", index + 1)).await;
            primaries[index]
                .query::<()>("CLUSTER", ("ADDSLOTS", Vec::from_iter(*first..*end)))
                .await;
        }
        for (index, node) in primaries.iter().enumerate() {
            for other in &primaries[..index] {
                node.query::<()>("CLUSTER", ("MEET", &other.host, PORT)).await;
            }
        }
        let cluster = Self { replicas: primaries.split_off(3), primaries };
        join_all(cluster.replicas.iter().zip(&cluster.primaries).map(
            async |(replica, primary)| {
                let id = primary.id().await;
                replica.says("CLUSTER", &["REPLICATE", &id], "ok").await;
                replica.follows(primary).await;
                for node in cluster.nodes() {
                    node.says("CLUSTER", &["INFO"], "cluster_slots_ok:16384").await;
                    node.says("CLUSTER", &["INFO"], "cluster_state:ok").await;
                    node.says("CLUSTER", &["NODES"], &format!("slave {id}")).await;
                }
            },
        ))
        .await;
        cluster
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Redis> {
        self.primaries.iter().chain(&self.replicas)
    }

    /// Moves a hash slot between two primaries, with the steps that `redis-cli --cluster` takes.
    pub async fn move_slot(&self, slot: u16, from: &Redis, to: &Redis) {
        let source = from.id().await;
        let target = to.id().await;
        to.query::<()>("CLUSTER", ("SETSLOT", slot, "IMPORTING", &source)).await;
        from.query::<()>("CLUSTER", ("SETSLOT", slot, "MIGRATING", &target)).await;
        loop {
            let keys: Vec<String> = from.query("CLUSTER", ("GETKEYSINSLOT", slot, 100)).await;
            if keys.is_empty() {
                break;
            }
            let options = ("REPLACE", "AUTH", PASSWORD, "KEYS", keys);
            from.query::<()>("MIGRATE", (&to.host, PORT, "", 0, 5000, options)).await;
        }
        for node in [to, from].into_iter().chain(&self.primaries) {
            node.query::<()>("CLUSTER", ("SETSLOT", slot, "NODE", &target)).await;
        }
    }
}

/// The URL that asks `sentinels` for the primary with the name `main`.
pub fn sentinel_url<'a>(sentinels: impl IntoIterator<Item = &'a Redis>) -> String {
    let hosts: Vec<_> = sentinels.into_iter().map(Redis::address).collect();
    format!("redis+sentinel://{LOGIN}{}/main", hosts.join(","))
}

/// A primary, its replicas, and three sentinels that monitor the primary under the name `main`.
pub struct Sentinels {
    pub primary: Redis,
    /// The sentinels promote the first one.
    pub replicas: Vec<Redis>,
    pub sentinels: Vec<Redis>,
}

impl Sentinels {
    pub async fn start(ask_for_password: bool, timings: Timings) -> Self {
        let (options, priorities): (&[_], &[_]) = match timings {
            Timings::Short => (&QUICK_SYNC, &["1"]),
            Timings::Default => (&[], &["1", "2"]),
        };
        let primary = Redis::start(options).await;
        let replicas = join_all(priorities.iter().map(async |priority| {
            let port = PORT.to_string();
            let options = ["--replicaof", &primary.host, &port, "--replica-priority", priority];
            let replica = Redis::start(&options).await;
            replica.follows(&primary).await;
            replica
        }))
        .await;
        let start = |_| Redis::sentinel(None, &primary, ask_for_password, timings);
        let sentinels = join_all((0..3).map(start)).await;
        for sentinel in &sentinels {
            let all_known = format!("slaves={},sentinels=3", replicas.len());
            sentinel.says("INFO", &["sentinel"], &all_known).await;
        }
        Self { primary, replicas, sentinels }
    }

    pub fn url(&self) -> String {
        self.url_with(&[0, 1, 2])
    }

    /// A URL with the sentinels that have these indexes.
    pub fn url_with(&self, indexes: &[usize]) -> String {
        sentinel_url(indexes.iter().map(|index| &self.sentinels[*index]))
    }

    /// Has the first sentinel lead a planned failover.
    pub async fn fail_over(&self) {
        self.sentinels[0].says("SENTINEL", &["FAILOVER", "main"], "ok").await;
    }
}
