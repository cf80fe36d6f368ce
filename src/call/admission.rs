//! Decides from a call's headers whether it is let in, so that neither
//! strangers nor a crowd can make the server hold their requests in memory.

use std::{sync::Arc, time::Duration};

use http::HeaderMap;
use opentelemetry_sdk::trace::SdkTracer;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use super::{Call, Error, MemoryBudget, message};
use crate::{
    access::{Access, Caller, CallerPermit},
    method::Method,
    telemetry::{Fingerprint, Metrics},
};

pub struct Admission {
    pub access: Arc<Access>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<SdkTracer>,
    /// The deadline of a call that brings none.
    pub timeout: Duration,
    pub max_in_flight: u32,
    pub slots: Slots,
    pub memory: MemoryBudget,
    /// Cancelled when shutdown begins.
    pub stopping: CancellationToken,
}

/// The places for calls in flight. Revoke is the emergency brake, so it has as
/// many again that no other method can take.
pub struct Slots {
    common: Semaphore,
    revoke: Semaphore,
}

impl Slots {
    pub fn new(max_in_flight: u32) -> Self {
        let [common, revoke] = [(); 2].map(|()| Semaphore::new(max_in_flight as usize));
        Self { common, revoke }
    }
}

impl Admission {
    pub(super) fn admit(
        &self,
        headers: &HeaderMap,
        call: &mut Call,
    ) -> Result<(Caller, bool, Slot<'_>), Error> {
        let caller = self.access.identify(headers, &call.peer)?;
        call.audit.caller = Some(caller.name.clone());
        call.audit.caller_key = caller.key_hash.as_ref().and_then(Fingerprint::of_hash);
        let allows_gzip = message::announces_gzip(headers)?;
        if self.stopping.is_cancelled() {
            return Err(Error::ShuttingDown);
        }
        let caller_permit = self.access.charge(&caller, call.method).map_err(Error::Limited)?;
        let is_brake =
            call.method == Method::Revoke && self.access.methods.contains(&Method::Revoke);
        let slots = if is_brake { &self.slots.revoke } else { &self.slots.common };
        let permit = slots.try_acquire().map_err(|_| Error::Overloaded)?;
        self.metrics.calls_in_flight.inc();
        Ok((
            caller,
            allows_gzip,
            Slot { _permit: permit, _caller_permit: caller_permit, metrics: &self.metrics },
        ))
    }

    /// Returns once no call is in flight.
    pub async fn idle(&self) {
        for slots in [&self.slots.common, &self.slots.revoke] {
            drop(slots.acquire_many(self.max_in_flight).await);
        }
    }
}

/// A place among the calls in flight.
pub(super) struct Slot<'a> {
    _permit: SemaphorePermit<'a>,
    _caller_permit: Option<CallerPermit>,
    metrics: &'a Metrics,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.metrics.calls_in_flight.dec();
    }
}
