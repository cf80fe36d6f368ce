//! Learns from Authlete's refusals how fast one endpoint may be called. It has no clock and no queue.
//!
//! The rule is that of TCP CUBIC (RFC 9438). When Authlete refuses, the rate is cut to a little under
//! what it accepted. It then climbs back, stays near that level for a while, and rises ever faster
//! beyond it. Servers that each follow this rule share a limit without knowing of each other.

use std::time::Duration;

use tokio::time::Instant;

use super::{Turn, TurnState, last_second::LastSecond, spacing::Spacing};

/// The share of the accepted rate that a cut leaves.
const KEPT_BY_A_CUT: f64 = 0.85;

/// The seconds from the first cut until the rate is back at the accepted one. That estimate comes from
/// a burst and may be far too low, so it is soon left behind.
const FIRST_RECOVERY: f64 = 2.0;

/// A second that was mostly spent waiting says little. So the estimate is at least this share of the
/// rate that was cut.
const LEAST_BELIEVED: f64 = 0.7;

/// Once the rate has risen as far as it was cut, it doubles in this many seconds.
const DOUBLING: f64 = 1.0;

/// Pacing ends when it allows this many times what is being sent, and what was accepted.
const SPARE_FACTOR: f64 = 4.0;

/// In requests a second.
const LOWEST_ESTIMATE: f64 = 2.0;

/// A quiet server has sent too little to show the limit, so the first estimate is at least this.
/// If the limit is lower, further cuts find it.
const LOWEST_FIRST_ESTIMATE: f64 = 20.0;

/// Refusals show a limit if this many different requests get one within `RUN_LENGTH` turns. Fewer may
/// be strays.
const REFUSALS_IN_A_RUN: usize = 4;
const RUN_LENGTH: u64 = 30;

pub struct LearnedRate {
    /// The end of the wait that Authlete has asked for.
    pub held_until: Instant,
    spacing: Spacing,
    /// `None` while nothing is paced.
    cut: Option<Cut>,
    /// The requests that were sent and, so far, not refused.
    accepted: LastSecond,
    /// The number of the latest turn.
    turns: u64,
    /// The turns that were refused lately, since the last cut. Each request has only its latest.
    refusals: Vec<Turn>,
    /// The request that was refused last, by the number of its first turn.
    last_refused: Option<u64>,
}

/// The latest cut, and the curve that the rate has followed since.
struct Cut {
    /// The requests that Authlete accepted in the second before it.
    accepted: f64,
    /// The least that `accepted` counts as.
    floor: f64,
    /// The refusals of turns up to this one belong to this cut, and cause no further one.
    last_turn: u64,
    resumes_at: Instant,
    recovery: f64,
    /// Whether it began the pacing, and Authlete asked for a wait.
    is_first_wait: bool,
}

impl LearnedRate {
    pub fn new(now: Instant) -> Self {
        Self {
            held_until: now,
            spacing: Spacing { next: now },
            cut: None,
            accepted: LastSecond::new(now),
            turns: 0,
            refusals: Vec::new(),
            last_refused: None,
        }
    }

    /// When the next request may be sent.
    pub fn ready_at(&self) -> Instant {
        self.held_until.max(self.spacing.next)
    }

    /// The requests a second that may be sent once any wait is over, or `None` if there is no limit.
    pub fn rate(&self, now: Instant) -> Option<f64> {
        // If Authlete accepted nothing, it has shown no rate, and its wait is all there is to obey.
        let cut = self.cut.as_ref().filter(|cut| !cut.is_first_wait || cut.accepted > 0.0)?;
        let estimate = cut.accepted.max(cut.floor);
        let past_recovery = (now - cut.resumes_at).as_secs_f64() - cut.recovery;
        let cubic = (past_recovery / cut.recovery).min(1.0).powi(3) * (1.0 - KEPT_BY_A_CUT);
        let doublings = (past_recovery - cut.recovery).max(0.0) / DOUBLING;
        let rate = estimate * (1.0 + cubic) * doublings.exp2();
        (rate < SPARE_FACTOR * estimate.max(self.accepted.total(now))).then_some(rate)
    }

    /// Counts a request that is sent `now`. `earlier` is its previous turn, if it has had one.
    pub fn take_turn(&mut self, now: Instant, earlier: Option<Turn>) -> Turn {
        match self.rate(now) {
            Some(rate) => self.spacing.count(now, rate),
            None => self.cut = None,
        }
        self.accepted.add(now);
        self.turns += 1;
        let request = earlier.map_or(self.turns, |earlier| earlier.request);
        Turn { number: self.turns, request, given_at: now, state: TurnState::New }
    }

    /// Learns that Authlete has refused the request of `turn`, and asked for `wait`.
    pub fn note_refusal(&mut self, now: Instant, turn: Turn, wait: Duration) {
        self.held_until = self.held_until.max(now + wait);
        self.accepted.remove(turn.given_at);
        if let Some(cut) = self.cut.as_mut().filter(|cut| turn.number <= cut.last_turn) {
            cut.accepted -= 1.0;
            cut.resumes_at = cut.resumes_at.max(self.held_until);
            return;
        }
        // One request that is refused again and again says nothing of the rate.
        if self.last_refused.replace(turn.request) == Some(turn.request) {
            return;
        }
        self.refusals.retain(|earlier| {
            earlier.request != turn.request && earlier.number.abs_diff(turn.number) < RUN_LENGTH
        });
        self.refusals.push(turn);

        let rate = self.rate(now);
        // A wait stops the refusals that would complete a run, and costs more than a needless cut.
        if self.refusals.len() >= REFUSALS_IN_A_RUN || (rate.is_some() && !wait.is_zero()) {
            self.refusals.clear();
            self.cut = Some(Cut {
                accepted: self.accepted.total(now),
                floor: rate.map_or(LOWEST_FIRST_ESTIMATE, |rate| {
                    LOWEST_ESTIMATE.max(rate * LEAST_BELIEVED)
                }),
                last_turn: self.turns,
                resumes_at: self.held_until,
                recovery: rate.map_or(FIRST_RECOVERY, recovery),
                is_first_wait: rate.is_none() && !wait.is_zero(),
            });
        }
    }
}

/// The seconds from a later cut of `rate` until it is back at the accepted one. A slower server
/// recovers sooner, which evens out the shares of several. The bounds keep refusals rare, and let a
/// limit that rises be found in time.
fn recovery(rate: f64) -> f64 {
    (1.4 * rate.cbrt()).clamp(3.0, 5.0)
}
