//! Reservations of idempotency keys in Redis. Each has a background task that renews its lease and
//! then stores its final action, and keeps retrying while Redis is down.

mod keys;
mod recent;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use redis::FromRedisValue;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout_at},
};

pub(super) use self::{keys::RecordKeys, recent::RecentActions};
use super::{
    Cause, RENEWAL_INTERVAL, Redis,
    connection::{ScriptCall, Session},
    link::{Failure, Timing},
    slot_of,
};
use crate::store::{Error, FinalAction, Key};

/// The bounds of the interval at which a repeated call polls for the end of the original call.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Once this many bytes are waiting to be stored, new idempotency keys are refused. Dropping a
/// response instead would lose a token.
const MAX_UNSTORED_BYTES: usize = 64 * 1024 * 1024;

/// A failover or a restart loses Redis's latest writes. So a final action is kept in
/// memory for this long, and stored again if the connection changes.
const RECENT: Duration = Duration::from_secs(15);

/// A failover can also bring back an earlier reservation of the same idempotency key, which
/// blocks this final action until its own replica frees it again. So a restored action is stored
/// once more after this delay.
const RESTORE_AGAIN: Duration = Duration::from_secs(1);

/// The approximate memory that a reservation's task uses, not counting its response.
const OVERHEAD_BYTES: usize = 2048;

/// A call's final action, and a channel that closes after the first try to store it.
type Message = (FinalAction, oneshot::Sender<()>);

/// The call's handle on its reservation's task.
pub struct Reservation(oneshot::Sender<Message>);

type Outcome = Result<Result<Reservation, Vec<u8>>, Error>;

struct Task {
    redis: Redis,
    keys: RecordKeys,
    request_id: String,
    /// Whether the call received its reservation, and so may have sent its request to Authlete.
    is_delivered: Arc<AtomicBool>,
    /// How many scripts got no reply, and so may still be on their way to Redis.
    unanswered: AtomicUsize,
}

impl Redis {
    pub(in crate::store) async fn reserve(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
        request_id: &str,
    ) -> Outcome {
        // Wait here, so that a call which gives up meanwhile leaves no task behind.
        self.link.session(slot_of(key), Timing::AfterRecovery).await?;
        if self.unstored_bytes.load(SeqCst) >= MAX_UNSTORED_BYTES {
            return Err(Error::Full);
        }
        let is_delivered = Arc::new(AtomicBool::new(false));
        let task = Task {
            redis: self.clone(),
            keys: RecordKeys::new(&self.link, key, record, window),
            request_id: request_id.into(),
            is_delivered: Arc::clone(&is_delivered),
            unanswered: AtomicUsize::new(0),
        };
        let (report, outcome) = oneshot::channel();
        self.tasks.spawn(task.run(report));
        let outcome = outcome.await.map_err(|_| Error::Down(Cause::new("it has stopped")))?;
        is_delivered.store(true, SeqCst);
        outcome
    }

    pub(in crate::store) async fn has_changed(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<bool, Error> {
        let poll = RecordKeys::new(&self.link, key, record, window).poll();
        let mut pause = SHORTEST_PAUSE;
        loop {
            match self.link.run::<String>(&poll, Timing::AtOnce).await?.0.as_str() {
                "running" => sleep(pause).await,
                state => return Ok(state == "changed"),
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

impl Reservation {
    pub async fn end(self, action: FinalAction) {
        let (tried, has_tried) = oneshot::channel();
        let _ = self.0.send((action, tried));
        let _ = has_tried.await;
    }
}

impl Task {
    async fn run(self, report: oneshot::Sender<Outcome>) {
        let running = Box::pin(self.reserve_and_renew(report));
        let (action, tried) = match self.redis.exiting.run_until_cancelled(running).await {
            Some(Some(ended)) => ended,
            Some(None) => return,
            None => return self.log_loss("a call had not ended", "the server is exiting"),
        };
        let expiry = Instant::now() + self.keys.window;
        let Some(session) = self.store(&action, expiry, tried).await else { return };
        self.restore_if_lost(&action, session, expiry).await;
    }

    /// Stores `action` again whenever the connection changes, until one has lasted for `RECENT`.
    async fn restore_if_lost(&self, action: &FinalAction, mut session: Session, expiry: Instant) {
        let Redis { link, recent, stopping, .. } = &self.redis;
        let place = recent.add(size(action));
        let mut is_restoring = false;
        loop {
            let time = if is_restoring { RESTORE_AGAIN } else { RECENT };
            let changed = timeout_at(expiry, link.changed(self.keys.slot, Some(&session), time));
            let has_changed = tokio::select! {
                biased;
                changed = changed => match changed { Ok(has_changed) => has_changed, Err(_) => return },
                () = place.evicted.cancelled() => return,
                () = stopping.cancelled() => return,
            };
            if !has_changed && !is_restoring {
                return;
            }
            is_restoring = has_changed;
            let Some(newer) = self.store(action, expiry, None).await else { return };
            session = newer;
        }
    }

    /// Stores `action`, and returns the connection on which it was stored. It retries until the
    /// idempotency key expires or the process exits.
    async fn store(
        &self,
        action: &FinalAction,
        expiry: Instant,
        tried: Option<oneshot::Sender<()>>,
    ) -> Option<Session> {
        let Redis { link, unstored_bytes, exiting, .. } = &self.redis;
        let script = || {
            let time_left = expiry.saturating_duration_since(Instant::now());
            self.keys.end(action, time_left, self.unanswered.load(SeqCst) > 0)
        };
        unstored_bytes.fetch_add(size(action), SeqCst);
        let storing = timeout_at(expiry, link.run_until_done(script, self.keys.slot, tried));
        let stored = exiting.run_until_cancelled(storing).await;
        unstored_bytes.fetch_sub(size(action), SeqCst);
        let cause = match stored {
            Some(Ok(session)) => return Some(session),
            Some(Err(_)) => "the idempotency window has passed",
            None => "the server is exiting",
        };
        match action {
            FinalAction::Replace(_) => self.log_loss("a response could not be stored", cause),
            FinalAction::Forget => self.log_loss("an idempotency key could not be freed", cause),
            // Nothing is lost, because the stored record already means that the outcome is unknown.
            FinalAction::Keep => {}
        }
        None
    }

    /// Reserves the idempotency key, and renews its lease until the call ends. Returns the final
    /// action to store, or `None` if the reservation was certainly not made.
    async fn reserve_and_renew(
        &self,
        report: oneshot::Sender<Outcome>,
    ) -> Option<(FinalAction, Option<oneshot::Sender<()>>)> {
        let link = &self.redis.link;
        let (end, ended) = oneshot::channel();
        let session = match self.send(self.keys.reserve(), Timing::AfterRecovery).await {
            Ok((None, session)) => session,
            Ok((Some(record), _)) => {
                let _ = report.send(Ok(Err(record)));
                return None;
            }
            Err(failure) => {
                let must_free = failure.may_have_run;
                let _ = report.send(Err(failure.into()));
                return must_free.then_some((FinalAction::Forget, None));
            }
        };
        drop(report.send(Ok(Ok(Reservation(end)))));

        let renewing = async {
            let mut seen = Some(session);
            loop {
                link.changed(self.keys.slot, seen.as_ref(), RENEWAL_INTERVAL).await;
                seen = link.current(self.keys.slot);
                if seen.is_some() {
                    // After a failure, the next renewal restores the reservation.
                    let _ = self.send::<()>(self.keys.renew(), Timing::AtOnce).await;
                }
            }
        };
        let message = tokio::select! {
            biased;
            message = ended => message,
            never = renewing => never,
        };
        Some(match message {
            Ok((action, tried)) => (action, Some(tried)),
            Err(_) if self.is_delivered.load(SeqCst) => (FinalAction::Keep, None),
            Err(_) => (FinalAction::Forget, None),
        })
    }

    /// Runs a script that must not take effect after the reservation has ended. Until it succeeds,
    /// it counts in `unanswered`, so that the final action can guard against its late arrival.
    async fn send<T: FromRedisValue>(
        &self,
        script: ScriptCall,
        timing: Timing,
    ) -> Result<(T, Session), Failure> {
        self.unanswered.fetch_add(1, SeqCst);
        let reply = self.redis.link.run(&script, timing).await?;
        self.unanswered.fetch_sub(1, SeqCst);
        Ok(reply)
    }

    fn log_loss(&self, what: &str, cause: &str) {
        tracing::error!(
            request_id = self.request_id,
            cause,
            "{what}, so a repeat of the call may get OUTCOME_UNKNOWN"
        );
    }
}

fn size(action: &FinalAction) -> usize {
    match action {
        FinalAction::Replace(record) => OVERHEAD_BYTES + record.len(),
        FinalAction::Keep | FinalAction::Forget => OVERHEAD_BYTES,
    }
}
