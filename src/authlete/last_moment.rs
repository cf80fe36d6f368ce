//! Decides how late a request may be sent.
//!
//! If a write were sent just before the deadline, its reply would come too late, and the caller could
//! not know whether it was applied.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    context::{CallContext, Report, Stage},
    request::AuthleteRequest,
};

/// The time that is kept for Authlete's reply.
const REPLY_RESERVE: Duration = Duration::from_millis(250);

/// The last moment at which `request` may be sent.
///
/// That is normally `REPLY_RESERVE` before the deadline, which would leave a call with a short
/// deadline no time at all. So a call may also send until it has waited for a quarter of its time,
/// not counting its attempts, provided that an attempt of average length still fits.
pub fn send_deadline(request: &AuthleteRequest, context: &CallContext, report: &Report) -> Instant {
    if !request.needs_time_for_reply() {
        return context.waiter.deadline;
    }
    let attempts = request.earlier_reads.attempts + report.attempts;
    let time_in_attempts = request.earlier_reads.time_in_attempts + report.time_in_attempts;
    write_deadline(context, attempts, time_in_attempts)
}

/// The same for any write that cannot simply be repeated, in a call that has made these `attempts`.
fn write_deadline(context: &CallContext, attempts: u32, time_in_attempts: Duration) -> Instant {
    let started = context.waiter.started;
    let deadline = context.waiter.deadline;
    let average_attempt = time_in_attempts.checked_div(attempts).unwrap_or_default();
    let allowed = deadline - started;
    let normal_limit = allowed.saturating_sub(REPLY_RESERVE);
    let short_call_limit =
        (allowed / 4 + time_in_attempts).min(allowed.saturating_sub(average_attempt));
    started + normal_limit.max(short_call_limit)
}

/// The moment until which a request that must be sent by `send_by` may wait for its turn.
///
/// A later turn would be wasted, so this keeps time for the reply. An edit's read also keeps a fifth
/// of its time for the write, which may have to sit out a wait that Authlete asks for.
pub fn turn_deadline(context: &CallContext, send_by: Instant, round_trip: &RoundTrip) -> Instant {
    let started = context.waiter.started;
    let (end, spare) = match context.stage {
        Stage::ReadBeforeWrite => {
            let end = write_deadline(context, 0, Duration::ZERO);
            (end, (end - started) / 5)
        }
        Stage::Single | Stage::Begun => (context.waiter.deadline, Duration::ZERO),
    };
    // One slow reply must not keep every later call out of the queue.
    let reserve = spare.max(round_trip.get() * 3 / 2).min((end - started) / 2);
    send_by.min(end - reserve)
}

/// A moving average of how long an endpoint takes to answer.
#[derive(Default)]
pub struct RoundTrip {
    micros: AtomicU64,
}

impl RoundTrip {
    /// Two calls at once may lose one of their samples, which does no harm.
    pub fn add(&self, sample: Duration) {
        let sample = u64::try_from(sample.as_micros()).unwrap_or_default();
        let old = self.micros.load(Relaxed);
        self.micros.store(if old == 0 { sample } else { (old * 7 + sample) / 8 }, Relaxed);
    }

    fn get(&self) -> Duration {
        Duration::from_micros(self.micros.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::authlete::wire;

    #[tokio::test(start_paused = true)]
    async fn the_reserve_is_kept_unless_the_call_has_hardly_waited() {
        // The columns are whether it rotates, the time allowed, the time of an earlier read, and
        // the last moment, all in milliseconds.
        for (rotates, allowed, read, expected) in [
            (false, 1000, 0, 1000),
            (true, 1000, 0, 750),
            (true, 1000, 400, 750),
            (true, 200, 0, 50),
            (true, 200, 60, 110),
            (true, 200, 150, 50),
        ] {
            let update =
                wire::Update { access_token_value_updated: Some(rotates), ..Default::default() };
            let context = CallContext::without_caller("id", Duration::from_millis(allowed));
            let time_in_attempts = Duration::from_millis(read);
            let report = Report { attempts: 1, time_in_attempts, ..Default::default() };
            let last = send_deadline(&AuthleteRequest::update(update).unwrap(), &context, &report);
            assert_eq!((last - Instant::now()).as_millis(), expected, "{allowed} {read}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_turn_must_leave_time_for_the_reply_and_for_an_edits_write() {
        // The columns are the stage, the time allowed, a round trip and the last moment.
        for (stage, allowed, round_trip, expected) in [
            (Stage::Single, 1000, 0, 1000),
            (Stage::Single, 1000, 50, 925),
            (Stage::Single, 1000, 900, 500),
            (Stage::Begun, 1000, 50, 925),
            (Stage::ReadBeforeWrite, 10_250, 50, 8000),
            (Stage::ReadBeforeWrite, 1250, 200, 700),
        ] {
            let mut context = CallContext::without_caller("id", Duration::from_millis(allowed));
            context.stage = stage;
            let average = RoundTrip::default();
            average.add(Duration::from_millis(round_trip));
            let last = turn_deadline(&context, context.waiter.deadline, &average);
            assert_eq!((last - Instant::now()).as_millis(), expected, "{allowed} {round_trip}");
        }
    }
}
