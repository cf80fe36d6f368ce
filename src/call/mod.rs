//! What every call passes in front of the generated server: admission, the
//! deadline, outliving the caller, and the audit line.

mod admission;
mod budget;
mod codec;
mod deadline;
mod detach;
mod error;
mod message;
mod reason;
mod record;
mod status;
mod violations;

use std::{convert::Infallible, panic::AssertUnwindSafe, sync::Arc};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, Request, Response};
use http_body_util::Full;
use tokio::sync::Mutex;
use tonic::{Status, body::Body};
use tower::{BoxError, Service, ServiceExt};

use self::detach::Detached;
pub use self::{
    admission::Admission, codec::Codec, error::Error, message::discard, reason::failures,
    record::Call, violations::Violations,
};
use crate::{
    access::{Caller, Peer},
    method::Method,
};

/// What the layer lends to the handler, in the request's extensions.
pub struct Admitted {
    pub caller: Caller,
    pub call: Mutex<Call>,
}

/// Takes a call from its headers to its answer. `server` is the generated one.
pub fn serve<S, B>(
    admission: Arc<Admission>,
    server: S,
    method: Method,
    peer: Arc<Peer>,
    request: Request<B>,
) -> Detached
where
    S: Service<Request<Full<Bytes>>, Response = Response<Body>, Error = Infallible, Future: Send>,
    S: Send + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + Unpin + 'static,
{
    let mut call = Call::begin(&admission, method, request.headers(), peer);
    Detached::new(
        call.context.waiter.caller_gone.clone(),
        Arc::clone(&call.dismissed),
        async move {
            let (mut head, mut body) = request.into_parts();
            // The slot is held until the audit line is written, so shutdown waits for it.
            let admitted = admission.admit(&head.headers, &mut call);
            // tonic needs none of the headers, and each pins its connection's read buffer.
            head.headers = HeaderMap::new();
            let (caller, allows_gzip, _slot) = match admitted {
                Ok(admission) => admission,
                Err(error) => {
                    message::discard(body).await;
                    return call.refuse(error, &admission.metrics);
                }
            };
            let mut charge = admission.memory.open_charge();
            let receiving = message::receive(&mut body, allows_gzip, &mut charge, &call);
            let body =
                match AssertUnwindSafe(receiving).catch_unwind().await.unwrap_or(Err(Error::Panic))
                {
                    Ok(bytes) => Full::new(bytes),
                    Err(error) => {
                        drop(charge);
                        if matches!(error, Error::OverBudget) {
                            message::discard(body).await;
                        }
                        return call.refuse(error, &admission.metrics);
                    }
                };

            let admitted = Arc::new(Admitted { caller, call: Mutex::new(call) });
            head.extensions.insert(Arc::clone(&admitted));
            let handling = server.oneshot(Request::from_parts(head, body));
            let handled = AssertUnwindSafe(handling).catch_unwind().await;

            let mut call = admitted.call.lock().await;
            let Ok(Ok(response)) = handled else {
                // Nothing shows how far the handler came.
                call.report.in_doubt = true;
                return call.refuse(Error::Panic, &admission.metrics);
            };
            match Status::from_header_map(response.headers()) {
                // tonic could not decode the message, and calls that INTERNAL. prost names
                // the field at fault, never its value.
                Some(status) if !call.has_failed() => {
                    call.refuse(Error::Malformed(status.message().into()), &admission.metrics)
                }
                _ => call.finish(response, &admission.metrics),
            }
        },
    )
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tonic_types::StatusExt;
    use tracing_subscriber::layer::SubscriberExt;

    use super::*;
    use crate::{
        access::Access,
        telemetry::{Formatter, LogFormat, Metrics, Sink},
    };

    /// No input makes the real server panic, so this one stands in for it.
    #[tokio::test]
    #[expect(clippy::panic)]
    async fn a_panic_in_the_handler_is_internal_and_audited() {
        let sink = Arc::new(Sink::default());
        let formatter = Formatter { format: LogFormat::Text, sink: Arc::clone(&sink) };
        let _logging =
            tracing::subscriber::set_default(tracing_subscriber::registry().with(formatter));
        let access = Access {
            methods: vec![Method::Update],
            policy: None,
            verifies_certificates: false,
            limiter: Default::default(),
        };
        let (metrics, timeout) = (Metrics::new(&sink).into(), Duration::from_secs(10));
        let admission = Arc::new(Admission::new(access.into(), metrics, None, timeout, 1));
        let server = tower::service_fn(async |request: Request<Full<Bytes>>| {
            let _call = request.extensions().get::<Arc<Admitted>>().unwrap().call.lock().await;
            tokio::task::yield_now().await;
            panic!("in a library")
        });
        let peer = Arc::new(Peer::new(([127, 0, 0, 1], 1).into(), None));
        let request = Request::new(Full::new(Bytes::from_static(&[0; 5])));

        let Ok(response) =
            serve(Arc::clone(&admission), server, Method::Update, peer, request).await;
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
