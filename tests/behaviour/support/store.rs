//! The two stores, so that one test runs on both.

use std::time::Duration;

use serde_json::Value;
use tonic::Status;

use super::{Client, Server, Setup, error_metadata, eventually, reason, redis::Redis};

/// Generates two tests from each `async fn(Store)`: one on the in-memory store, and one on Redis.
/// The Redis test is ignored by default, and `.ci/run` runs it.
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
                use $crate::support::{redis::Redis, store::Store};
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

/// Servers that share a store. With Redis there are two; in memory, one server plays both parts.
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
    /// Starts a server for each URL of the store, and waits until they have reached it.
    pub async fn start(setup: Setup, urls: [&str; 2]) -> Self {
        let mut servers = Vec::new();
        for url in urls {
            servers.push(setup.clone().store(url).start().await);
        }
        for server in &servers {
            server.logged("the store is connected").await;
        }
        Self(servers)
    }

    /// Returns a client of the replica at `index`, modulo the number of replicas.
    pub fn nth(&self, index: usize) -> &Client {
        &self.0[index % self.0.len()]
    }

    /// Waits until the replicas have `calls` calls in flight in total. They must have been started
    /// with `--metrics-listen`.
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

/// Repeats an Update while it fails with STORE_UNAVAILABLE and has certainly changed nothing.
pub async fn until_the_store_is_up(client: Client, request: Value) -> Result<Value, Status> {
    for _ in 0..200 {
        match client.update(request.clone()).await {
            Err(status)
                if reason(&status) == "STORE_UNAVAILABLE"
                    && error_metadata(&status, "may_be_applied").is_none() => {}
            answer => return answer,
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    panic!("the store stayed down");
}
