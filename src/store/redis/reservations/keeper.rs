//! The background task of one reservation. It reserves the idempotency key, renews the lease while
//! the call runs, stores the call's final action, and leaves that with `recent.rs` in case Redis loses it.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use redis::FromRedisValue;
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, timeout_at},
};

use super::{keys::RecordKeys, recent::Kept};
use crate::store::{
    FinalAction, Reserved, StoreError,
    redis::{
        Redis,
        connection::Session,
        link::{Recovery, ScriptError},
        script::ScriptCall,
        timing::RENEWAL_INTERVAL,
    },
};

/// A failover can also bring back an earlier reservation of the same idempotency key. It blocks this
/// final action until the instance that made it frees it again, so the action is retried. The
/// pause is short, because a repeat of the call can take the free key once the recovery period ends.
const BLOCKED_PAUSE: Duration = Duration::from_millis(100);
const BLOCKED_RETRIES: u32 = 100;

/// The approximate memory that a keeper uses, not counting its response.
const OVERHEAD_BYTES: usize = 2048;

pub struct Keeper {
    redis: Redis,
    keys: RecordKeys,
    request_id: String,
    pub is_lost: watch::Sender<bool>,
    /// How many scripts have not succeeded. Any of them may still be on its way to Redis.
    unconfirmed_scripts: AtomicUsize,
}

pub struct CallEnded {
    pub action: FinalAction,
    /// Closed after the first try to store the action, so that the call can wait for that.
    pub first_try: Option<oneshot::Sender<()>>,
}

/// Tells the call whether it has the reservation, and if so gives it the way to end it.
type ReplyToCall = oneshot::Sender<Result<Reserved<oneshot::Sender<CallEnded>>, StoreError>>;

/// The result of sending a final action to Redis.
struct Delivery {
    session: Session,
    /// Whether another call's record kept this call's record from being stored.
    is_blocked: bool,
}

impl Keeper {
    pub fn new(redis: Redis, keys: RecordKeys, request_id: String) -> Self {
        Self {
            redis,
            keys,
            request_id,
            is_lost: watch::Sender::new(false),
            unconfirmed_scripts: AtomicUsize::new(0),
        }
    }

    pub async fn run(self, reply: ReplyToCall) {
        let outcome = self.redis.exiting.run_until_cancelled(Box::pin(self.hold(reply))).await;
        let Some(ended) = outcome else {
            return self.report_loss("a call had not ended", "the server is exiting");
        };
        let Some(CallEnded { action, first_try }) = ended else { return };
        let expiry = Instant::now() + self.keys.window;
        self.store_and_keep(action, expiry, first_try).await;
    }

    /// The session that serves this reservation's hash slot now.
    pub fn current_session_id(&self) -> Option<u64> {
        self.redis.link.current(self.keys.slot).map(|session| session.id)
    }

    /// Reserves the idempotency key, and renews its lease until the call ends. Returns `None` if
    /// Redis certainly has no reservation, so there is nothing to store.
    async fn hold(&self, reply: ReplyToCall) -> Option<CallEnded> {
        let free_the_key = CallEnded { action: FinalAction::Forget, first_try: None };
        match self.send::<Option<Vec<u8>>>(self.keys.reserve_script(), Recovery::Await).await {
            // If a proxy sent the script twice, it has found this call's own record.
            Ok((Some(record), _)) if record != self.keys.record => {
                let _ = reply.send(Ok(Reserved::Taken(record)));
                None
            }
            Ok((_, session)) => {
                let (to_keeper, ended) = oneshot::channel();
                let _ = reply.send(Ok(Reserved::Ours(to_keeper)));
                tokio::select! {
                    biased;
                    // The channel closes with no message if the call gave up before it got the reply.
                    ended = ended => Some(ended.unwrap_or(free_the_key)),
                    never = self.renew_for_ever(session) => match never {},
                }
            }
            Err(failure) => {
                let outcome = failure.may_have_run.then_some(free_the_key);
                let _ = reply.send(Err(failure.into()));
                outcome
            }
        }
    }

    /// A renewal also restores the reservation if Redis has lost it.
    async fn renew_for_ever(&self, session: Session) -> Infallible {
        let link = &self.redis.link;
        let mut seen = Some(session);
        loop {
            link.wait_for_new_session(self.keys.slot, seen.as_ref(), RENEWAL_INTERVAL).await;
            seen = link.current(self.keys.slot);
            if seen.is_some() {
                let _ = self.send::<()>(self.keys.renew_script(), Recovery::Ignore).await;
            }
        }
    }

    /// Runs a script that must not take effect after the reservation has ended. Until it succeeds,
    /// it counts in `unconfirmed_scripts`, so that the final action can guard against its late arrival.
    async fn send<T: FromRedisValue>(
        &self,
        script: ScriptCall,
        recovery: Recovery,
    ) -> Result<(T, Session), ScriptError> {
        self.unconfirmed_scripts.fetch_add(1, SeqCst);
        let reply = self.redis.link.run(&script, recovery).await?;
        self.unconfirmed_scripts.fetch_sub(1, SeqCst);
        Ok(reply)
    }

    /// Sends `action` until Redis answers, the idempotency key expires or the process exits.
    async fn store(
        &self,
        action: &FinalAction,
        expiry: Instant,
        first_try: Option<oneshot::Sender<()>>,
    ) -> Option<Delivery> {
        let Redis { link, unstored_bytes, exiting, .. } = &self.redis;
        let script = || {
            let time_left = expiry.saturating_duration_since(Instant::now());
            self.keys.end_script(action, time_left, self.unconfirmed_scripts.load(SeqCst) > 0)
        };
        unstored_bytes.fetch_add(OVERHEAD_BYTES + action.record_size(), SeqCst);
        let storing = timeout_at(expiry, link.run_until_done(script, self.keys.slot, first_try));
        let stored = exiting.run_until_cancelled(storing).await;
        unstored_bytes.fetch_sub(OVERHEAD_BYTES + action.record_size(), SeqCst);
        let cause = match stored {
            Some(Ok((found_another, session))) => {
                // Any call may take an idempotency key that has been freed.
                let is_blocked = found_another && !matches!(action, FinalAction::Forget);
                return Some(Delivery { session, is_blocked });
            }
            Some(Err(_)) => "the idempotency window has passed",
            None => "the server is exiting",
        };
        match action {
            FinalAction::Replace(_) => self.report_loss("a response could not be stored", cause),
            FinalAction::Forget => self.report_loss("an idempotency key could not be freed", cause),
            // Nothing is lost, because the stored record already means that the outcome is unknown.
            FinalAction::Keep => {}
        }
        None
    }

    /// Stores `action`, again for as long as it is blocked, and then adds it to the recent ones.
    pub async fn store_and_keep(
        self,
        action: FinalAction,
        expiry: Instant,
        mut first_try: Option<oneshot::Sender<()>>,
    ) {
        let Redis { link, recent, flushing, .. } = self.redis.clone();
        for _ in 0..=BLOCKED_RETRIES {
            let Some(sent) = self.store(&action, expiry, first_try.take()).await else { return };
            if !sent.is_blocked {
                let session_id = sent.session.id;
                return recent.add(Kept {
                    keeper: self,
                    action,
                    expiry,
                    session_id,
                    stored_at: Instant::now(),
                });
            }
            let pause =
                link.wait_for_new_session(self.keys.slot, Some(&sent.session), BLOCKED_PAUSE);
            let Ok(Some(_)) = timeout_at(expiry, flushing.run_until_cancelled(pause)).await else {
                break;
            };
        }
        self.report_loss(
            "a call's outcome could not be stored",
            "another call has its idempotency key",
        );
    }

    fn report_loss(&self, what: &str, cause: &str) {
        self.is_lost.send_replace(true);
        tracing::error!(
            request_id = self.request_id,
            cause,
            "{what}, so a repeat of the call may get OUTCOME_UNKNOWN"
        );
    }
}
