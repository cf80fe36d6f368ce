//! Sends a request: waits until it may go, and tries again where that is allowed.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    Client, Context, Error, Guards, Kind, Object, Report, Request, head::Secrets, last_moment,
    reply::Meaning, retry::Retries, rules::Effect,
};
use crate::{method::Method, telemetry::Span};

/// Spreads out the calls that are released when a rate-limit cooldown ends.
const COOLDOWN_JITTER: Duration = Duration::from_millis(100);

impl Client {
    /// Sends `request`, again where that is safe and may help, and reads the
    /// reply with `read`.
    pub async fn send<T>(
        &self,
        request: &Request,
        context: &Context,
        report: &mut Report,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, Error> {
        let method = request.rules.method;
        (report.result_code, report.follow_up) = (None, None);
        let mut send_by = last_moment::send_deadline(request, context, report);
        self.wait_until_clear(request, context, send_by).await?;
        let mut retries = Retries::new(self.max_attempts, &self.guards(method).retry_budget);
        let mut connections_used = 0;
        loop {
            let secrets = self.upstream.secrets();
            let (span, started) = (context.span.attempt(method), Instant::now());
            let head = || self.upstream.head(request, &secrets, &context.request_id, &span);
            let attempt = self.attempt(request, head, context, send_by, connections_used).await;
            connections_used = attempt.connections_used;
            if let Ok(reply) = &attempt.reply {
                span.set("http.response.status_code", i64::from(reply.status.as_u16()));
            }
            let Meaning { result, result_code } =
                attempt.interpret(request, &self.upstream, &secrets.credential, &read);
            // Nothing but a write's own reply may decide its outcome.
            let reply = attempt.reply.ok().filter(|_| request.rules.effect == Effect::Reads);
            report.follow_up = reply.and_then(|reply| reply.follow_up);
            report.result_code = result_code;

            let error = result.as_ref().err();
            if let Some(pause) =
                error.and_then(|error| retries.free_retry_pause(error, connections_used))
            {
                // The request was not processed, so this does not count as an attempt.
                drop(span);
                // If the waiting room is full, the request skips the pause rather than fail.
                let _ = context.waiter.pause(pause).await;
                self.wait_until_clear(request, context, send_by).await?;
                continue;
            }
            let duration = started.elapsed();
            report.count_attempt(duration, error);
            self.observe(method, error, span, duration);
            let Err(error) = result else { return result };

            send_by = last_moment::send_deadline(request, context, report);
            // Boxed, so that a call which needs no retry does not carry this state.
            Box::pin(self.wait_to_retry(error, &mut retries, &secrets, request, context, send_by))
                .await?;
            report.has_retried = true;
            self.metrics.count_retry(method);
        }
    }

    /// Returns once the next attempt may start, or with `error` if there is to be none.
    async fn wait_to_retry(
        &self,
        error: Error,
        retries: &mut Retries<'_>,
        used: &Secrets,
        request: &Request,
        context: &Context,
        send_by: Instant,
    ) -> Result<(), Error> {
        if error.kind == Kind::Unauthorized
            && retries.may_reload
            && self.upstream.reload_secrets(used, context.waiter.deadline).await
        {
            retries.may_reload = false;
        } else {
            let cooldown =
                self.guards(request.rules.method).cooldown.remaining().unwrap_or_default();
            match retries.pause_after(&error, cooldown, send_by - Instant::now()) {
                Some(pause) if context.waiter.pause(pause).await.is_ok() => {}
                _ => return Err(error),
            }
        }
        self.wait_until_clear(request, context, send_by).await
    }

    /// Waits out the rate-limit cooldown, or returns the reason why no attempt may start.
    async fn wait_until_clear(
        &self,
        request: &Request,
        context: &Context,
        send_by: Instant,
    ) -> Result<(), Error> {
        let Guards { breaker, cooldown, .. } = self.guards(request.rules.method);
        loop {
            let now = Instant::now();
            context.waiter.check(now)?;
            if !request.meets_precondition() {
                return Err(Kind::PreconditionFailed.into());
            } else if breaker.is_open() {
                return Err(Kind::BreakerOpen.into());
            }
            let time_left = send_by - now;
            let Some(wait) = cooldown.remaining() else {
                return if time_left.is_zero() { Err(Kind::TooLate.into()) } else { Ok(()) };
            };
            let slack = time_left.checked_sub(wait).ok_or_else(|| Error::cooling_down(wait))?;
            let pause = wait + COOLDOWN_JITTER.min(slack / 2).mul_f32(fastrand::f32());
            context.waiter.pause(pause).await.map_err(|_| Error::cooling_down(wait))?;
        }
    }

    /// Tells the metrics, the breaker, the span and the cooldown how an attempt ended.
    fn observe(&self, method: Method, error: Option<&Error>, span: Span, duration: Duration) {
        self.metrics.time_attempt(method, duration);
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
