//! What a call gives to its requests, and what their attempts report back.

use std::{sync::Arc, time::Duration};

use http::HeaderValue;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{doubt::Doubt, error::AuthleteError, pace::Turn};
use crate::{
    budget::{Charge, MemoryBudget},
    telemetry::Span,
    wait::{Waiter, WaitingRoom},
};

/// What every request of one call is given.
#[derive(Clone)]
pub struct CallContext {
    pub waiter: Waiter,
    pub request_id: HeaderValue,
    pub span: Span,
    /// Whether the reply to a write is awaited even after the deadline, or after the caller has gone.
    /// That is worth it only if the response can be stored for a repeat of the call.
    pub write_outlives_deadline: bool,
    /// Whose line the call joins if it must wait for a turn.
    pub caller: Arc<str>,
    /// The memory that the call's request takes, beyond an ordinary request's.
    pub request_bytes: usize,
    /// The memory for the call's latest reply.
    pub reply_charge: Arc<Charge>,
    pub stage: Stage,
    /// The turn for the call's next request, if it took that in advance.
    pub turn: Option<Turn>,
}

/// Where a call's next request stands in its work.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// It is of use by itself.
    Single,
    /// It is an edit's first read, which is wasted unless there is time for the write.
    ReadBeforeWrite,
    /// It completes what an earlier request began.
    Begun,
}

/// How a request ended.
pub struct Sent<T> {
    pub result: Result<T, AuthleteError>,
    pub report: Report,
}

/// What the attempts at one request have found, or the sum over several requests.
#[derive(Clone, Default)]
pub struct Report {
    pub attempts: u32,
    /// How long those attempts took in all, including their waits for a connection.
    pub time_in_attempts: Duration,
    /// When the latest of them began.
    pub last_attempt_at: Option<Instant>,
    /// How long the request waited for its turns.
    pub time_queued: Duration,
    /// Whether a request was sent again.
    pub has_retried: bool,
    /// What may have become of the attempts that failed. A later success does not clear it.
    pub doubt: Doubt,
    /// The result code in the latest reply.
    pub result_code: Option<String>,
    /// The request id of the follow-up that a sandbox's latest reply asked for.
    pub follow_up: Option<HeaderValue>,
}

impl Report {
    pub fn add(&mut self, later: &Self) {
        self.attempts += later.attempts;
        self.time_in_attempts += later.time_in_attempts;
        self.last_attempt_at = later.last_attempt_at.or(self.last_attempt_at);
        self.time_queued += later.time_queued;
        self.has_retried |= later.has_retried;
        self.doubt = self.doubt.max(later.doubt);
        self.result_code.clone_from(&later.result_code);
        self.follow_up.clone_from(&later.follow_up);
    }
}

impl CallContext {
    pub fn new(
        waiter: Waiter,
        request_id: HeaderValue,
        span: Span,
        caller: Arc<str>,
        budget: &Arc<MemoryBudget>,
    ) -> Self {
        Self {
            waiter,
            request_id,
            span,
            write_outlives_deadline: false,
            caller,
            request_bytes: 0,
            reply_charge: budget.open_charge().into(),
            stage: Stage::Single,
            turn: None,
        }
    }

    /// For a request of the server's own, which has no caller.
    pub fn without_caller(request_id: &'static str, timeout: Duration) -> Self {
        let room = WaitingRoom::new(1, CancellationToken::new());
        let request_id = HeaderValue::from_static(request_id);
        Self::new(
            Waiter::new(timeout, room),
            request_id,
            Span::default(),
            Arc::default(),
            &MemoryBudget::new(),
        )
    }
}
