//! What every call passes, as a tower layer in front of the generated server:
//! admission, the deadline, outliving the caller, and the audit line.

mod budget;
mod codec;
mod deadline;
mod detach;
mod error;
mod gate;
mod message;
mod reason;
mod record;
mod status;
mod violations;

use std::{
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use tokio::sync::Mutex;
use tonic::{Status, body::Body};
use tower::{Layer, Service, ServiceExt};

use self::detach::Detached;
pub use self::{
    budget::MemoryBudget,
    codec::Codec,
    error::Error,
    gate::{Gate, Slots},
    message::discard,
    reason::failures,
    record::Call,
    violations::Violations,
};
use crate::{
    access::{Caller, Peer},
    method::Method,
};

/// A call whose body has not been read.
pub struct Arrival {
    pub method: Method,
    pub peer: Arc<Peer>,
    pub request: Request<Incoming>,
}

/// What the layer lends to the handler, in the request's extensions.
pub struct Admitted {
    pub caller: Caller,
    pub call: Mutex<Call>,
}

pub struct CallLayer(pub Arc<Gate>);

impl<S> Layer<S> for CallLayer {
    type Service = Calls<S>;

    fn layer(&self, server: S) -> Calls<S> {
        Calls { gate: Arc::clone(&self.0), server }
    }
}

#[derive(Clone)]
pub struct Calls<S> {
    gate: Arc<Gate>,
    server: S,
}

impl<S> Service<Arrival> for Calls<S>
where
    S: Service<Request<Full<Bytes>>, Response = Response<Body>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Detached;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Arrival { method, peer, request }: Arrival) -> Detached {
        let mut call = Call::begin(&self.gate, method, request.headers(), peer);
        let Self { gate, server } = self.clone();
        Detached::new(call.exchange.gone.clone(), Arc::clone(&call.dismissed), async move {
            let (mut head, mut body) = request.into_parts();
            // The slot is held until the audit line is written, so shutdown waits for it.
            let admission = gate.admit(&head.headers, &mut call);
            // tonic needs none of the headers, and each pins its connection's read buffer.
            head.headers = HeaderMap::new();
            let (caller, allows_gzip, _slot) = match admission {
                Ok(admission) => admission,
                Err(error) => {
                    message::discard(body).await;
                    return call.refuse(error, &gate.metrics);
                }
            };
            let mut charge = gate.memory.open_charge();
            let body = match message::receive(&mut body, allows_gzip, &mut charge, &call).await {
                Ok(bytes) => Full::new(bytes),
                Err(error) => {
                    drop(charge);
                    if matches!(error, Error::OverBudget) {
                        message::discard(body).await;
                    }
                    return call.refuse(error, &gate.metrics);
                }
            };

            let admitted = Arc::new(Admitted { caller, call: Mutex::new(call) });
            head.extensions.insert(Arc::clone(&admitted));
            let Ok(response) = server.oneshot(Request::from_parts(head, body)).await;

            let mut call = admitted.call.lock().await;
            match Status::from_header_map(response.headers()) {
                Some(status) if !call.has_failed() => {
                    // tonic calls this INTERNAL. prost names the field at fault, never its value.
                    call.refuse(Error::Malformed(status.message().into()), &gate.metrics)
                }
                _ => call.finish(response, &gate.metrics),
            }
        })
    }
}
