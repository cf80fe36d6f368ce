//! Exports spans over OTLP.

use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{
    ExporterBuildError, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::{
    Resource,
    error::{OTelSdkError, OTelSdkResult},
    trace::{self, SdkTracer, SdkTracerProvider, SpanData, SpanExporter as _},
};
use parking_lot::Mutex;
use reqwest::Url;
use tokio::{runtime::Handle, task::spawn_blocking, time::timeout};
use tonic::transport::ClientTlsConfig;

const NAME: &str = env!("CARGO_PKG_NAME");

pub struct Exporter(SdkTracerProvider);

impl Exporter {
    /// Starts exporting over HTTP with the client `http`, or over gRPC if it is `None`. Each export may
    /// take `limit`. The SDK itself reads the headers, sampler and batch sizes from the environment.
    pub fn start(
        url: Url,
        http: Option<reqwest::Client>,
        limit: Duration,
    ) -> Result<Self, ExporterBuildError> {
        let mut resource = Resource::builder().build();
        let name = resource.get(&"service.name".into());
        if name.is_none_or(|name| name.as_str().starts_with("unknown_service")) {
            resource = Resource::builder().with_service_name(NAME).build();
        }
        let (runtime, working) = (Handle::current(), Mutex::default());
        let collector = Collector { url, http, limit, resource, runtime, working };
        *collector.working.lock() = Some(collector.connect()?);
        Ok(Self(SdkTracerProvider::builder().with_batch_exporter(collector).build()))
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

#[derive(Debug)]
struct Collector {
    url: Url,
    http: Option<reqwest::Client>,
    limit: Duration,
    resource: Resource,
    /// Exports run here, because the SDK's batching thread has no runtime.
    runtime: Handle,
    /// The SDK's exporter. It is dropped when an export fails, since its connection may hang for ever.
    working: Mutex<Option<SpanExporter>>,
}

impl Collector {
    fn connect(&self) -> Result<SpanExporter, ExporterBuildError> {
        let _in_runtime = self.runtime.enter();
        let (builder, endpoint) = (SpanExporter::builder(), self.url.as_str());
        let mut exporter = if let Some(client) = self.http.clone() {
            let http =
                builder.with_http().with_protocol(Protocol::HttpBinary).with_http_client(client);
            http.with_endpoint(endpoint).with_timeout(self.limit).build()?
        } else {
            let mut grpc = builder.with_tonic().with_protocol(Protocol::Grpc);
            if self.url.scheme() == "https" {
                grpc = grpc.with_tls_config(ClientTlsConfig::new().with_native_roots());
            }
            grpc.with_endpoint(endpoint).with_timeout(self.limit).build()?
        };
        exporter.set_resource(&self.resource);
        Ok(exporter)
    }

    /// Returns the exporter if the export succeeded.
    async fn try_export(&self, batch: Vec<SpanData>) -> Option<SpanExporter> {
        let (working, limit) = (self.working.lock().take(), self.limit);
        let exporter = working.or_else(|| self.connect().ok())?;
        let export = async move {
            timeout(limit, exporter.export(batch)).await.ok()?.ok().map(|()| exporter)
        };
        self.runtime.spawn(export).await.ok()?
    }
}

impl trace::SpanExporter for Collector {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let spans = batch.len();
        let Some(exporter) = self.try_export(batch).await else {
            // The SDK's error is not logged, because it can contain the collector's URL and reply.
            tracing::warn!(
                spans,
                "cannot export spans: check the collector, any proxy, and the OTEL_EXPORTER_OTLP_* variables"
            );
            return Err(OTelSdkError::InternalFailure("the export failed".into()));
        };
        *self.working.lock() = Some(exporter);
        Ok(())
    }
}
