//! Decides from a call's headers whether it is let in, so that neither
//! strangers nor a crowd can make the server hold their requests in memory.

use std::{sync::Arc, time::Duration};

use http::HeaderMap;
use opentelemetry_sdk::trace::SdkTracer;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use super::{Call, Error, message};
use crate::{
    access::{Access, Caller},
    telemetry::Metrics,
};

pub struct Gate {
    pub access: Arc<Access>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<SdkTracer>,
    /// The deadline of a call that brings none.
    pub timeout: Duration,
    pub max_in_flight: u32,
    /// One permit for each of `max_in_flight`.
    pub slots: Semaphore,
    /// Cancelled when shutdown begins.
    pub stopping: CancellationToken,
}

impl Gate {
    pub(super) fn admit(
        &self,
        headers: &HeaderMap,
        call: &mut Call,
    ) -> Result<(Caller, Slot<'_>), Error> {
        let caller = self.access.identify(headers, &call.peer)?;
        call.audit.caller = Some(caller.name.clone());
        message::check_encoding(headers)?;
        if self.stopping.is_cancelled() {
            return Err(Error::ShuttingDown);
        }
        let permit = self.slots.try_acquire().map_err(|_| Error::Overloaded)?;
        self.metrics.calls_in_flight.inc();
        Ok((caller, Slot { _permit: permit, metrics: &self.metrics }))
    }

    /// Returns once no call is in flight.
    pub async fn idle(&self) {
        drop(self.slots.acquire_many(self.max_in_flight).await);
    }
}

/// A place among the calls in flight.
pub(super) struct Slot<'a> {
    _permit: SemaphorePermit<'a>,
    metrics: &'a Metrics,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.metrics.calls_in_flight.dec();
    }
}
