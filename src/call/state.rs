//! What is known about one call, from its headers to its audit line.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Response};
use tokio::sync::oneshot;
use tonic::{Code, Status, body::Body};

use super::{Admission, Error, deadline, reason::code_name, status::Failure};
use crate::{
    access::{Caller, Peer},
    authlete::{Context, Report},
    clock::now_millis,
    method::Method,
    telemetry::{Audit, Metrics, Outcome, Span},
    text::is_printable_ascii,
};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_REQUEST_ID_BYTES: usize = 128;

pub struct Call {
    pub method: Method,
    pub peer: Arc<Peer>,
    /// When the call arrived, in milliseconds since the epoch.
    pub now: i64,
    pub context: Context,
    pub report: Report,
    pub audit: Audit,
    /// `None` until the caller has been identified.
    pub caller: Option<Caller>,
    failure: Option<Failure>,
    early_answer: Option<oneshot::Sender<Status>>,
}

/// Answers the caller with an error, while the call goes on to its real end and its audit line.
pub struct EarlyAnswer {
    sender: oneshot::Sender<Status>,
    request_id: HeaderValue,
}

impl EarlyAnswer {
    pub fn send(self, error: Error) {
        let mut status = Failure::new(error, true).status(None);
        status.metadata_mut().as_mut().insert(REQUEST_ID, self.request_id);
        let _ = self.sender.send(status);
    }
}

impl Call {
    pub(super) fn begin(
        admission: &Admission,
        method: Method,
        headers: &HeaderMap,
        peer: Arc<Peer>,
        early_answer: oneshot::Sender<Status>,
    ) -> Self {
        let time_allowed = deadline::time_allowed(headers).unwrap_or(admission.timeout);
        let span = Span::call(admission.tracer.as_ref(), method, headers);
        let waiter = admission.waiter(method, time_allowed);
        Self {
            method,
            peer,
            now: now_millis(),
            context: Context {
                waiter,
                request_id: request_id(headers),
                span,
                outlives_deadline: false,
            },
            report: Report::default(),
            audit: Audit::default(),
            caller: None,
            failure: None,
            early_answer: Some(early_answer),
        }
    }

    /// Logs that a rotation or a Create is about to be sent.
    pub fn log_sending(&self) {
        self.audit.write_sending(self.method, self.context.request_id.to_str().unwrap_or_default());
    }

    /// Notes why the call failed, and returns the status that says so.
    pub fn fail(&mut self, error: Error) -> Status {
        let failure = self.failure.insert(Failure::new(error, self.report.in_doubt));
        let mut status = failure.status(self.report.result_code.clone());
        if let Some(millis) = failure.pushback(self.report.has_retried) {
            status.metadata_mut().insert("grpc-retry-pushback-ms", millis.into());
        }
        status
    }

    /// A call has one early answer, so this is `None` the second time.
    pub fn take_early_answer(&mut self) -> Option<EarlyAnswer> {
        let request_id = self.context.request_id.clone();
        self.early_answer.take().map(|sender| EarlyAnswer { sender, request_id })
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Ends a call whose handler did not run, or gave no answer.
    pub(super) fn refuse(&mut self, error: Error, metrics: &Metrics) -> Response<Body> {
        let mut response = self.fail(error).into_http();
        response
            .headers_mut()
            .insert("grpc-accept-encoding", HeaderValue::from_static("gzip,identity"));
        self.finish(response, metrics)
    }

    /// Records how the call ended, and completes its answer.
    pub(super) fn finish(&self, mut response: Response<Body>, metrics: &Metrics) -> Response<Body> {
        self.record(metrics);
        response.headers_mut().insert(REQUEST_ID, self.context.request_id.clone());
        response
    }

    fn record(&self, metrics: &Metrics) {
        let failure = self.failure.as_ref();
        let Context { request_id, span, waiter, .. } = &self.context;
        let Report { result_code, attempts, .. } = &self.report;
        let code = failure.map_or(Code::Ok, |failure| failure.code);
        let outcome = Outcome {
            method: self.method,
            peer: &self.peer.address,
            request_id: request_id.to_str().unwrap_or_default(),
            trace_id: span.trace_id(),
            code: code_name(code),
            reason: failure.and_then(Failure::reason),
            detail: failure.map(|failure| failure.message.as_str()),
            result_code: result_code.as_deref(),
            may_be_applied: failure.is_some_and(|failure| failure.may_be_applied),
            abandoned: waiter.caller_gone.is_cancelled() || code == Code::Cancelled,
            attempts: *attempts,
            duration: waiter.started.elapsed(),
        };
        self.audit.write(&outcome);
        metrics.count_call(self.method, outcome.code, outcome.reason, outcome.duration);
        // A name outside the policy is chosen by the caller, so as a label it would be unbounded.
        if let Some(caller) = self.caller.as_ref().filter(|caller| caller.is_in_policy()) {
            metrics.count_caller(&caller.name, outcome.code);
        }
        if span.is_recording() {
            span.set("rpc.grpc.status_code", code as i64);
            span.set("request_id", outcome.request_id.to_owned());
            if is_servers_fault(code) {
                span.fail(outcome.reason.unwrap_or(outcome.code));
            }
        }
    }
}

/// The codes that OpenTelemetry's gRPC conventions count as a server span's error.
fn is_servers_fault(code: Code) -> bool {
    matches!(
        code,
        Code::Unknown
            | Code::DeadlineExceeded
            | Code::Unimplemented
            | Code::Internal
            | Code::Unavailable
            | Code::DataLoss
    )
}

/// The caller's id if it is short and printable, else a new one.
fn request_id(headers: &HeaderMap) -> HeaderValue {
    let usable = |id: &&HeaderValue| {
        (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()) && is_printable_ascii(id.as_bytes())
    };
    let mut id = headers.get(REQUEST_ID).filter(usable).cloned().unwrap_or_else(|| {
        let mut digits = [b'0'; 16];
        let _ = hex::encode_to_slice(fastrand::u64(..).to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).unwrap_or_else(|_| fastrand::u64(..).into())
    });
    // An id never recurs, so this keeps it out of HTTP/2's header tables, where it would only cost time.
    id.set_sensitive(true);
    id
}
