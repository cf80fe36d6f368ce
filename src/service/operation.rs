//! What differs from one method to the next.

use authlete_grpc::v1::Warning;
use prost::Message;

use super::Service;
use crate::{
    access::{Caller, RequestedChanges},
    call::{Call, CallError, Violations},
    method::Method,
    telemetry::Audit,
};

pub const LOOK_FIRST: &str = "look at the token with Get to see whether it changed, then continue with a new idempotency key";

/// A method's request. `now` is when the call arrived, in milliseconds since the epoch.
pub trait Operation: Message + Clone {
    const METHOD: Method;

    type Response: Message + Default;

    /// What names the one token that the request is about.
    fn identifier(&self) -> Option<&str>;

    /// The tokens and the idempotency key in the request, which no message or log line may repeat.
    fn secrets(&self) -> Vec<&str> {
        self.identifier().into_iter().collect()
    }

    /// What the request changes, for the policy and for `run`. An implementation names
    /// every field, with no `..`, so that a new one cannot get past the policy.
    fn requested_changes(&self, now: i64) -> RequestedChanges<'_>;

    fn validate(&self, now: i64, violations: &mut Violations);

    fn run(
        &self,
        changes: &RequestedChanges,
        service: &Service,
        call: &mut Call,
    ) -> impl Future<Output = Result<Self::Response, CallError>> + Send;

    /// Adds to the audit line what the request has besides its token and its changes.
    fn audit_request(&self, _now: i64, _audit: &mut Audit) {}

    fn warnings(_response: &Self::Response) -> &[Warning] {
        &[]
    }

    /// Empty if the call is to run without one.
    fn idempotency_key(&self) -> &str {
        ""
    }

    /// Unsets `allow_empty`, which only confirms a request. A call with an idempotency key is the
    /// same call without it, and stored records must match either form.
    fn clear_confirmations(&mut self) {}

    /// The advice if the outcome of a call with an idempotency key is unknown. With `None`, the
    /// request is safe to repeat, so such a call may run again under the same key.
    fn recovery(&self) -> Option<&'static str> {
        Some(LOOK_FIRST)
    }

    /// Removes from a response, fresh or replayed, what `caller` may not read.
    fn withhold(_response: &mut Self::Response, _caller: &Caller) {}

    /// Marks a stored response as replayed, and adds what it shows to the audit line.
    fn replay(&self, _response: &mut Self::Response, _audit: &mut Audit) {}
}
