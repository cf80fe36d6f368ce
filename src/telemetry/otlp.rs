//! Exports spans over OTLP.

use std::{error::Error, sync::Arc, time::Duration};

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{
    Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::{
    Resource,
    error::{OTelSdkError, OTelSdkResult},
    trace::{self, SdkTracer, SdkTracerProvider, SpanData},
};
use reqwest::Url;
use tokio::{runtime::Handle, task::spawn_blocking};
use tonic::transport::ClientTlsConfig;

const NAME: &str = env!("CARGO_PKG_NAME");

pub struct Exporter(SdkTracerProvider);

impl Exporter {
    /// Starts exporting over HTTP with the client `http`, or over gRPC if it is `None`. The SDK
    /// itself reads the headers, sampler and batch sizes from the environment.
    pub fn start(url: &Url, http: Option<reqwest::Client>) -> Result<Self, Box<dyn Error>> {
        let (builder, endpoint) = (SpanExporter::builder(), url.as_str());
        let exporter = match http {
            Some(client) => builder
                .with_http()
                .with_protocol(Protocol::HttpBinary)
                .with_endpoint(endpoint)
                .with_http_client(client)
                .build(),
            None => {
                let grpc =
                    builder.with_tonic().with_protocol(Protocol::Grpc).with_endpoint(endpoint);
                match url.scheme() {
                    "https" => {
                        grpc.with_tls_config(ClientTlsConfig::new().with_native_roots()).build()
                    }
                    _ => grpc.build(),
                }
            }
        }?;
        let mut resource = Resource::builder().build();
        let name = resource.get(&"service.name".into());
        if name.is_none_or(|name| name.as_str().starts_with("unknown_service")) {
            resource = Resource::builder().with_service_name(NAME).build();
        }
        let exporter = OnRuntime { exporter: Arc::new(exporter), runtime: Handle::current() };
        Ok(Self(
            SdkTracerProvider::builder()
                .with_resource(resource)
                .with_batch_exporter(exporter)
                .build(),
        ))
    }

    pub fn tracer(&self) -> SdkTracer {
        self.0.tracer(NAME)
    }

    /// Sends the spans that are still queued, for at most `limit`.
    pub async fn finish(self, limit: Duration) {
        // A failed export has been logged already.
        let _ = spawn_blocking(move || self.0.shutdown_with_timeout(limit)).await;
    }
}

/// Runs each export on the tokio runtime, because the SDK's batching thread has no runtime.
#[derive(Debug)]
struct OnRuntime {
    exporter: Arc<SpanExporter>,
    runtime: Handle,
}

impl trace::SpanExporter for OnRuntime {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let (exporter, spans) = (Arc::clone(&self.exporter), batch.len());
        let export = self.runtime.spawn(async move { exporter.export(batch).await });
        // The SDK's error is not logged, because it can contain the collector's URL and reply.
        export.await.unwrap_or(Err(OTelSdkError::AlreadyShutdown)).inspect_err(|_| {
            tracing::warn!(
                spans,
                "cannot export spans: check the collector and the OTEL_EXPORTER_OTLP_* variables"
            );
        })
    }

    fn set_resource(&mut self, resource: &Resource) {
        // The SDK calls this before the first export, so the `Arc` has no other owner yet.
        if let Some(exporter) = Arc::get_mut(&mut self.exporter) {
            exporter.set_resource(resource);
        }
    }
}
