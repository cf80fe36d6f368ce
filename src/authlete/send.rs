//! Sends a request: waits until it may go, and tries again where that is allowed.

use std::time::Duration;

use tokio::time::Instant;
use tower::retry::budget::Budget;

use super::{
    Client, Guards,
    attempt::Attempt,
    context::{CallContext, Report, Sent},
    error::{AuthleteError, Kind},
    head::Secrets,
    json::Object,
    last_moment::{send_deadline, turn_deadline},
    pace::Turn,
    request::AuthleteRequest,
    retry::{Next, Used},
};
use crate::{method::Method, telemetry::Span};

/// One request, between its attempts.
struct Sending<'a> {
    client: &'a Client,
    request: &'a AuthleteRequest,
    context: &'a CallContext,
    report: Report,
    used: Used,
    /// The request's latest turn.
    turn: Option<Turn>,
    /// The previous attempt's span and start, if the next attempt only reconnects.
    reconnecting: Option<(Span, Instant)>,
}

/// An attempt that failed, and what is to follow it.
struct Failure {
    error: AuthleteError,
    next: Next,
    secrets: Secrets,
}

impl Client {
    /// Sends `request`, again where that is safe and may help, and reads the reply with `read`.
    pub async fn send<T>(
        &self,
        request: &AuthleteRequest,
        context: &CallContext,
        read: impl Fn(&Object) -> T,
    ) -> Sent<T> {
        let mut sending = Sending::new(self, request, context);
        let mut previous: Option<(AuthleteError, Next)> = None;
        let result = loop {
            let turn = match sending.wait_until_clear().await {
                Ok(turn) => turn,
                Err(error) => break Err(explain_refusal(error, previous)),
            };
            sending.count_attempt(previous.map(|(_, next)| next));
            let Failure { error, next, secrets } = match sending.attempt(turn, &read).await {
                Ok(value) => break Ok(value),
                Err(failure) => failure,
            };
            // Boxed, so that a request which succeeds does not carry this state.
            if !Box::pin(sending.prepare(next, &secrets)).await {
                break Err(error);
            }
            previous = Some((error, next));
        };
        Sent { result, report: sending.report }
    }

    /// Waits for the turn that `request` will need, for a call that has something to do before it sends.
    pub async fn wait_for_turn(
        &self,
        request: &AuthleteRequest,
        context: &CallContext,
    ) -> Sent<Turn> {
        let mut sending = Sending::new(self, request, context);
        let result = sending.wait_until_clear().await;
        Sent { result, report: sending.report }
    }

    /// Tells the metrics, the breaker, the span and the pacer how an attempt ended.
    fn observe(
        &self,
        method: Method,
        turn: Turn,
        error: Option<&AuthleteError>,
        span: Span,
        time: Duration,
    ) {
        self.metrics.attempt_duration.get(method).observe(time.as_secs_f64());
        let Guards { breaker, round_trip, .. } = self.guards(method);
        breaker.record(error.is_some_and(|error| error.kind.suggests_outage()));
        let Some(error) = error else { return round_trip.add(time) };
        span.fail(error.kind);
        // Only a 429 holds back other calls too: one gateway's 503 must not stop them all.
        if error.status == Some(429) {
            self.pacer.note_refusal(method, turn, error.wait);
        }
    }
}

impl<'a> Sending<'a> {
    fn new(client: &'a Client, request: &'a AuthleteRequest, context: &'a CallContext) -> Self {
        let (report, used) = Default::default();
        Self { client, request, context, report, used, turn: context.turn, reconnecting: None }
    }

    fn method(&self) -> Method {
        self.request.rules.method
    }

    fn send_by(&self) -> Instant {
        send_deadline(self.request, self.context, &self.report)
    }

    /// Waits for a turn, or returns the reason why no attempt may start.
    async fn wait_until_clear(&mut self) -> Result<Turn, AuthleteError> {
        let Guards { breaker, round_trip, .. } = self.client.guards(self.method());
        let pacer = &self.client.pacer;
        loop {
            let now = Instant::now();
            self.context.waiter.check(now).map_err(Kind::from)?;
            if !self.request.meets_precondition() {
                return Err(Kind::PreconditionFailed.into());
            } else if breaker.is_open() {
                return Err(Kind::BreakerOpen.into());
            } else if self.send_by() <= now {
                return Err(Kind::TooLate.into());
            } else if let Some(turn) = pacer.try_turn(self.method(), self.turn, now) {
                return Ok(turn);
            }
            let last_moment = turn_deadline(self.context, self.send_by(), round_trip);
            // Boxed, so that a request which does not wait does not carry this state.
            let turn =
                Box::pin(pacer.queue(self.method(), self.turn, last_moment, self.context)).await;
            self.report.time_queued += now.elapsed();
            self.turn = Some(turn?);
        }
    }

    /// `cause` is what followed the previous attempt, if there was one.
    fn count_attempt(&mut self, cause: Option<Next>) {
        match cause {
            None => self.client.guards(self.method()).retry_budget.deposit(),
            Some(Next::Retry(_) | Next::Requeue(_) | Next::ReloadSecrets) => {
                self.report.has_retried = true;
                self.client.metrics.retries.get(self.method()).inc();
            }
            Some(Next::Stop | Next::Reconnect | Next::Resend(_)) => {}
        }
    }

    async fn attempt<T>(&mut self, turn: Turn, read: impl Fn(&Object) -> T) -> Result<T, Failure> {
        let Self { client, request, context, .. } = *self;
        let begin = || (context.span.attempt(request.rules.method), Instant::now());
        let (span, started) = self.reconnecting.take().unwrap_or_else(begin);
        let may_hedge = self.used.connections == 0;
        let attempt =
            client.attempt(request, context, &span, self.send_by(), may_hedge, read).await;
        let next = attempt.next(&mut self.used, client.max_attempts);
        let Attempt { result, mut report, secrets, .. } = attempt;
        match next {
            Next::Reconnect => self.reconnecting = Some((span, started)),
            Next::Resend(_) => drop(span),
            _ => {
                report.attempts = 1;
                report.last_attempt_at = Some(started);
                report.time_in_attempts = started.elapsed();
                client.observe(
                    self.method(),
                    turn,
                    result.as_ref().err(),
                    span,
                    report.time_in_attempts,
                );
            }
        }
        self.turn = Some(turn.after_attempt(report.attempts > 0));
        self.report.add(&report);
        result.map_err(|error| Failure { error, next, secrets })
    }

    /// Does what must come before the `next` attempt, and returns whether there is to be one.
    async fn prepare(&mut self, next: Next, secrets: &Secrets) -> bool {
        let waiter = &self.context.waiter;
        let has_time_for = |pause: Duration| {
            Instant::now() + pause.max(self.client.pacer.hold(self.method())) < self.send_by()
        };
        match next {
            Next::Stop => false,
            Next::Reconnect => true,
            Next::Requeue(pause) if !has_time_for(pause) => false,
            Next::Resend(pause) | Next::Requeue(pause) => {
                // If the waiting room is full, the request skips the pause rather than fail.
                let _ = waiter.pause(pause).await;
                true
            }
            Next::Retry(pause) => {
                has_time_for(pause)
                    && self.client.guards(self.method()).retry_budget.withdraw()
                    && waiter.pause(pause).await.is_ok()
            }
            Next::ReloadSecrets => {
                self.client.upstream.reload_secrets(secrets, waiter.deadline).await
            }
        }
    }
}

/// If a request gets no further turn after Authlete's own 429, that 429 says more than the queue's
/// `refusal` does, except for when to come back.
fn explain_refusal(
    refusal: AuthleteError,
    previous: Option<(AuthleteError, Next)>,
) -> AuthleteError {
    match previous {
        Some((mut error, Next::Requeue(_))) if refusal.kind == Kind::RateLimited => {
            error.wait = error.wait.max(refusal.wait);
            error
        }
        _ => refusal,
    }
}
