//! Sends a request: waits until it may go, and tries again where that is allowed.

use std::time::Duration;

use tokio::time::Instant;
use tower::retry::budget::Budget;

use super::{
    Client, Guards,
    attempt::Attempt,
    context::{CallContext, Report, Sent},
    error::{AuthleteError, Kind},
    json::Object,
    last_moment::send_deadline,
    request::AuthleteRequest,
    retry::{Next, Used},
};
use crate::{method::Method, telemetry::Span};

/// Spreads out the calls that are released when a rate-limit cooldown ends.
const COOLDOWN_JITTER: Duration = Duration::from_millis(100);

impl Client {
    /// Sends `request`, again where that is safe and may help, and reads the reply with `read`.
    pub async fn send<T>(
        &self,
        request: &AuthleteRequest,
        context: &CallContext,
        read: impl Fn(&Object) -> T,
    ) -> Sent<T> {
        let method = request.rules.method;
        let Guards { retry_budget, cooldown, .. } = self.guards(method);
        let mut report = Report::default();
        let mut used = Used::default();
        // What followed the previous attempt, and its span and start if this one only reconnects.
        let mut previous = None;
        let mut reconnecting = None;
        let mut send_by = send_deadline(request, context, &report);
        let result = loop {
            if let Err(error) = self.wait_until_clear(request, context, send_by).await {
                break Err(error);
            }
            match previous {
                None => retry_budget.deposit(),
                Some(Next::Retry(_) | Next::ReloadSecrets) => {
                    report.has_retried = true;
                    self.metrics.retries.get(method).inc();
                }
                Some(_) => {}
            }

            let begin = || (context.span.attempt(method), Instant::now());
            let (span, started) = reconnecting.take().unwrap_or_else(begin);
            let may_hedge = used.connections == 0;
            let attempt = self.attempt(request, context, &span, send_by, may_hedge, &read).await;
            let next = attempt.next(&mut used, self.max_attempts);
            let Attempt { result, report: mut found, secrets, .. } = attempt;
            match next {
                Next::Reconnect => reconnecting = Some((span, started)),
                Next::Resend(_) => drop(span),
                _ => {
                    found.attempts = 1;
                    found.last_attempt_at = Some(started);
                    found.time_in_attempts = started.elapsed();
                    self.observe(method, result.as_ref().err(), span, found.time_in_attempts);
                }
            }
            report.add(&found);
            let Err(error) = result else { break result };

            send_by = send_deadline(request, context, &report);
            let goes_on = match next {
                Next::Stop => false,
                Next::Reconnect => true,
                Next::Resend(pause) => {
                    // If the waiting room is full, the request skips the pause rather than fail.
                    let _ = context.waiter.pause(pause).await;
                    true
                }
                Next::Retry(pause) => {
                    pause.max(cooldown.remaining().unwrap_or_default()) < send_by - Instant::now()
                        && retry_budget.withdraw()
                        && context.waiter.pause(pause).await.is_ok()
                }
                // Boxed, so that other calls do not carry this state.
                Next::ReloadSecrets => {
                    Box::pin(self.upstream.reload_secrets(&secrets, context.waiter.deadline)).await
                }
            };
            if !goes_on {
                break Err(error);
            }
            previous = Some(next);
        };
        Sent { result, report }
    }

    /// Waits out the rate-limit cooldown, or returns the reason why no attempt may start.
    async fn wait_until_clear(
        &self,
        request: &AuthleteRequest,
        context: &CallContext,
        send_by: Instant,
    ) -> Result<(), AuthleteError> {
        let Guards { breaker, cooldown, .. } = self.guards(request.rules.method);
        loop {
            let now = Instant::now();
            context.waiter.check(now).map_err(Kind::from)?;
            if !request.meets_precondition() {
                return Err(Kind::PreconditionFailed.into());
            } else if breaker.is_open() {
                return Err(Kind::BreakerOpen.into());
            }
            let time_left = send_by - now;
            let Some(wait) = cooldown.remaining() else {
                return if time_left.is_zero() { Err(Kind::TooLate.into()) } else { Ok(()) };
            };
            let slack =
                time_left.checked_sub(wait).ok_or_else(|| AuthleteError::cooling_down(wait))?;
            let pause = wait + COOLDOWN_JITTER.min(slack / 2).mul_f32(fastrand::f32());
            context.waiter.pause(pause).await.map_err(|_| AuthleteError::cooling_down(wait))?;
        }
    }

    /// Tells the metrics, the breaker, the span and the cooldown how an attempt ended.
    fn observe(&self, method: Method, error: Option<&AuthleteError>, span: Span, time: Duration) {
        self.metrics.attempt_duration.get(method).observe(time.as_secs_f64());
        let Guards { breaker, cooldown, .. } = self.guards(method);
        breaker.record(error.is_some_and(|error| error.kind.suggests_outage()));
        let Some(error) = error else { return };
        span.fail(error.kind);
        // Only a 429 holds back other calls too: one gateway's 503 must not stop them all.
        if let (Some(429), Some(wait)) = (error.status, error.wait) {
            cooldown.extend(wait);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::net::TcpListener;

    use super::*;
    use crate::authlete::{Protocol, tests::client_of, wire};

    #[tokio::test(start_paused = true)]
    async fn a_cooldown_releases_calls_over_100_ms_and_refuses_at_once_those_that_cannot_wait() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = client_of(&listener, "http", Protocol::Http1);
        let request = AuthleteRequest::update(wire::Update::of("token")).unwrap();
        client.guards(Method::Update).cooldown.extend(Duration::from_secs(1));
        let wait = async |millis| {
            let context = CallContext::without_caller("id", Duration::from_millis(millis));
            let result = client.wait_until_clear(&request, &context, context.waiter.deadline).await;
            (result.map_err(|error| error.kind), context.waiter.started.elapsed().as_millis())
        };
        assert_eq!(wait(999).await, (Err(Kind::RateLimited), 0));

        let released = join_all([5000; 200].map(&wait)).await;
        assert!(released.iter().all(|(result, at)| result.is_ok() && (1000..=1101).contains(at)));
        let early = released.iter().filter(|(_, at)| *at < 1050).count();
        assert!((40..160).contains(&early), "{early}");
    }
}
