//! Decides from a call's headers whether it is admitted. Deciding before the body is read
//! keeps unknown callers and excess calls from filling the server's memory.

use std::{sync::Arc, time::Duration};

use http::HeaderMap;
use opentelemetry_sdk::trace::SdkTracer;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use super::{error::CallError, message};
use crate::{
    access::{Access, Caller, CallerPermit},
    budget::MemoryBudget,
    method::Method,
    telemetry::{Metrics, Sink},
    wait::{Interruption, Waiter, WaitingRoom},
};

pub struct Admission {
    pub access: Arc<Access>,
    pub metrics: Arc<Metrics>,
    pub(super) log: Arc<Sink>,
    pub tracer: Option<SdkTracer>,
    /// The deadline of a call that has no `grpc-timeout`.
    pub timeout: Duration,
    pub max_in_flight: u32,
    common: Pool,
    /// `Revoke` stops leaks, so it has a separate pool that other methods cannot starve.
    revoke: Pool,
    pub(super) memory: Arc<MemoryBudget>,
    /// Cancelled when shutdown begins.
    pub stopping: CancellationToken,
    /// Cancelled when shutdown can wait no longer. Every call then answers at once,
    /// and says whether its write may have been applied.
    pub cutoff: CancellationToken,
}

struct Pool {
    /// One permit for each call that may be in flight.
    slots: Semaphore,
    waiting_room: Arc<WaitingRoom>,
}

impl Admission {
    pub fn new(
        access: Arc<Access>,
        metrics: Arc<Metrics>,
        log: Arc<Sink>,
        tracer: Option<SdkTracer>,
        timeout: Duration,
        max_in_flight: u32,
    ) -> Self {
        let cutoff = CancellationToken::new();
        let pool = |may_wait: u32| Pool {
            slots: Semaphore::new(max_in_flight as usize),
            waiting_room: WaitingRoom::new(may_wait as usize, cutoff.clone()),
        };
        Self {
            // An eighth of the slots are kept for calls that do not have to wait.
            common: pool((max_in_flight - max_in_flight.div_ceil(8)).max(1)),
            revoke: pool(max_in_flight),
            access,
            metrics,
            log,
            tracer,
            timeout,
            max_in_flight,
            memory: MemoryBudget::new(),
            stopping: CancellationToken::new(),
            cutoff,
        }
    }

    pub(super) fn waiter(&self, method: Method, time_allowed: Duration) -> Waiter {
        Waiter::new(time_allowed, Arc::clone(&self.pool(method).waiting_room))
    }

    fn pool(&self, method: Method) -> &Pool {
        let is_revoke = method == Method::Revoke && self.access.methods.contains(&Method::Revoke);
        if is_revoke { &self.revoke } else { &self.common }
    }

    /// Takes a slot for a call, if the limits allow one.
    pub(super) fn admit(
        &self,
        caller: &Caller,
        method: Method,
        headers: &HeaderMap,
    ) -> Result<Slot<'_>, CallError> {
        let allows_gzip = message::announces_gzip(headers)?;
        if self.stopping.is_cancelled() {
            return Err(CallError::Interrupted(Interruption::Shutdown));
        }
        let caller_permit = self.access.admit(caller, method).map_err(CallError::Limited)?;
        let permit = self.pool(method).slots.try_acquire().map_err(|_| CallError::Overloaded)?;
        self.metrics.calls_in_flight.inc();
        Ok(Slot {
            allows_gzip,
            _permit: permit,
            _caller_permit: caller_permit,
            metrics: &self.metrics,
        })
    }

    /// Returns once no call is in flight.
    pub async fn idle(&self) {
        for slots in [&self.common.slots, &self.revoke.slots] {
            drop(slots.acquire_many(self.max_in_flight).await);
        }
    }
}

/// Counts a call as in flight, until it is dropped.
pub(super) struct Slot<'a> {
    pub allows_gzip: bool,
    _permit: SemaphorePermit<'a>,
    _caller_permit: Option<CallerPermit>,
    metrics: &'a Metrics,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.metrics.calls_in_flight.dec();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, future::join_all};

    use super::*;

    fn admission(methods: &[Method], max_in_flight: u32) -> Admission {
        let access = Access {
            methods: methods.to_vec(),
            policy: None,
            verifies_certificates: false,
            limiter: Default::default(),
        };
        let sink = Arc::new(Sink::default());
        let metrics = Arc::new(Metrics::new(&sink));
        Admission::new(access.into(), metrics, sink, None, Duration::from_secs(10), max_in_flight)
    }

    #[tokio::test(start_paused = true)]
    async fn calls_that_wait_may_fill_seven_eighths_of_the_main_pool_and_all_of_revokes() {
        let both = &[Method::Update, Method::Revoke][..];
        let update = &[Method::Update][..];
        for (served, method, max_in_flight, expected) in [
            (both, Method::Update, 1024, 896),
            (both, Method::Update, 9, 7),
            (both, Method::Update, 1, 1),
            (both, Method::Revoke, 1024, 1024),
            (update, Method::Revoke, 1024, 896),
        ] {
            let waiter = admission(served, max_in_flight).waiter(method, Duration::from_secs(60));
            let pauses = join_all((0..2000).map(|_| waiter.pause(Duration::from_secs(1)))).await;
            assert_eq!(pauses.iter().filter(|pause| pause.is_ok()).count(), expected);
        }
    }

    #[test]
    fn a_call_in_either_pool_keeps_the_server_from_being_idle() {
        let admission = admission(&[Method::Update, Method::Revoke], 4);
        for method in [Method::Update, Method::Revoke] {
            let slot = admission.pool(method).slots.try_acquire().unwrap();
            assert!(admission.idle().now_or_never().is_none());
            drop(slot);
            assert!(admission.idle().now_or_never().is_some());
        }
    }
}
