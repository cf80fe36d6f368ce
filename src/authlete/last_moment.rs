//! Decides whether there is still time to send a write that cannot simply be repeated.
//!
//! If such a write were sent just before the deadline, its reply would come too late, and the
//! caller could not know whether it was applied.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    context::{CallContext, Report},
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
    let started = context.waiter.started;
    let deadline = context.waiter.deadline;
    if !request.needs_time_for_reply() {
        return deadline;
    }
    let attempts = request.earlier_reads.attempts + report.attempts;
    let time_in_attempts = request.earlier_reads.time_in_attempts + report.time_in_attempts;
    let average_attempt = time_in_attempts.checked_div(attempts).unwrap_or_default();
    let allowed = deadline - started;
    let normal_limit = allowed.saturating_sub(REPLY_RESERVE);
    let short_call_limit =
        (allowed / 4 + time_in_attempts).min(allowed.saturating_sub(average_attempt));
    started + normal_limit.max(short_call_limit)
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
}
