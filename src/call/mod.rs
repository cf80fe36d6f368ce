//! The steps around the generated server that every call takes: admission,
//! receiving the message, and writing the audit line.

mod admission;
mod codec;
mod deadline;
mod detach;
mod error;
mod message;
mod new_value;
mod reason;
mod request_id;
mod state;
mod status;
mod unread;
mod violations;
mod warning;

use std::{convert::Infallible, panic::AssertUnwindSafe, pin::pin, sync::Arc};

use bytes::Bytes;
use futures_util::{FutureExt, TryFutureExt};
use http::{Request, Response, request::Parts};
use http_body_util::Full;
use hyper::body::Incoming;
use tonic::{Status, body::Body};

#[cfg(test)]
pub use self::message::MAX_REQUEST_BYTES;
pub use self::{
    admission::Admission, codec::Codec, error::CallError, message::discard, new_value::NewValue,
    reason::failures, state::Call, unread::HasNewValue, violations::Violations, warning::warnings,
};
use self::{detach::Detached, message::receive, request_id::REQUEST_ID};
use crate::{access::Peer, method::Method};

/// Takes a call from its headers to its answer. Once the call is admitted and its message has
/// arrived, `handle` decodes that message and ends the call.
pub fn serve<F: Future<Output = Result<Response<Body>, Infallible>> + Send + Unpin>(
    admission: Arc<Admission>,
    method: Method,
    peer: Arc<Peer>,
    request: Request<Incoming>,
    handle: impl FnOnce(Arc<Call>, Request<Full<Bytes>>) -> F + Send + 'static,
) -> Detached {
    let (Parts { headers, uri, .. }, mut body) = request.into_parts();
    let mut call = Call::begin(&admission, method, &headers, peer);
    let early_answer = Arc::clone(&call.early_answer);
    let caller_gone = call.context.waiter.caller_gone.clone();
    let serving = Box::pin(async move {
        // The slot is held until the audit line is written, so shutdown waits for it.
        let admitted =
            call.identify(&headers).and_then(|caller| admission.admit(caller, method, &headers));
        // tonic needs none of the headers, and each pins its connection's read buffer.
        drop(headers);
        let slot = match admitted {
            Ok(slot) => slot,
            Err(error) => return refuse_unread(body, error, &mut call).await,
        };

        let charge = admission.memory.open_charge();
        let waiter = &call.context.waiter;
        let received =
            catch_panic(pin!(receive(&mut body, slot.allows_gzip, &charge, waiter))).await;
        let message = match received.flatten() {
            Ok(message) => message,
            Err(error @ CallError::OverBudget) => {
                drop(charge);
                return refuse_unread(body, error, &mut call).await;
            }
            Err(error) => return call.refuse(error),
        };

        call.context.request_bytes = charge.bytes();
        let call = Arc::new(call);
        let handling = {
            let mut request = Request::new(Full::new(message));
            *request.uri_mut() = uri;
            handle(Arc::clone(&call), request)
        };
        let mut response = match catch_panic(handling).await {
            Ok(Ok(response)) => response,
            Err(panic) => return call.refuse(panic),
        };
        // The handler puts the request id in every error. So an error without it is tonic's own, for a
        // message that it could not decode, and the call still needs its reason and its audit line.
        // prost names the field at fault, never its value.
        let request_id = call.request_id.clone();
        if response.headers_mut().insert(REQUEST_ID, request_id).is_none()
            && let Some(status) = Status::from_header_map(response.headers())
        {
            return call.refuse(CallError::Malformed(status.message().into()));
        }
        unread::keep_charged(response, &call.context)
    });
    Detached { call: Some(serving), early_answer, caller_gone }
}

async fn refuse_unread(body: Incoming, error: CallError, call: &mut Call) -> Response<Body> {
    Box::pin(discard(body, |bytes| call.redact_request_id_found_in(bytes))).await;
    call.refuse(error)
}

/// Turns a panic in `step` into an error, so that the call still gets its answer and its audit line.
pub fn catch_panic<T>(
    step: impl Future<Output = T> + Unpin,
) -> impl Future<Output = Result<T, CallError>> {
    AssertUnwindSafe(step).catch_unwind().map_err(|_| CallError::Panic)
}
