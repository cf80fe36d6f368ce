//! Real Redis servers on loopback: alone, as a cluster, or under sentinels.
//! `REDIS_SERVER` names the program, which is otherwise `redis-server`.

use std::{env, process::Stdio};

use futures_util::future::join_all;
use redis::{FromRedisValue, RedisResult, ToRedisArgs};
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
        let replication = ["--repl-diskless-sync-delay", "0", "--replica-announce-ip", "HOST"];
        Self::launch(authority, "", &[&own, &replication[..], options].concat(), LOGIN).await
    }

    /// Starts a sentinel that monitors `primary` under the name `main`.
    pub async fn sentinel(
        authority: Option<&Authority>,
        primary: &Self,
        has_password: bool,
    ) -> Self {
        let (guard, login) = match has_password {
            true => (format!("requirepass {PASSWORD}"), LOGIN),
            false => ("protected-mode no".into(), ""),
        };
        let (host, port) = (&primary.host, authority.map_or(PORT, |_| TLS_PORT));
        let config = format!(
            "{guard}\nsentinel announce-ip HOST\nsentinel monitor main {host} {port} 2\n\
             sentinel auth-pass main {PASSWORD}\nsentinel down-after-milliseconds main 2000\n\
             sentinel failover-timeout main 4000\n"
        );
        Self::launch(authority, &config, &["--sentinel"], login).await
    }

    /// `HOST` in `config` or `options` stands for the server's own address.
    async fn launch(
        authority: Option<&Authority>,
        config: &str,
        options: &[&str],
        login: &'static str,
    ) -> Self {
        let host =
            format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(2..255));
        let (files, mut config) = (Files::new(), config.replace("HOST", &host));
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
        let (config, port) = (files.write("conf", config), PORT.to_string());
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
        let config = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let client = redis::Client::open(self.url())?;
        let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        redis::cmd(command).arg(arguments).query_async(&mut connection).await
    }

    pub async fn query<T: FromRedisValue>(&self, command: &str, arguments: impl ToRedisArgs) -> T {
        self.try_query(command, arguments).await.unwrap()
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

    /// Waits until this Redis replica is replicating from `primary`.
    async fn follows(&self, primary: &Self) {
        self.says("INFO", &["replication"], "master_link_status:up").await;
        primary.says("INFO", &["replication"], "state=online").await;
    }
}

/// Three shards. Only the first has a replica.
pub struct Cluster {
    pub primaries: Vec<Redis>,
    pub replica: Redis,
}

impl Cluster {
    /// The first slot of each shard, and the end of the last.
    pub const BOUNDS: [u16; 4] = [0, 8192, 12288, 16384];

    pub async fn start() -> Self {
        let options = [
            ["--cluster-enabled", "yes"],
            ["--cluster-announce-ip", "HOST"],
            ["--cluster-node-timeout", "3000"],
            ["--cluster-require-full-coverage", "no"],
            // A replica that has seen no write yet would not stand for election.
            ["--repl-ping-replica-period", "1"],
        ];
        let mut nodes = join_all((0..4).map(|_| Redis::start(options.as_flattened()))).await;
        for (index, [first, end]) in Self::BOUNDS.array_windows().enumerate() {
            nodes[index].query::<()>("CLUSTER", ("SET-CONFIG-EPOCH", index + 1)).await;
            nodes[index].query::<()>("CLUSTER", ("ADDSLOTS", Vec::from_iter(*first..*end))).await;
        }
        for (index, node) in nodes.iter().enumerate() {
            for other in &nodes[..index] {
                node.query::<()>("CLUSTER", ("MEET", &other.host, PORT)).await;
            }
        }
        let (replica, id) = (nodes.remove(3), nodes[0].query::<String>("CLUSTER", "MYID").await);
        replica.says("CLUSTER", &["REPLICATE", &id], "ok").await;
        replica.follows(&nodes[0]).await;
        for node in nodes.iter().chain([&replica]) {
            node.says("CLUSTER", &["INFO"], "cluster_slots_ok:16384").await;
            node.says("CLUSTER", &["INFO"], "cluster_state:ok").await;
            node.says("CLUSTER", &["NODES"], &format!("slave {id}")).await;
        }
        Self { primaries: nodes, replica }
    }
}

/// A primary, its replica, and three sentinels that monitor the primary under the name `main`.
pub struct Sentinels {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: Vec<Redis>,
}

impl Sentinels {
    pub async fn start(ask_for_password: bool) -> Self {
        let primary = Redis::start(&[]).await;
        let replica = Redis::start(&["--replicaof", &primary.host, &PORT.to_string()]).await;
        replica.follows(&primary).await;
        let sentinels =
            join_all((0..3).map(|_| Redis::sentinel(None, &primary, ask_for_password))).await;
        for sentinel in &sentinels {
            sentinel.says("INFO", &["sentinel"], "slaves=1,sentinels=3").await;
        }
        Self { primary, replica, sentinels }
    }

    pub fn url(&self) -> String {
        let hosts: Vec<_> = self.sentinels.iter().map(Redis::address).collect();
        format!("redis+sentinel://{LOGIN}{}/main", hosts.join(","))
    }
}
