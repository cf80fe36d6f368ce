//! Decides whether there is still time to send a write that cannot simply be repeated.
//!
//! If such a write were sent just before the deadline, its reply would come too late, and the
//! caller could not know whether it was applied.

use std::time::Duration;

use tokio::time::Instant;

use super::{Context, Report, Request};

/// The time that is kept for Authlete's reply.
const REPLY_RESERVE: Duration = Duration::from_millis(250);

/// The last moment at which `request` may be sent.
///
/// A call may use up its reserve only if it has hardly waited: for at most a quarter of its time,
/// not counting Authlete's own. That lets a call with a short deadline be sent at all.
pub fn to_send(request: &Request, context: &Context, report: &Report) -> Instant {
    let (started, deadline) = (context.waiter.started, context.waiter.deadline);
    if !request.needs_time_for_reply() {
        return deadline;
    }
    let round_trip = report.time_at_authlete.checked_div(report.attempts).unwrap_or_default();
    let allowed = deadline - started;
    let without_long_wait =
        (allowed / 4 + report.time_at_authlete).min(allowed.saturating_sub(round_trip));
    started + allowed.saturating_sub(REPLY_RESERVE).max(without_long_wait)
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
            let context = Context::without_caller("id", Duration::from_millis(allowed));
            let time_at_authlete = Duration::from_millis(read);
            let report = Report { attempts: 1, time_at_authlete, ..Default::default() };
            let last = to_send(&Request::update(update).unwrap(), &context, &report);
            assert_eq!((last - Instant::now()).as_millis(), expected, "{allowed} {read}");
        }
    }
}
