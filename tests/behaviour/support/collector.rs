//! An OTLP collector, which records the spans that it is sent.

use std::{
    io::Read,
    sync::{Arc, Mutex},
};

use axum::{Router, body::Bytes, routing::post};
use flate2::read::GzDecoder;
use http::HeaderMap;
use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest as Export, ExportTraceServiceResponse,
        trace_service_server::{TraceService, TraceServiceServer},
    },
    trace::v1::Span,
};
use prost::Message;
use tokio::net::TcpListener;
use tonic::{
    Request, Response, Status, codec::CompressionEncoding::Gzip, transport::server::TcpIncoming,
};

use super::{Setup, upstream::reserved_port};

/// An OTLP collector with a port for each protocol.
#[derive(Clone)]
pub struct Collector {
    pub http: String,
    pub grpc: String,
    pub exports: Arc<Mutex<Vec<Export>>>,
    /// The headers of the latest export.
    pub headers: Arc<Mutex<HeaderMap>>,
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<Export>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        *self.headers.lock().unwrap() = request.metadata().clone().into_headers();
        self.exports.lock().unwrap().push(request.into_inner());
        Ok(Response::new(Default::default()))
    }
}

impl Collector {
    pub async fn start() -> Self {
        let [http, grpc] = [(); 2].map(|()| reserved_port().listen(8).unwrap());
        let url = |listener: &TcpListener| format!("http://{}", listener.local_addr().unwrap());
        let collector = Self {
            http: url(&http),
            grpc: url(&grpc),
            exports: Arc::default(),
            headers: Arc::default(),
        };
        let own = collector.clone();
        let receive = async move |headers: HeaderMap, body: Bytes| {
            let mut message = Vec::new();
            match headers.contains_key("content-encoding") {
                true => _ = GzDecoder::new(&*body).read_to_end(&mut message).unwrap(),
                false => message.extend(body),
            }
            *own.headers.lock().unwrap() = headers;
            own.exports.lock().unwrap().push(Export::decode(&*message).unwrap());
        };
        tokio::spawn(
            axum::serve(http, Router::new().route("/v1/traces", post(receive))).into_future(),
        );
        let service = TraceServiceServer::new(collector.clone()).accept_compressed(Gzip);
        tokio::spawn(
            tonic::transport::Server::builder()
                .serve_with_incoming(service, TcpIncoming::from(grpc)),
        );
        collector
    }

    pub fn receives(&self, setup: Setup) -> Setup {
        setup.env("OTEL_EXPORTER_OTLP_ENDPOINT", &self.http)
    }

    pub fn url(&self, protocol: &str) -> &str {
        if protocol == "grpc" { &self.grpc } else { &self.http }
    }

    pub fn spans(&self) -> Vec<Span> {
        let resources = self
            .exports
            .lock()
            .unwrap()
            .clone()
            .into_iter()
            .flat_map(|export| export.resource_spans);
        resources.flat_map(|resource| resource.scope_spans).flat_map(|scope| scope.spans).collect()
    }
}
