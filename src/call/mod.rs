//! The steps around the generated server that every call takes: admission,
//! receiving the message, and writing the audit line.

mod admission;
mod budget;
mod codec;
mod deadline;
mod detach;
mod error;
mod message;
mod outcome;
mod reason;
mod state;
mod status;
mod violations;

use std::{convert::Infallible, panic::AssertUnwindSafe, sync::Arc};

use bytes::Bytes;
use futures_util::{FutureExt, lock::Mutex};
use http::{Request, Response, request::Parts};
use http_body_util::Full;
use tonic::{Status, body::Body};
use tower::{BoxError, Service};

use self::detach::Detached;
pub use self::{
    admission::Admission,
    codec::Codec,
    error::Error,
    message::discard,
    reason::{failures, warnings},
    state::Call,
    violations::Violations,
};
use crate::{access::Peer, method::Method};

/// A service, together with the one call that it is to handle.
pub struct Handler<T> {
    pub service: Arc<T>,
    /// `serve` and the service take turns with the call, so nobody ever waits for this mutex.
    pub call: Mutex<Call>,
}

/// Takes a call from its headers to its answer. `generated_server` wraps a handler in tonic's
/// generated server, which decodes the message and calls it.
pub fn serve<T, S, B>(
    admission: Arc<Admission>,
    service: Arc<T>,
    generated_server: fn(Arc<Handler<T>>) -> S,
    method: Method,
    peer: Arc<Peer>,
    request: Request<B>,
) -> Detached
where
    T: Send + Sync + 'static,
    S: Service<Request<Full<Bytes>>, Response = Response<Body>, Error = Infallible, Future: Send>,
    S: 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + Unpin + 'static,
{
    let (Parts { headers, uri, .. }, mut body) = request.into_parts();
    let call = Call::begin(&admission, method, &headers, peer);
    let early_answer = Arc::clone(&call.early_answer);
    let caller_gone = call.context.waiter.caller_gone.clone();
    let handler = Arc::new(Handler { service, call: Mutex::new(call) });
    let serving = Box::pin(async move {
        let mut call = handler.call.lock().await;
        // The slot is held until the audit line is written, so shutdown waits for it.
        let admitted = admission.admit(&headers, &mut call);
        // tonic needs none of the headers, and each pins its connection's read buffer.
        drop(headers);
        let slot = match admitted {
            Ok(slot) => slot,
            Err(error) => return refuse_unread(body, error, &mut call).await,
        };

        let mut charge = admission.memory.open_charge();
        let receiving =
            AssertUnwindSafe(message::receive(&mut body, slot.allows_gzip, &mut charge, &call));
        let message = match receiving.catch_unwind().await.unwrap_or(Err(Error::Panic)) {
            Ok(message) => message,
            Err(error @ Error::OverBudget) => {
                drop(charge);
                return refuse_unread(body, error, &mut call).await;
            }
            Err(error) => return call.refuse(error),
        };
        drop(call);

        let handling = {
            let mut request = Request::new(Full::new(message));
            *request.uri_mut() = uri;
            // The generated server is always ready, so it is not asked.
            AssertUnwindSafe(generated_server(Arc::clone(&handler)).call(request)).catch_unwind()
        };
        let handled = handling.await;

        let mut call = handler.call.lock().await;
        let Ok(Ok(response)) = handled else {
            // The handler panicked, possibly after it had sent a write.
            call.report.in_doubt = true;
            return call.refuse(Error::Panic);
        };
        if call.was_handled {
            return call.finish(response);
        }
        // tonic could not decode the message, and reports INTERNAL. prost names the field at fault,
        // never its value.
        let status = Status::from_header_map(response.headers());
        call.refuse(Error::Malformed(status.as_ref().map_or("", Status::message).into()))
    });
    Detached::new(serving, early_answer, caller_gone)
}

async fn refuse_unread(
    body: impl http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + Unpin,
    error: Error,
    call: &mut Call,
) -> Response<Body> {
    Box::pin(message::discard(body)).await;
    call.refuse(error)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tonic_types::StatusExt;

    use super::*;
    use crate::{
        access::Access,
        telemetry::{Metrics, Sink},
    };

    /// No input makes the real server panic, so this one stands in for it.
    #[tokio::test]
    #[expect(clippy::panic)]
    async fn a_panic_in_the_handler_is_internal_and_audited() {
        let sink = Arc::new(Sink::default());
        let access = Access {
            methods: vec![Method::Update],
            policy: None,
            verifies_certificates: false,
            limiter: Default::default(),
        };
        let (metrics, timeout) = (Metrics::new(&sink).into(), Duration::from_secs(10));
        let admission =
            Arc::new(Admission::new(access.into(), metrics, Arc::clone(&sink), None, timeout, 1));
        let server = |handler: Arc<Handler<()>>| {
            tower::service_fn(move |_| {
                let handler = Arc::clone(&handler);
                async move {
                    let _call = handler.call.lock().await;
                    tokio::task::yield_now().await;
                    panic!("in a library")
                }
            })
        };
        let peer = Arc::new(Peer::new(([127, 0, 0, 1], 1).into(), &[]));
        let request = Request::new(Full::new(Bytes::from_static(&[0; 5])));

        let Ok(response) =
            serve(Arc::clone(&admission), Arc::new(()), server, Method::Update, peer, request)
                .await;
        let status = Status::from_header_map(response.headers()).unwrap();
        let info = status.get_details_error_info().unwrap();
        assert_eq!((status.code(), &*info.reason), (tonic::Code::Internal, "SERVER_ERROR"));
        assert!(
            sink.pending().contains(r#"code="INTERNAL""#)
                && sink.pending().contains("may_be_applied=true")
        );
        admission.idle().await;
    }
}
