//! What a call gives to its requests, and what their attempts report back.

use std::time::Duration;

use http::HeaderValue;
use tokio_util::sync::CancellationToken;

use super::Error;
use crate::{
    telemetry::Span,
    wait::{Waiter, WaitingRoom},
};

/// What every request of one call is given.
#[derive(Clone)]
pub struct Context {
    pub waiter: Waiter,
    pub request_id: HeaderValue,
    pub span: Span,
    /// Whether a write that was sent is awaited even after the deadline, or after the caller has gone.
    pub outlives_deadline: bool,
}

/// What the attempts of one call have found, over all its requests.
#[derive(Default)]
pub struct Report {
    pub attempts: u32,
    /// How long those attempts took in all, including their waits for a connection.
    pub time_in_attempts: Duration,
    /// Whether a request was sent again.
    pub has_retried: bool,
    /// The result code in the latest reply.
    pub result_code: Option<String>,
    /// Whether an attempt that failed may have been applied all the same.
    pub in_doubt: bool,
    /// The request id of the follow-up that the latest reply asked for.
    pub(super) follow_up: Option<HeaderValue>,
}

impl Report {
    pub(super) fn count_attempt(&mut self, duration: Duration, error: Option<&Error>) {
        self.attempts += 1;
        self.time_in_attempts += duration;
        self.in_doubt |= error.is_some_and(|error| error.in_doubt);
    }
}

impl Context {
    /// For a request of the server's own, which has no caller.
    pub fn without_caller(request_id: &'static str, timeout: Duration) -> Self {
        let room = WaitingRoom::new(1, CancellationToken::new());
        Self {
            waiter: Waiter::new(timeout, room),
            request_id: HeaderValue::from_static(request_id),
            span: Span::default(),
            outlives_deadline: false,
        }
    }
}
