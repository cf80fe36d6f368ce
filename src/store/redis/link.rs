//! Runs scripts on whichever primary serves their hash slot. While a shard is down, its scripts fail
//! at once instead of each waiting for a timeout. `upkeep.rs` maintains the connections.

use std::{sync::Arc, time::Duration};

use redis::{FromRedisValue, cluster_routing::Slot};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep_until, timeout},
};

use super::{
    cause::Cause,
    connection::Session,
    script::{ScriptCall, ScriptKeys, is_refusal, is_transient_refusal},
    shards::{ShardState, Shards},
    timing::{CALL_PATIENCE, REFUSAL_PAUSE},
};
use crate::{
    store::{Key, StoreError},
    telemetry::{Metrics, Throttle},
};

/// The pause before a failed script is retried doubles from the first of these to the second.
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Link {
    /// The prefix of every Redis key. It includes the version of the key layout and the scripts.
    pub prefix: String,
    pub shards: watch::Sender<Shards>,
    pub metrics: Arc<Metrics>,
    warnings: Throttle,
}

/// Whether a script waits for the recovery period of a primary that has just taken over.
#[derive(Clone, Copy, PartialEq)]
pub enum Recovery {
    Ignore,
    Await,
}

/// A script's failure.
pub struct ScriptError {
    pub cause: Cause,
    /// False if the script was never sent, or if Redis refused it.
    pub may_have_run: bool,
}

impl From<ScriptError> for StoreError {
    fn from(failure: ScriptError) -> Self {
        Self::Down(failure.cause)
    }
}

impl Link {
    /// Links with the same `namespace` use the same Redis keys.
    pub fn new(namespace: &str, metrics: Arc<Metrics>) -> Self {
        Self {
            prefix: format!("authlete-grpc:v1:{namespace}"),
            shards: watch::Sender::default(),
            metrics,
            warnings: Throttle::default(),
        }
    }

    /// Returns one Redis key for each of the `parts` of `key`. The braces form a hash tag, which
    /// puts them all in the same hash slot.
    pub fn keys(&self, kind: &str, key: Key, parts: &[&str]) -> ScriptKeys {
        let hash = hex::encode(key);
        let name = |part: &&str| [&self.prefix, ":", kind, ":{", &hash, "}:", part].concat();
        ScriptKeys { names: parts.iter().map(name).collect(), slot: Slot::for_key(&hash) }
    }

    /// Returns the session that serves `slot`. It waits while the first attempt to connect is
    /// under way, but fails at once if the shard is down.
    pub async fn session(&self, slot: Slot, recovery: Recovery) -> Result<Session, ScriptError> {
        loop {
            let Some(session) = self.current(slot) else {
                let mut shards = self.shards.subscribe();
                let _ =
                    shards.wait_for(|all| !matches!(all.state(slot), ShardState::Starting)).await;
                if let ShardState::Down(cause) = shards.borrow().state(slot) {
                    return Err(self.count(cause.clone(), false));
                }
                continue;
            };
            if recovery == Recovery::Ignore || session.recovery_ends_at <= Instant::now() {
                return Ok(session);
            }
            // The primary may change again during this wait.
            sleep_until(session.recovery_ends_at).await;
        }
    }

    /// The session that serves `slot` now, if it works.
    pub fn current(&self, slot: Slot) -> Option<Session> {
        self.shards.borrow().session(slot)
    }

    /// Waits at most `limit` for the session that serves `slot` to differ from `seen`, and
    /// returns whether it did.
    pub async fn wait_for_new_session(
        &self,
        slot: Slot,
        seen: Option<&Session>,
        limit: Duration,
    ) -> bool {
        let mut shards = self.shards.subscribe();
        let differs = |all: &Shards| all.session(slot).map(|now| now.id) != seen.map(|old| old.id);
        timeout(limit, shards.wait_for(differs)).await.is_ok()
    }

    /// Runs `script`, and returns its reply and the session that gave it.
    pub async fn run<T: FromRedisValue>(
        &self,
        script: &ScriptCall,
        recovery: Recovery,
    ) -> Result<(T, Session), ScriptError> {
        let give_up = Instant::now() + CALL_PATIENCE;
        loop {
            let session = self.session(script.slot, recovery).await?;
            let error = match session.run(script).await {
                Ok(reply) => return Ok((reply, session)),
                Err(error) => error,
            };
            if !is_transient_refusal(&error) || Instant::now() > give_up {
                let cause = Cause::of(&error, &session.address.login);
                if self.warnings.is_due() {
                    tracing::warn!(cause = cause.text, "a command to the store failed");
                }
                return Err(self.count(cause, !is_refusal(&error)));
            }
            self.wait_for_new_session(script.slot, Some(&session), REFUSAL_PAUSE).await;
        }
    }

    /// Retries `script` until it succeeds, with exponential backoff that a new session
    /// cuts short. Returns its reply and the session that gave it. `first_try` is closed when
    /// the first attempt ends.
    pub async fn run_until_done<T: FromRedisValue>(
        &self,
        script: impl Fn() -> ScriptCall,
        slot: Slot,
        mut first_try: Option<oneshot::Sender<()>>,
    ) -> (T, Session) {
        let mut pause = FIRST_RETRY_PAUSE;
        loop {
            let seen = self.current(slot);
            if seen.is_some()
                && let Ok(reply) = self.run(&script(), Recovery::Ignore).await
            {
                return reply;
            }
            drop(first_try.take());
            self.wait_for_new_session(slot, seen.as_ref(), pause).await;
            pause = LONGEST_RETRY_PAUSE.min(pause * 2);
        }
    }

    fn count(&self, cause: Cause, may_have_run: bool) -> ScriptError {
        self.metrics.store_errors.inc();
        ScriptError { cause, may_have_run }
    }
}
