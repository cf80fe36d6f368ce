//! `TokenService`. Every method takes the one path in this file: identify,
//! admit, decode, validate, permit, Authlete, audit.

mod call;
mod convert;
mod create;
mod deadline;
mod delete;
mod detach;
mod error;
mod expiry;
mod framing;
mod list;
mod revoke;
mod status;
mod update;
mod validate;

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, Request, Response};
use hyper::body::Incoming;
use opentelemetry_sdk::trace::SdkTracer;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use self::{call::Call, detach::Detached, error::Error, validate::Violations};
use crate::{
    access::{Access, Caller, Demand, Peer},
    authlete,
    method::Method,
    telemetry::{Audit, Metrics},
};
use authlete_grpc::v1;

pub const NAME: &str = "authlete.token.v1.TokenService";

/// What differs from one method to the next. `now` is when the call arrived,
/// in milliseconds since the epoch.
trait Operation: prost::Message + Default + 'static {
    type Response: prost::Message + Default + 'static;

    /// Notes which token, or whose, the request is about.
    fn describe(&self, audit: &mut Audit);

    /// What a policy must allow besides the method. An implementation names
    /// every field, with no `..`, so that a new one cannot slip past the policy.
    fn demand(&self, now: i64) -> Demand<'_>;

    fn validate(&self, now: i64, violations: &mut Violations);

    fn run(
        self,
        authlete: &authlete::Client,
        call: &mut Call,
    ) -> impl Future<Output = Result<Self::Response, Error>> + Send;
}

pub struct Service {
    pub authlete: authlete::Client,
    pub access: Access,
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

impl Service {
    pub fn handle(
        self: Arc<Self>,
        method: Method,
        request: Request<Incoming>,
        peer: Arc<Peer>,
    ) -> Detached<Response<Body>> {
        let call = Call::begin(&self, method, request.headers(), peer);
        let gone = call.exchange.gone.clone();
        match method {
            Method::Update => {
                Detached::new(gone, self.answer::<v1::TokenUpdateRequest>(request, call))
            }
            Method::List => Detached::new(gone, self.answer::<v1::TokenListRequest>(request, call)),
            Method::Revoke => {
                Detached::new(gone, self.answer::<v1::TokenRevokeRequest>(request, call))
            }
            Method::Delete => {
                Detached::new(gone, self.answer::<v1::TokenDeleteRequest>(request, call))
            }
            Method::Create => {
                Detached::new(gone, self.answer::<v1::TokenCreateRequest>(request, call))
            }
        }
    }

    /// Returns once no call is in flight.
    pub async fn idle(&self) {
        drop(self.slots.acquire_many(self.max_in_flight).await);
    }

    async fn answer<R: Operation>(
        self: Arc<Self>,
        request: Request<Incoming>,
        mut call: Call,
    ) -> Response<Body> {
        let (head, body) = request.into_parts();
        let admission = self.admit(&head.headers, &mut call);
        drop(head);
        // The slot is held until the audit line is written, so shutdown waits for it.
        let (result, _slot) = match admission {
            Ok((caller, slot)) => (self.process::<R>(body, &caller, &mut call).await, Some(slot)),
            Err(error) => {
                framing::discard(body).await;
                (Err(error), None)
            }
        };
        call.finish(result, &self.metrics)
    }

    /// Decides from the headers alone, so that neither strangers nor a crowd
    /// can make the server hold their requests in memory.
    fn admit(&self, headers: &HeaderMap, call: &mut Call) -> Result<(Caller, Slot<'_>), Error> {
        let caller = self.access.identify(headers, &call.peer)?;
        call.audit.caller = Some(caller.name.clone());
        framing::refuse_compression(headers)?;
        if self.stopping.is_cancelled() {
            return Err(Error::ShuttingDown);
        }
        let permit = self.slots.try_acquire().map_err(|_| Error::Overloaded)?;
        self.metrics.calls_in_flight.inc();
        Ok((caller, Slot { _permit: permit, metrics: &self.metrics }))
    }

    async fn process<R: Operation>(
        &self,
        body: Incoming,
        caller: &Caller,
        call: &mut Call,
    ) -> Result<R::Response, Error> {
        let request: R = framing::decode(body, call).await?;
        let demand = request.demand(call.now);
        request.describe(&mut call.audit);
        call.note(&demand);

        self.access.permit_method(caller, call.method)?;
        let mut violations = Violations::default();
        request.validate(call.now, &mut violations);
        violations.into_result()?;
        caller.permit(&demand)?;
        request.run(&self.authlete, call).await
    }
}

/// A place among the calls in flight.
struct Slot<'a> {
    _permit: SemaphorePermit<'a>,
    metrics: &'a Metrics,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.metrics.calls_in_flight.dec();
    }
}
