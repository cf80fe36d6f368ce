//! Spans, and the propagation of W3C trace context from the caller to Authlete.

use std::fmt::Display;

use http::{HeaderMap, HeaderName, HeaderValue};
use opentelemetry::{
    Context, KeyValue, Value,
    propagation::{Extractor, Injector, TextMapPropagator},
    trace::{SpanBuilder, SpanKind, Status, TraceContextExt},
};
use opentelemetry_sdk::{propagation::TraceContextPropagator, trace::SdkTracer};

use crate::method::Method;

/// A span, which ends when it is dropped. With no tracer it records nothing,
/// and only passes the caller's context on.
#[derive(Clone, Default)]
pub struct Span {
    context: Option<Context>,
    tracer: Option<SdkTracer>,
}

impl Span {
    /// The span of a gRPC call that came with `headers`.
    pub fn call(tracer: Option<&SdkTracer>, method: Method, headers: &HeaderMap) -> Self {
        let context =
            headers.contains_key(const { HeaderName::from_static("traceparent") }).then(|| {
                TraceContextPropagator::new()
                    .extract_with_context(&Context::new(), &Headers(headers))
            });
        let caller = Self { context, tracer: tracer.cloned() };
        let span =
            caller.child(SpanKind::Server, || format!("authlete.token.v1.TokenService/{method}"));
        span.set("rpc.system", "grpc");
        span.set("rpc.service", "authlete.token.v1.TokenService");
        span.set("rpc.method", <&str>::from(method));
        span
    }

    /// The span of one attempt at Authlete. It omits the URL, because Delete's contains the token.
    pub fn attempt(&self, method: Method) -> Self {
        self.child(SpanKind::Client, || format!("Authlete {method}"))
    }

    fn child(&self, kind: SpanKind, name: impl FnOnce() -> String) -> Self {
        let Some(tracer) = &self.tracer else {
            return Self { context: self.context.clone(), tracer: None };
        };
        let parent = self.context.clone().unwrap_or_default();
        let span =
            SpanBuilder::from_name(name()).with_kind(kind).start_with_context(tracer, &parent);
        Self { context: Some(parent.with_span(span)), tracer: Some(tracer.clone()) }
    }

    pub fn is_recording(&self) -> bool {
        self.context.as_ref().is_some_and(|context| context.span().is_recording())
    }

    pub fn set(&self, key: &'static str, value: impl Into<Value>) {
        if let Some(context) = &self.context {
            context.span().set_attribute(KeyValue::new(key, value));
        }
    }

    pub fn fail(&self, description: impl Display) {
        if let Some(context) = &self.context {
            context.span().set_status(Status::error(description.to_string()));
        }
    }

    pub fn trace_id(&self) -> Option<String> {
        let span = self.context.as_ref()?.span();
        span.span_context().is_valid().then(|| span.span_context().trace_id().to_string())
    }

    pub fn propagate(&self, headers: &mut HeaderMap) {
        if let Some(context) = &self.context {
            TraceContextPropagator::new().inject_context(context, &mut Headers(headers));
        }
    }
}

/// The size limit of a propagated header. nginx closes the whole HTTP/2 connection if a single
/// header reaches 8 KiB.
const MAX_HEADER_BYTES: usize = 2048;

struct Headers<T>(T);

impl Extractor for Headers<&HeaderMap> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(HeaderName::as_str).collect()
    }
}

impl Injector for Headers<&mut HeaderMap> {
    fn set(&mut self, name: &str, mut value: String) {
        // W3C Trace Context allows truncating a long `tracestate` by whole entries from its end.
        while value.len() > MAX_HEADER_BYTES {
            value.truncate(value.rfind(',').unwrap_or_default());
        }
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
            && !value.is_empty()
        {
            self.0.insert(name, value);
        }
    }
}
