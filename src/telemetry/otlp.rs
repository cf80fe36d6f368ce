//! Exports spans over OTLP.

use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{
    Compression, ExporterBuildError, Protocol, SpanExporter, WithExportConfig, WithHttpConfig,
    WithTonicConfig,
};
use opentelemetry_sdk::{
    Resource,
    error::{OTelSdkError, OTelSdkResult},
    trace::{
        self, BatchConfig, BatchSpanProcessor, Sampler, SdkTracer, SdkTracerProvider, SpanData,
        SpanExporter as _, SpanLimits,
    },
};
use parking_lot::Mutex;
use reqwest::Url;
use tokio::{runtime::Handle, task::spawn_blocking, time::timeout};
use tonic::transport::ClientTlsConfig;

const NAME: &str = env!("CARGO_PKG_NAME");

/// The settings that the SDK would otherwise read from the environment itself, without trimming them.
pub struct ExportSettings {
    pub service_name: Option<String>,
    pub sampler: Sampler,
    pub span_limits: SpanLimits,
    pub batches: BatchConfig,
    pub uses_gzip: bool,
}

pub struct Exporter(SdkTracerProvider);

impl Exporter {
    /// Starts exporting over HTTP with the client `http`, or over gRPC if it is `None`. Each export may
    /// take `limit`. The SDK itself reads the headers and the resource's attributes from the environment.
    pub fn start(
        url: Url,
        http: Option<reqwest::Client>,
        limit: Duration,
        settings: ExportSettings,
    ) -> Result<Self, ExporterBuildError> {
        let ExportSettings { service_name, sampler, span_limits, batches, uses_gzip } = settings;
        let collector = Collector {
            url,
            http,
            limit,
            uses_gzip,
            resource: resource(service_name),
            runtime: Handle::current(),
            working: Mutex::default(),
        };
        *collector.working.lock() = Some(collector.connect()?);
        let processor = BatchSpanProcessor::builder(collector).with_batch_config(batches).build();
        let provider = SdkTracerProvider::builder()
            .with_sampler(sampler)
            .with_span_limits(span_limits)
            .with_span_processor(processor);
        Ok(Self(provider.build()))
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

/// Without a `service_name`, the name comes from the resource's attributes, or else is this crate's.
fn resource(service_name: Option<String>) -> Resource {
    let detected = Resource::builder().build().get(&"service.name".into());
    let detected = detected.map(|name| name.as_str().trim().to_owned());
    let name = service_name.or(detected);
    let name = name.filter(|name| !name.is_empty() && !name.starts_with("unknown_service"));
    Resource::builder().with_service_name(name.unwrap_or(NAME.into())).build()
}

#[derive(Debug)]
struct Collector {
    url: Url,
    http: Option<reqwest::Client>,
    limit: Duration,
    uses_gzip: bool,
    resource: Resource,
    /// Exports run here, because the SDK's batching thread has no runtime.
    runtime: Handle,
    /// The SDK's exporter. It is dropped when an export fails, since its connection may hang for ever.
    working: Mutex<Option<SpanExporter>>,
}

impl Collector {
    fn connect(&self) -> Result<SpanExporter, ExporterBuildError> {
        let _in_runtime = self.runtime.enter();
        let builder = SpanExporter::builder();
        let endpoint = self.url.as_str();
        let mut exporter = if let Some(client) = self.http.clone() {
            let mut http =
                builder.with_http().with_protocol(Protocol::HttpBinary).with_http_client(client);
            if self.uses_gzip {
                http = http.with_compression(Compression::Gzip);
            }
            http.with_endpoint(endpoint).with_timeout(self.limit).build()?
        } else {
            let mut grpc = builder.with_tonic().with_protocol(Protocol::Grpc);
            if self.url.scheme() == "https" {
                grpc = grpc.with_tls_config(ClientTlsConfig::new().with_native_roots());
            }
            if self.uses_gzip {
                grpc = grpc.with_compression(Compression::Gzip);
            }
            grpc.with_endpoint(endpoint).with_timeout(self.limit).build()?
        };
        exporter.set_resource(&self.resource);
        Ok(exporter)
    }

    /// Returns the exporter if the export succeeded.
    async fn try_export(&self, batch: Vec<SpanData>) -> Option<SpanExporter> {
        let working = self.working.lock().take();
        let limit = self.limit;
        let exporter = working.or_else(|| self.connect().ok())?;
        let export = async move {
            timeout(limit, exporter.export(batch)).await.ok()?.ok().map(|()| exporter)
        };
        // This does not go through `task`, because it is awaited here, and its failure is logged.
        #[expect(clippy::disallowed_methods, reason = "its result is awaited")]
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
