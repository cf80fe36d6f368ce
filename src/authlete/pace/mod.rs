//! Paces the requests to Authlete. A request needs a *turn*, which it gets at once unless Authlete has
//! been refusing requests or `--upstream-rate` is set.
//!
//! `learned_rate.rs` says how fast turns come, `lines.rs` who gets the next one, and `schedule.rs` who
//! may wait for one. This file adds the clock and the waiting.

mod last_second;
mod learned_rate;
mod lines;
mod schedule;
#[cfg(test)]
mod simulations;
mod spacing;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, timeout_at},
};

use self::{
    lines::Entry,
    schedule::{Schedule, TOO_LATE},
};
use super::{
    context::{CallContext, Stage},
    error::{AuthleteError, Kind},
};
use crate::{method::Method, task, wait::Interruption};

/// A turn that is older than this has lapsed. Otherwise calls that waited for locks could use many
/// turns at one moment.
const TURN_LIFE: Duration = Duration::from_millis(100);

/// The right to send one request.
#[derive(Clone, Copy)]
pub struct Turn {
    /// Each endpoint numbers its turns.
    number: u64,
    /// The number of the first turn that this request had.
    request: u64,
    given_at: Instant,
    state: TurnState,
}

#[derive(Clone, Copy)]
enum TurnState {
    New,
    /// Its attempt never reached Authlete, so the next attempt may use it, however late.
    Unseen,
    Used,
}

impl Turn {
    pub(super) fn after_attempt(self, was_seen: bool) -> Self {
        Self { state: if was_seen { TurnState::Used } else { TurnState::Unseen }, ..self }
    }

    fn is_good(&self, now: Instant) -> bool {
        match self.state {
            TurnState::New => now - self.given_at < TURN_LIFE,
            TurnState::Unseen => true,
            TurnState::Used => false,
        }
    }
}

pub struct Pacer {
    schedule: Mutex<Schedule>,
    joined: Notify,
}

impl Pacer {
    /// `ceiling` is in requests a second.
    pub fn start(ceiling: Option<f64>) -> Arc<Self> {
        let schedule = Schedule::new(ceiling, Instant::now()).into();
        let pacer = Arc::new(Self { schedule, joined: Notify::new() });
        task::spawn("pacing requests", Arc::clone(&pacer).give_turns());
        pacer
    }

    async fn give_turns(self: Arc<Self>) {
        loop {
            let next = self.schedule.lock().give_turns(Instant::now());
            match next {
                Some(time) => drop(timeout_at(time, self.joined.notified()).await),
                None => self.joined.notified().await,
            }
        }
    }

    /// Returns a turn if the request need not wait. That is `earlier`, if it is still good.
    pub(super) fn try_turn(
        &self,
        method: Method,
        earlier: Option<Turn>,
        now: Instant,
    ) -> Option<Turn> {
        let endpoint = method.endpoint();
        let mut schedule = self.schedule.lock();
        let is_held = schedule.rates.get(endpoint).held_until > now;
        let kept = earlier.filter(|turn| !is_held && turn.is_good(now));
        kept.or_else(|| {
            schedule.is_free(endpoint, now).then(|| schedule.take_turn(endpoint, now, earlier))
        })
    }

    /// Waits in the queue for a turn, which is of no use after `last_moment`.
    pub(super) async fn queue(
        &self,
        method: Method,
        earlier: Option<Turn>,
        last_moment: Instant,
        context: &CallContext,
    ) -> Result<Turn, AuthleteError> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let CallContext { waiter, stage, .. } = context;
        let (answer, mut answered) = oneshot::channel();
        let entry = Entry {
            id: COUNT.fetch_add(1, Relaxed),
            caller: Arc::clone(&context.caller),
            endpoint: method.endpoint(),
            stage: *stage,
            arrived_at: waiter.started,
            bytes: context.request_bytes,
            earlier_turn: earlier,
            place: (*stage != Stage::Begun).then(|| waiter.place_in_queue()).flatten(),
            answer,
        };
        let id = entry.id;
        self.schedule.lock().join(entry, last_moment, Instant::now());
        self.joined.notify_one();

        let cause = match waiter.until(last_moment, &mut answered).await {
            Ok(answer) => return answer.unwrap_or_else(|_| Err(Kind::Stopping.into())),
            Err(cause) => cause,
        };
        let mut schedule = self.schedule.lock();
        if let (Some(entry), Interruption::Deadline) = (schedule.lines.remove(id), cause) {
            schedule.refuse(entry, TOO_LATE, Instant::now());
        }
        answered.try_recv().unwrap_or_else(|_| Err(Kind::from(cause).into()))
    }

    /// Counts a request of the server's own, which passes the queue.
    pub(super) fn count_probe(&self, method: Method) {
        self.schedule.lock().take_turn(method.endpoint(), Instant::now(), None);
    }

    /// Learns that Authlete has answered the request of `turn` with 429, and asked for `wait`.
    pub(super) fn note_refusal(&self, method: Method, turn: Turn, wait: Option<Duration>) {
        let mut schedule = self.schedule.lock();
        let rate = schedule.rates.get_mut(method.endpoint());
        rate.note_refusal(Instant::now(), turn, wait.unwrap_or_default());
    }

    /// What is left of the wait that Authlete has asked for.
    pub(super) fn hold(&self, method: Method) -> Duration {
        self.schedule.lock().rates.get(method.endpoint()).held_until - Instant::now()
    }

    /// The requests a second that `method` may send now, or `None` if nothing limits it.
    pub fn rate(&self, method: Method) -> Option<f64> {
        self.schedule.lock().rate(method.endpoint(), Instant::now())
    }

    pub fn calls_queued(&self) -> usize {
        self.schedule.lock().lines.entries().count()
    }

    /// At shutdown, refuses the calls that wait and have not begun, now and from now on.
    pub fn close(&self) {
        self.schedule.lock().close();
    }
}
