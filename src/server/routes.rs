//! Sends each request to its service.

use std::{convert::Infallible, sync::Arc, time::Duration};

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::either::Either;
use tonic::{Code, Status, body::Body, codec::CompressionEncoding::Gzip, service::Routes};
use tonic_reflection::server::{Builder, Error};
use tower::ServiceExt;

use super::non_grpc;
use crate::{
    access::Peer,
    call,
    method::Method,
    service::{self, Service},
    text::clip,
};

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Health and reflection need no identity, so they get tight limits.
pub const MAX_OPEN_MESSAGE_BYTES: usize = 4096;
const MAX_OPEN_STREAMS: usize = 4096;
const OPEN_READ_TIMEOUT: Duration = Duration::from_secs(10);

const HEALTH_CHECK: &str = "/grpc.health.v1.Health/Check";

pub struct Router {
    tokens: Option<Arc<Service>>,
    /// The services that are open to anyone.
    open: Routes,
    open_streams: Arc<Semaphore>,
}

impl Router {
    /// Serves health and reflection, and the token service if `tokens` is given.
    pub fn new(health: Routes, tokens: Option<Arc<Service>>) -> Result<Self, Error> {
        // Without `google.rpc` in its reflection, grpcurl could not print error details.
        let descriptors: &[&[u8]] = match tokens {
            Some(_) => &[DESCRIPTORS, tonic_types::pb::FILE_DESCRIPTOR_SET],
            None => &[],
        };
        let reflection = || {
            let all = descriptors.iter().copied().chain([tonic_health::pb::FILE_DESCRIPTOR_SET]);
            all.fold(Builder::configure(), Builder::register_encoded_file_descriptor_set)
        };
        // Older grpcurl and Postman know only reflection v1alpha, so both versions are served.
        let v1 = reflection().build_v1()?.accept_compressed(Gzip);
        let v1alpha = reflection().build_v1alpha()?.accept_compressed(Gzip);
        let open = health
            .add_service(v1.max_decoding_message_size(MAX_OPEN_MESSAGE_BYTES))
            .add_service(v1alpha.max_decoding_message_size(MAX_OPEN_MESSAGE_BYTES))
            .prepare();
        Ok(Self { tokens, open, open_streams: Arc::new(Semaphore::new(MAX_OPEN_STREAMS)) })
    }

    pub fn route(
        &self,
        request: Request<Incoming>,
        peer: &Arc<Peer>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> + use<> {
        let refusal = non_grpc::refusal(&request);
        if let (None, Some(service), Some(method)) =
            (&refusal, &self.tokens, token_method(request.uri().path()))
        {
            let admission = Arc::clone(&service.admission);
            let service = Arc::clone(service);
            let handle = move |call, message| service.handle(call, message);
            return Either::Left(call::serve(admission, method, Arc::clone(peer), request, handle));
        }
        let open = self.open.clone();
        let streams = Arc::clone(&self.open_streams);
        Either::Right(Box::pin(async {
            let Some(refusal) = refusal else {
                return Ok(answer_open(open, streams, request).await);
            };
            call::discard(request.into_body(), |_| ()).await;
            Ok(refusal)
        }))
    }
}

fn token_method(path: &str) -> Option<Method> {
    let name = path.strip_prefix('/')?.strip_prefix(service::NAME)?.strip_prefix('/')?;
    name.parse().ok().filter(|method| name == <&str>::from(method))
}

async fn answer_open(
    routes: Routes,
    streams: Arc<Semaphore>,
    request: Request<Incoming>,
) -> Response<Body> {
    // A probe must be answered even when streams have taken every permit.
    let permit = streams.try_acquire_owned().ok();
    if permit.is_none() && request.uri().path() != HEALTH_CHECK {
        return Status::resource_exhausted("too many health and reflection streams are open")
            .into_http();
    }
    let path = request.uri().path().to_owned();
    let Ok(Ok(response)) = timeout(OPEN_READ_TIMEOUT, routes.oneshot(request)).await else {
        return Status::deadline_exceeded("the request did not arrive in time").into_http();
    };
    let status = Status::from_header_map(response.headers());
    if status
        .is_some_and(|status| status.code() == Code::Unimplemented && status.message().is_empty())
    {
        return Status::unimplemented(format!("this port has no method {:?}", clip(&path, 200)))
            .into_http();
    }
    response.map(|body| match http_body::Body::is_end_stream(&body) {
        true => body,
        false => Body::new(body.map_frame(move |frame| {
            let _kept_until_the_stream_ends = &permit;
            frame
        })),
    })
}
