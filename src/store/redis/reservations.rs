//! Reservations of idempotency keys among replicas. Each has a task of its own,
//! which renews it and then stores its ending, however long Redis is in trouble.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout_at},
};

use super::{
    Cause, RENEWAL_INTERVAL, Redis, connection::Session, record_keys::RecordKeys, slot_of,
};
use crate::store::{Ending, Error, Key};

/// The bounds of the interval at which a repeat polls for the first call's end.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// With this much waiting to be stored, new keys are refused. Dropping a
/// response instead would lose a token.
const MAX_UNSTORED_BYTES: usize = 64 * 1024 * 1024;

/// A failover or a restart loses Redis's latest writes. So an ending is kept in
/// memory for this long, and stored again if the connection changes.
const RECENT: Duration = Duration::from_secs(15);
const MAX_RECENT_BYTES: usize = 16 * 1024 * 1024;

/// About what a reservation's task takes besides its response.
const OVERHEAD_BYTES: usize = 2048;

/// The memory taken by reservations whose calls have ended.
#[derive(Default)]
pub struct Backlog {
    unstored_bytes: AtomicUsize,
    recent_bytes: AtomicUsize,
}

/// A call's ending, and a channel that closes after the first try to store it.
type Message = (Ending, oneshot::Sender<()>);

/// The call's handle on its reservation's task.
pub struct Reservation(oneshot::Sender<Message>);

type Outcome = Result<Result<Reservation, Vec<u8>>, Error>;

struct Task {
    redis: Redis,
    keys: RecordKeys,
    request_id: String,
    /// Whether the call got its reservation, and so may have sent its request.
    is_delivered: Arc<AtomicBool>,
}

impl Redis {
    pub(in crate::store) async fn reserve(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
        request_id: &str,
    ) -> Outcome {
        let session = self.link.session(slot_of(key)).await?;
        if !session.recovery_left().is_zero() {
            sleep(session.recovery_left()).await;
        }
        if self.backlog.unstored_bytes.load(SeqCst) >= MAX_UNSTORED_BYTES {
            return Err(Error::Full);
        }
        let is_delivered = Arc::new(AtomicBool::new(false));
        let task = Task {
            redis: self.clone(),
            keys: RecordKeys::new(&self.link, key, record, window),
            request_id: request_id.into(),
            is_delivered: Arc::clone(&is_delivered),
        };
        let (report, outcome) = oneshot::channel();
        self.tasks.spawn(task.run(session, report));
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
            match self.link.run::<String>(&poll).await?.as_str() {
                "running" => sleep(pause).await,
                state => return Ok(state == "changed"),
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

impl Reservation {
    pub async fn end(self, ending: Ending) {
        let (tried, has_tried) = oneshot::channel();
        let _ = self.0.send((ending, tried));
        let _ = has_tried.await;
    }
}

impl Task {
    async fn run(self, session: Arc<Session>, report: oneshot::Sender<Outcome>) {
        let Redis { link, backlog, stopping, exiting, .. } = &self.redis;
        let running = Box::pin(self.hold(session, report));
        let Some((ending, tried)) = exiting.run_until_cancelled(running).await.flatten() else {
            return;
        };
        let expiry = Instant::now() + self.keys.window;
        let script = || self.keys.end(&ending, expiry.saturating_duration_since(Instant::now()));
        let bytes = match &ending {
            Ending::Replace(record) => OVERHEAD_BYTES + record.len(),
            Ending::Keep | Ending::Forget => OVERHEAD_BYTES,
        };

        backlog.unstored_bytes.fetch_add(bytes, SeqCst);
        let storing = link.run_until_done(script, self.keys.slot, tried);
        let stored = exiting.run_until_cancelled(timeout_at(expiry, storing)).await;
        backlog.unstored_bytes.fetch_sub(bytes, SeqCst);
        let mut session = match stored {
            Some(Ok(session)) => session,
            Some(Err(_)) => return self.log_loss(&ending, "the key's window has passed"),
            None => return self.log_loss(&ending, "the server is exiting"),
        };

        if backlog.recent_bytes.fetch_add(bytes, SeqCst) < MAX_RECENT_BYTES {
            let restoring = async {
                while link.changed(self.keys.slot, Some(&session), RECENT).await {
                    session = link.run_until_done(script, self.keys.slot, None).await;
                }
            };
            stopping.run_until_cancelled(timeout_at(expiry, restoring)).await;
        }
        backlog.recent_bytes.fetch_sub(bytes, SeqCst);
    }

    /// Reserves the key, and renews it until the call ends. Returns the ending to
    /// store, unless the key is certainly not ours.
    async fn hold(
        &self,
        session: Arc<Session>,
        report: oneshot::Sender<Outcome>,
    ) -> Option<(Ending, Option<oneshot::Sender<()>>)> {
        let link = &self.redis.link;
        let (end, ended) = oneshot::channel();
        match session.run(&self.keys.reserve()).await {
            Ok(None) => drop(report.send(Ok(Ok(Reservation(end))))),
            Ok(Some(record)) => {
                let _ = report.send(Ok(Err(record)));
                return None;
            }
            Err(error) => {
                let _ = report.send(Err(link.explain(&error, &session)));
                // After any other error the script may have run, and only its reply be lost.
                let is_refused = matches!(error.code(), Some("OOM" | "NOPERM" | "ERR"));
                return (!is_refused).then_some((Ending::Forget, None));
            }
        }

        let renewing = async {
            let mut seen = Some(session);
            loop {
                link.changed(self.keys.slot, seen.as_ref(), RENEWAL_INTERVAL).await;
                seen = link.current(self.keys.slot);
                // A failure is logged, and the next renewal restores the reservation.
                let _ = link.run::<()>(&self.keys.renew()).await;
            }
        };
        let message = tokio::select! {
            biased;
            message = ended => message,
            never = renewing => never,
        };
        Some(match message {
            Ok((ending, tried)) => (ending, Some(tried)),
            Err(_) if self.is_delivered.load(SeqCst) => (Ending::Keep, None),
            Err(_) => (Ending::Forget, None),
        })
    }

    fn log_loss(&self, ending: &Ending, cause: &str) {
        let what = match ending {
            Ending::Replace(_) => "a response was never stored",
            Ending::Forget => "an idempotency key was never freed",
            // The record that is there already says that the outcome is unknown.
            Ending::Keep => return,
        };
        tracing::error!(
            request_id = self.request_id,
            cause,
            "{what}, so a repeat of its call may get OUTCOME_UNKNOWN"
        );
    }
}
