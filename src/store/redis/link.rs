//! The connection to Redis, kept up in the background. While it is down,
//! commands fail at once, rather than each waiting to find that out.

use std::{sync::Arc, time::Duration};

use redis::{
    AsyncConnectionConfig, ErrorKind, FromRedisValue, RedisError, ScriptInvocation,
    aio::MultiplexedConnection,
};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use super::LEASE;
use crate::{reload::Watched, store::Error, telemetry::Metrics, text::clip};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(1);
const PING_INTERVAL: Duration = Duration::from_millis(500);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(1500);

/// A Redis that restarts may have forgotten who holds what. For this long after
/// an outage, holders put their leases back and nothing exclusive is granted.
const RECOVERY: Duration = Duration::from_secs(2);

const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// Where Redis is. It has no `Debug`, since it may hold a password.
pub struct Address(redis::Client);

impl Address {
    pub fn parse(url: &str) -> Result<Self, String> {
        let url = url.trim();
        let is_redis = ["redis://", "rediss://"].iter().any(|scheme| url.starts_with(scheme));
        // A `#` in a password would cut the URL short, and make a host of what stands before it.
        let client =
            (is_redis && !url.contains('#')).then(|| redis::Client::open(url).ok()).flatten();
        client.map(Self).ok_or_else(|| {
            "it is not a Redis URL; write redis[s]://[USER]:PASSWORD@HOST:PORT/DATABASE, with the password percent-encoded".into()
        })
    }
}

#[derive(Clone)]
enum State {
    Starting,
    Up { connection: MultiplexedConnection, recovered_at: Instant },
    Down(String),
}

pub struct Link {
    state: watch::Sender<State>,
    /// Says that a failover has made a replica of the server, which still answers pings.
    demoted: Notify,
    next_warning: std::sync::Mutex<Instant>,
    metrics: Arc<Metrics>,
}

impl Link {
    pub fn open(address: Arc<Watched<Address>>, metrics: Arc<Metrics>) -> Arc<Self> {
        let link = Arc::new(Self {
            state: watch::Sender::new(State::Starting),
            demoted: Notify::new(),
            next_warning: Instant::now().into(),
            metrics,
        });
        tokio::spawn(Arc::clone(&link).keep_up(address));
        link
    }

    async fn keep_up(self: Arc<Self>, address: Arc<Watched<Address>>) {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(COMMAND_TIMEOUT));
        let mut recovery = Duration::ZERO;
        loop {
            let error =
                match address.get().0.get_multiplexed_async_connection_with_config(&config).await {
                    Ok(connection) => self.watch(connection, recovery).await,
                    Err(error) => error,
                };
            let cause = describe(&error);
            self.metrics.store_down.set(1);
            if !matches!(self.state.send_replace(State::Down(cause.clone())), State::Down(_)) {
                tracing::warn!(cause, "the store is down");
            }
            recovery = RECOVERY;
            sleep(RECONNECT_INTERVAL).await;
        }
    }

    /// Offers `connection` to others for as long as it reaches a primary.
    async fn watch(&self, mut connection: MultiplexedConnection, recovery: Duration) -> RedisError {
        loop {
            if let Err(error) = redis::cmd("PING").exec_async(&mut connection).await {
                return error;
            }
            if !matches!(*self.state.borrow(), State::Up { .. }) {
                let recovered_at = Instant::now() + recovery;
                self.state.send_replace(State::Up { connection: connection.clone(), recovered_at });
                self.metrics.store_down.set(0);
                tracing::info!("the store is connected");
            }
            if timeout(PING_INTERVAL, self.demoted.notified()).await.is_ok() {
                return (ErrorKind::Client, "it is a read-only replica").into();
            }
        }
    }

    pub async fn connection(&self) -> Result<MultiplexedConnection, Error> {
        let mut states = self.state.subscribe();
        let state = states.wait_for(|state| !matches!(state, State::Starting)).await;
        match state.as_deref() {
            Ok(State::Up { connection, .. }) => Ok(connection.clone()),
            Ok(State::Down(cause)) => Err(self.failed(cause.clone())),
            _ => Err(self.failed("it has stopped".into())),
        }
    }

    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Error> {
        script.invoke_async(&mut self.connection().await?).await.map_err(|error| {
            let cause = describe(&error);
            if error.code() == Some("READONLY") {
                self.demoted.notify_one();
            }
            self.warn(&cause);
            self.failed(cause)
        })
    }

    /// Runs a script that must not be lost to a short outage.
    pub async fn insist(&self, script: &ScriptInvocation<'_>) {
        let _ = timeout(LEASE, async {
            while self.run::<()>(script).await.is_err() {
                sleep(RECONNECT_INTERVAL).await;
            }
        })
        .await;
    }

    /// How long it is until something exclusive may be granted.
    pub fn recovery_left(&self) -> Duration {
        match &*self.state.borrow() {
            State::Up { recovered_at, .. } => {
                recovered_at.saturating_duration_since(Instant::now())
            }
            _ => Duration::ZERO,
        }
    }

    /// Returns when a lease should be renewed: in a while, or when the link has come back.
    pub async fn renewal_due(&self) {
        let mut states = self.state.subscribe();
        let _ = timeout(RENEWAL_INTERVAL, states.changed()).await;
    }

    fn failed(&self, cause: String) -> Error {
        self.metrics.store_errors.inc();
        Error::Down(cause)
    }

    fn warn(&self, cause: &str) {
        if let Ok(mut next) = self.next_warning.try_lock()
            && *next <= Instant::now()
        {
            *next = Instant::now() + WARNING_INTERVAL;
            tracing::warn!(cause, "a command to the store failed");
        }
    }
}

fn describe(error: &RedisError) -> String {
    clip(&error.to_string(), 200).into()
}
