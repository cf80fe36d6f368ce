//! Sends a request: waits until it may go, and tries again where that is allowed.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::{OptionFuture, join, poll_immediate};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::{
    Client, Credential, DpopKey, Error, Exchange, Kind, Object, Request, Upstream, retry::Retries,
    transport::Progress,
};
use crate::{method::Method, reload::Watched, telemetry::Span};

/// Spreads out the calls that one hold releases.
const COOLDOWN_JITTER: Duration = Duration::from_millis(100);

/// The time that a wait must leave for a request that cannot be repeated. Sent
/// at the last moment, its outcome would be unknown.
const REPLY_RESERVE: Duration = Duration::from_millis(250);

/// A wait that needs no place in the waiting room, such as a round trip to the store.
const SHORT_WAIT: Duration = Duration::from_millis(20);

impl Client {
    /// Sends `request`, again where that is safe and may help, and reads the
    /// reply with `read`.
    pub async fn send<T>(
        &self,
        request: &Request,
        exchange: &mut Exchange,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, Error> {
        exchange.result_code = None;
        self.wait_until_clear(request, exchange).await?;
        let mut retries = Retries::new(self.max_attempts, self.budgets.get(request.rules.method));
        let (mut may_renew, mut progress) = (true, Progress::default());
        loop {
            let credential = self.upstream.credential.get();
            let dpop_key = self.dpop_key();
            let (span, started) = (exchange.span.attempt(request.rules.method), Instant::now());
            let result =
                self.attempt(request, &credential, exchange, &span, &mut progress, &read).await;
            if let Some(pause) = result
                .as_ref()
                .err()
                .and_then(|error| retries.free_retry_pause(error, progress.dials))
            {
                drop(span);
                if !pause.is_zero() {
                    self.pause(pause, request, exchange).await;
                }
                self.wait_until_clear(request, exchange).await?;
                continue;
            }
            exchange.attempts += 1;
            self.observe(request, result.as_ref().err(), span, started);
            let Err(error) = result else { return result };
            if error.kind == Kind::Unauthorized
                && may_renew
                && Box::pin(self.renew(&credential, dpop_key, exchange)).await
            {
                may_renew = false;
            } else {
                let cooling_down =
                    self.cooldowns.get(request.rules.method).remaining().unwrap_or_default();
                match retries.pause_after(&error, cooling_down, longest_wait(request, exchange)) {
                    Some(pause) if self.pause(pause, request, exchange).await => {}
                    _ => return Err(error),
                }
            }
            self.wait_until_clear(request, exchange).await?;
            exchange.has_retried = true;
            self.metrics.count_retry(request.rules.method);
        }
    }

    /// Returns once an attempt may start, or says why none may.
    async fn wait_until_clear(&self, request: &Request, exchange: &Exchange) -> Result<(), Error> {
        loop {
            if exchange.gone.is_cancelled() {
                return Err(Kind::Abandoned.into());
            } else if exchange.time_left().is_zero() {
                return Err(Kind::Deadline.into());
            } else if self.cutoff.is_cancelled() {
                return Err(Kind::Stopping.into());
            } else if !exchange.meets_precondition() {
                return Err(Kind::PreconditionFailed.into());
            } else if self.breakers.get(request.rules.method).is_open() {
                return Err(Kind::BreakerOpen.into());
            }
            let Some(wait) = self.cooldowns.get(request.rules.method).remaining() else {
                return Ok(());
            };
            let slack = longest_wait(request, exchange)
                .checked_sub(wait)
                .ok_or_else(|| Error::cooling_down(wait))?;
            let pause = wait + COOLDOWN_JITTER.min(slack / 2).mul_f32(fastrand::f32());
            if !self.pause(pause, request, exchange).await {
                return Err(Error::cooling_down(wait));
            }
        }
    }

    /// Returns false if there is no room to wait. Whatever else cuts the pause
    /// short, `wait_until_clear` finds next.
    async fn pause(&self, duration: Duration, request: &Request, exchange: &Exchange) -> bool {
        // Revoke's calls have places of their own, so they crowd nobody out.
        let place =
            (request.rules.method != Method::Revoke).then(|| self.waiting_room.try_acquire());
        let may_wait = !matches!(place, Some(Err(_)));
        if may_wait {
            let _ = self.unless_ended(sleep(duration), exchange).await;
        }
        may_wait
    }

    /// Waits for `event`, if there is room to wait and for as long as the call
    /// may. With no room, it ends as if the deadline had passed.
    pub async fn wait_for<T>(
        &self,
        event: impl Future<Output = T>,
        exchange: &Exchange,
    ) -> Result<T, Kind> {
        let mut event = pin!(event);
        let waiting = async {
            if let Some(value) = poll_immediate(&mut event).await {
                return Ok(value);
            }
            if let Ok(value) = Box::pin(timeout(SHORT_WAIT, &mut event)).await {
                return Ok(value);
            }
            let _place = self.waiting_room.try_acquire().map_err(|_| Kind::Deadline)?;
            Ok(event.await)
        };
        self.unless_ended(waiting, exchange).await?
    }

    /// Waits for `event` until the deadline passes, the caller goes or the server stops.
    pub async fn unless_ended<T>(
        &self,
        event: impl Future<Output = T>,
        exchange: &Exchange,
    ) -> Result<T, Kind> {
        let mut event = pin!(event);
        if let Some(value) = poll_immediate(&mut event).await {
            return Ok(value);
        }
        // Boxed, since most events are ready at once.
        Box::pin(async {
            tokio::select! {
                biased;
                value = event => Ok(value),
                () = sleep_until(exchange.deadline) => Err(Kind::Deadline),
                () = exchange.gone.cancelled() => Err(Kind::Abandoned),
                () = self.cutoff.cancelled() => Err(Kind::Stopping),
            }
        })
        .await
    }

    /// Tells everything that learns from attempts how one ended.
    fn observe(&self, request: &Request, error: Option<&Error>, span: Span, started: Instant) {
        let method = request.rules.method;
        self.metrics.time_attempt(method, started.elapsed());
        self.breakers.get(method).record(error.is_some_and(|error| error.kind.suggests_outage()));
        let Some(error) = error else { return };
        span.fail(error.kind);
        // Any other wait binds this call alone: one gateway's 503 must not stop them all.
        if let (Kind::RateLimited, Some(wait)) = (error.kind, error.wait) {
            self.cooldowns.get(method).extend(wait);
        }
    }

    /// Reads the credential's files again, and says whether one has a new value.
    async fn renew(
        &self,
        refused: &Credential,
        refused_key: Option<Arc<DpopKey>>,
        exchange: &Exchange,
    ) -> bool {
        let Upstream { credential, dpop_key, .. } = &self.upstream;
        let refresh_key = OptionFuture::from(dpop_key.as_ref().map(Watched::refresh));
        let _ = timeout_at(exchange.deadline, join(credential.refresh(), refresh_key)).await;
        let keys = self.dpop_key().zip(refused_key);
        *credential.get() != *refused || keys.is_some_and(|(new, old)| !Arc::ptr_eq(&new, &old))
    }

    fn dpop_key(&self) -> Option<Arc<DpopKey>> {
        self.upstream.dpop_key.as_deref().map(Watched::get)
    }
}

fn longest_wait(request: &Request, exchange: &Exchange) -> Duration {
    let reserve = request.rules.recovery().map_or(Duration::ZERO, |_| REPLY_RESERVE);
    exchange.time_left().saturating_sub(reserve)
}
