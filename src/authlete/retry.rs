//! The one place that decides whether a request is sent, and sent again.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use tokio::time::{Instant, sleep};
use tower::retry::budget::{Budget, TpsBudget};

use super::{Client, Credential, Error, Exchange, Kind, Object, Request};

/// Waits of 50 ms, doubling up to 1 s. Jitter lengthens each by up to 100%.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(Duration::from_secs(1))
    .with_jitter()
    .without_max_times();

/// Spreads out the calls that one hold releases.
const HOLD_JITTER: Duration = Duration::from_millis(100);

/// The time that a wait must leave for a request that cannot be repeated. Sent
/// at the last moment, its outcome would be unknown.
const REPLY_RESERVE: Duration = Duration::from_millis(250);

/// Over any 10 s, retries may add 20% to the callers' requests, plus two a
/// second so that a quiet server can retry too.
pub fn budget() -> TpsBudget {
    TpsBudget::new(Duration::from_secs(10), 2, 0.2)
}

impl Client {
    /// Sends `request`, again where that is safe and may help, and reads the
    /// reply with `read`.
    pub async fn send<T>(
        &self,
        request: &Request,
        exchange: &mut Exchange,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, Error> {
        self.wait_for_turn(request, exchange).await?;
        self.budget.deposit();
        let mut backoff = None;
        let mut retries_left = self.max_attempts.saturating_sub(1);
        let mut may_renew = true;
        loop {
            let credential = self.upstream.credential.get();
            let error = match self.observed_attempt(request, &credential, exchange, &read).await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            if error.kind == Kind::Unauthorized
                && may_renew
                && self.renew(&credential, exchange).await
            {
                may_renew = false;
            } else {
                let delay =
                    backoff.get_or_insert_with(|| BACKOFF.build()).next().unwrap_or_default();
                let wait =
                    self.holds.get(request.rules.method).remaining().unwrap_or_default().max(delay);
                let retry = is_worth_retrying(&error)
                    && retries_left > 0
                    && wait < longest_wait(request, exchange);
                if !(retry && self.budget.withdraw()) {
                    return Err(error);
                }
                retries_left -= 1;
                self.pause(delay, exchange).await;
            }
            self.wait_for_turn(request, exchange).await?;
            self.metrics.count_retry(request.rules.method);
        }
    }

    /// Returns once an attempt may start, or says why none may.
    async fn wait_for_turn(&self, request: &Request, exchange: &Exchange) -> Result<(), Kind> {
        loop {
            if exchange.gone.is_cancelled() {
                return Err(Kind::Abandoned);
            } else if exchange.time_left().is_zero() {
                return Err(Kind::Deadline);
            } else if self.cutoff.is_cancelled() {
                return Err(Kind::Stopping);
            } else if self.breaker.is_open() {
                return Err(Kind::BreakerOpen);
            }
            let Some(wait) = self.holds.get(request.rules.method).remaining() else {
                return Ok(());
            };
            let slack = longest_wait(request, exchange)
                .checked_sub(wait)
                .ok_or(Kind::RateLimited(Some(wait)))?;
            self.pause(wait + HOLD_JITTER.min(slack / 2).mul_f32(fastrand::f32()), exchange).await;
        }
    }

    async fn pause(&self, duration: Duration, exchange: &Exchange) {
        tokio::select! {
            () = sleep(duration) => {}
            () = exchange.gone.cancelled() => {}
            () = self.cutoff.cancelled() => {}
        }
    }

    /// Makes one attempt, and tells everything that learns from attempts.
    async fn observed_attempt<T>(
        &self,
        request: &Request,
        credential: &Credential,
        exchange: &mut Exchange,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, Error> {
        let span = exchange.span.attempt(request.rules.method);
        let started = Instant::now();
        let result = self.attempt(request, credential, exchange, &span, read).await;
        self.metrics.time_attempt(request.rules.method, started.elapsed());
        let failure = result.as_ref().err().map(|error| error.kind);
        self.breaker.record(failure.is_some_and(Kind::suggests_outage));
        if let Some(Kind::RateLimited(Some(wait))) = failure {
            self.holds.get(request.rules.method).extend(wait);
        }
        if let Some(kind) = failure {
            span.fail(kind);
        }
        result
    }

    /// Reads the credential's file again, and says whether it has a new value.
    async fn renew(&self, refused: &Credential, exchange: &Exchange) -> bool {
        let credential = &self.upstream.credential;
        let _ = tokio::time::timeout_at(exchange.deadline, credential.refresh()).await;
        *credential.get() != *refused
    }
}

fn longest_wait(request: &Request, exchange: &Exchange) -> Duration {
    let reserve = request.rules.recovery().map_or(Duration::ZERO, |_| REPLY_RESERVE);
    exchange.time_left().saturating_sub(reserve)
}

fn is_worth_retrying(error: &Error) -> bool {
    let passing = matches!(
        error.kind,
        Kind::Unreachable | Kind::Tls | Kind::Interrupted | Kind::RateLimited(_)
    );
    passing && error.recovery.is_none()
}
