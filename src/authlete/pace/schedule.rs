//! Decides who may send now, who waits and who is refused. It has no clock: every step is told the time.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    Turn,
    learned_rate::LearnedRate,
    lines::{Entry, Lines},
    spacing::{CATCH_UP, Spacing},
};
use crate::{
    authlete::{AuthleteError, Kind, Stage},
    method::{Method, PerMethod},
};

/// Half of the memory that large requests may take in all.
const MAX_QUEUED_BYTES: usize = 80 * 1024 * 1024;

/// A wait is expected to last this much longer than the calls ahead explain, as others will come.
const CAUTION: f64 = 1.25;

/// Refused calls are told to come back over at least this long.
const LEAST_SPREAD: Duration = Duration::from_millis(500);

pub const TOO_LATE: &str = "the request's turn would come too late, so it was not sent";
const FULL: &str = "too many calls are waiting for their turn, so the request was not sent";

pub struct Schedule {
    pub rates: PerMethod<LearnedRate>,
    /// The rate of `--upstream-rate`, which all endpoints share.
    ceiling: Option<(f64, Spacing)>,
    pub lines: Lines,
    /// Whether shutdown has ended the waiting of calls whose work has not begun.
    is_closed: bool,
}

/// How long a call can expect to wait.
struct Forecast {
    /// Until anything at all may be sent.
    pause: Duration,
    /// From then until the call has had its turns.
    backlog: Duration,
    /// Whose limit causes that.
    kind: Kind,
}

impl Schedule {
    pub fn new(ceiling: Option<f64>, now: Instant) -> Self {
        Self {
            rates: PerMethod::new(|_| LearnedRate::new(now)),
            ceiling: ceiling.map(|rate| (rate, Spacing { next: now })),
            lines: Lines::default(),
            is_closed: false,
        }
    }

    /// The requests a second that may be sent to `endpoint` now, or `None` if nothing limits them.
    pub fn rate(&self, endpoint: Method, now: Instant) -> Option<f64> {
        let learned = self.rates.get(endpoint);
        let own = if learned.held_until > now { Some(0.0) } else { learned.rate(now) };
        own.into_iter().chain(self.ceiling.as_ref().map(|(rate, _)| *rate)).reduce(f64::min)
    }

    fn ready_at(&self, endpoint: Method) -> Instant {
        let own = self.rates.get(endpoint).ready_at();
        self.ceiling.as_ref().map_or(own, |(_, spacing)| spacing.next.max(own))
    }

    /// Whether a request may be sent now, without passing a call that waits for the same limit.
    pub fn is_free(&self, endpoint: Method, now: Instant) -> bool {
        let has_claim = |entry: &Entry| match self.ceiling {
            Some(_) => self.ready_at(entry.endpoint) <= now || entry.endpoint == endpoint,
            None => entry.endpoint == endpoint,
        };
        self.ready_at(endpoint) <= now && !self.lines.heads().any(has_claim)
    }

    /// Counts a request that is sent now. `earlier` is its previous turn, if it has had one.
    pub fn take_turn(&mut self, endpoint: Method, now: Instant, earlier: Option<Turn>) -> Turn {
        if let Some((rate, spacing)) = &mut self.ceiling {
            // The rate leaves room for catching up, so that no second has more than the ceiling.
            spacing.count(now, *rate / (1.0 + CATCH_UP.as_secs_f64()));
        }
        self.rates.get_mut(endpoint).take_turn(now, earlier)
    }

    /// Gives out the turns that are due. Returns when the next one is, if any call is still waiting.
    pub fn give_turns(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let ready_at = PerMethod::new(|endpoint| self.ready_at(endpoint));
            let Some(entry) = self.lines.pop(|endpoint| *ready_at.get(endpoint) <= now) else {
                return self.lines.heads().map(|entry| *ready_at.get(entry.endpoint)).min();
            };
            let turn = self.take_turn(entry.endpoint, now, entry.earlier_turn);
            let _ = entry.answer.send(Ok(turn));
        }
    }

    /// Queues `entry`, unless it cannot have its turn by `last_moment`, or there is no room for it.
    pub fn join(&mut self, mut entry: Entry, last_moment: Instant, now: Instant) {
        let Forecast { pause, backlog, .. } = self.forecast(&entry, now);
        if self.is_closed && entry.stage != Stage::Begun {
            let _ = entry.answer.send(Err(Kind::Stopping.into()));
        } else if now + pause + backlog > last_moment {
            self.refuse(entry, TOO_LATE, now);
        } else if entry.stage != Stage::Begun && self.make_room(&mut entry, now).is_none() {
            self.refuse(entry, FULL, now);
        } else {
            self.lines.add(entry);
        }
    }

    /// A full queue makes room at the cost of whoever takes most of it, so no caller can fill it.
    fn make_room(&mut self, newcomer: &mut Entry, now: Instant) -> Option<()> {
        let queued_bytes = |lines: &Lines| lines.entries().map(|entry| entry.bytes).sum::<usize>();
        loop {
            let weight: fn(&Entry) -> usize = if newcomer.place.is_none() {
                |_| 1
            } else if newcomer.bytes > 0
                && queued_bytes(&self.lines) + newcomer.bytes > MAX_QUEUED_BYTES
            {
                |entry| entry.bytes
            } else {
                return Some(());
            };
            let mut displaced = self.lines.displace(newcomer, weight)?;
            newcomer.place = newcomer.place.take().or(displaced.place.take());
            self.refuse(displaced, FULL, now);
        }
    }

    /// Tells a call that is not in the queue to come back. Each is told a random time within its own
    /// backlog, so that they do not all come back at once.
    pub fn refuse(&self, entry: Entry, detail: &str, now: Instant) {
        let Forecast { pause, backlog, kind } = self.forecast(&entry, now);
        let mut error = AuthleteError::new(kind, detail);
        error.wait = Some(pause + backlog.max(LEAST_SPREAD).mul_f64(fastrand::f64()));
        let _ = entry.answer.send(Err(error));
    }

    pub fn close(&mut self) {
        self.is_closed = true;
        for entry in self.lines.take_unbegun() {
            let _ = entry.answer.send(Err(Kind::Stopping.into()));
        }
    }

    fn forecast(&self, entry: &Entry, now: Instant) -> Forecast {
        let ahead = self.lines.ahead_of(entry);
        let backlog = |rate: f64, shares_limit: &dyn Fn(&Entry) -> bool| {
            let rivals = ahead.iter().copied().filter(|other| shares_limit(other));
            let requests = rivals.map(Entry::requests).sum::<usize>() + entry.requests() - 1;
            Duration::from_secs_f64(requests as f64 * CAUTION / rate)
        };
        let learned = self.rates.get(entry.endpoint);
        let same_endpoint = |other: &Entry| other.endpoint == entry.endpoint;
        let at_authlete = Forecast {
            pause: learned.ready_at() - now,
            backlog: learned
                .rate(now)
                .map(|rate| backlog(rate, &same_endpoint))
                .unwrap_or_default(),
            kind: Kind::RateLimited,
        };
        let Some((rate, spacing)) = &self.ceiling else { return at_authlete };
        let at_ceiling = Forecast {
            pause: spacing.next - now,
            backlog: backlog(*rate, &|_| true),
            kind: Kind::OverCeiling,
        };
        let is_longer =
            at_ceiling.pause + at_ceiling.backlog > at_authlete.pause + at_authlete.backlog;
        let backlog = at_ceiling.backlog.max(at_authlete.backlog);
        let kind = if is_longer { at_ceiling.kind } else { at_authlete.kind };
        Forecast { pause: at_ceiling.pause.max(at_authlete.pause), backlog, kind }
    }
}
