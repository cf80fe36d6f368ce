//! The two stores, so that one test runs on both.

use std::process::Stdio;

use tokio::{
    net::TcpStream,
    process::{Child, Command},
};

use super::{Client, Files, Server, Setup, eventually};

pub const PASSWORD: &str = "store/p@ss";

/// Makes each `async fn(Store)` a test in memory, and one on Redis that
/// `.ci/run` runs.
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod in_memory {$(
            #[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                super::$test($crate::support::store::Store::Memory).await;
            }
        )*}
        mod on_redis {$(
            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs redis-server"]
            async fn $test() {
                use $crate::support::store::{Redis, Store};
                super::$test(Store::Redis(Redis::start(&[]).await.into())).await;
            }
        )*}
    };
}
pub(crate) use on_both_stores;

pub enum Store {
    Memory,
    Redis(Box<Redis>),
}

/// Servers that share a store: two on Redis, and one that stands for both in memory.
pub struct Replicas(pub Vec<Server>);

impl Store {
    pub async fn replicas(&self, setup: Setup) -> Replicas {
        match self {
            Self::Memory => Replicas(vec![setup.start().await]),
            Self::Redis(redis) => redis.replicas(setup).await,
        }
    }
}

impl Replicas {
    /// A client of the replicas in turn.
    pub fn nth(&self, index: usize) -> &Client {
        &self.0[index % self.0.len()]
    }

    /// Starts them with `--metrics-listen` to use this.
    pub async fn have_in_flight(&self, calls: usize) {
        eventually("calls in flight", async || {
            let mut sum = 0.0;
            for server in &self.0 {
                sum += server.metric("calls_in_flight").await?;
            }
            (sum == calls as f64).then_some(())
        })
        .await;
    }
}

/// A `redis-server` with a password, which forgets all when it stops.
pub struct Redis {
    /// A loopback address of its own, so that its port stays free over a restart.
    pub host: String,
    pub child: Child,
    options: Vec<String>,
    files: Files,
}

impl Redis {
    pub async fn start(options: &[&str]) -> Self {
        let host =
            format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(2..255));
        let (options, files) =
            (options.iter().map(ToString::to_string).collect::<Vec<_>>(), Files::new());
        Self { child: Self::spawn(&host, &options, &files).await, host, options, files }
    }

    async fn spawn(host: &str, options: &[String], files: &Files) -> Child {
        let child = Command::new("redis-server")
            .args(["--bind", host, "--port", "26379", "--save", "", "--dir", &files.path("")])
            .args(["--requirepass", PASSWORD])
            .args(options)
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("redis-server on the PATH");
        eventually("Redis", async || TcpStream::connect((host, 26379)).await.ok()).await;
        child
    }

    pub async fn restart(&mut self) {
        self.child.kill().await.unwrap();
        self.child = Self::spawn(&self.host, &self.options, &self.files).await;
    }

    pub fn url(&self) -> String {
        format!("redis://:store%2Fp%40ss@{}:26379", self.host)
    }

    pub async fn replicas(&self, setup: Setup) -> Replicas {
        let setup = setup.env("AUTHLETE_GRPC_STORE_URL", &self.url());
        Replicas(vec![setup.start().await, setup.start().await])
    }

    pub async fn query<T: redis::FromRedisValue>(
        &self,
        command: &str,
        arguments: impl redis::ToRedisArgs,
    ) -> T {
        let client = redis::Client::open(self.url()).unwrap();
        let mut connection = client.get_multiplexed_async_connection().await.unwrap();
        redis::cmd(command).arg(arguments).query_async(&mut connection).await.unwrap()
    }

    pub async fn keys(&self) -> Vec<String> {
        self.query("KEYS", "*").await
    }
}
