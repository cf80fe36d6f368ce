//! What is known about one call, from its headers to its audit line.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use authlete_grpc::v1::{ErrorReason, Warning, WarningReason};
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use tonic::{Code, Status, body::Body};

use super::{
    Admission, Error, deadline,
    outcome::{CallLabels, Outcome},
    reason,
    status::Failure,
};
use crate::{
    access::{Caller, Peer},
    authlete::{Context, Report},
    clock::now_millis,
    method::Method,
    telemetry::{Audit, Ending, Span},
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
    /// The sum over the requests so far. Only the answer and the audit line read it.
    pub(super) report: Report,
    pub audit: Audit,
    /// `None` until the caller has been identified.
    pub caller: Option<Caller>,
    /// Whether the message was decoded and given to the service.
    pub was_handled: bool,
    outcome: Outcome,
    pub(super) early_answer: Arc<OnceLock<Status>>,
    admission: Arc<Admission>,
}

impl Call {
    pub(super) fn begin(
        admission: &Arc<Admission>,
        method: Method,
        headers: &HeaderMap,
        peer: Arc<Peer>,
    ) -> Self {
        let time_allowed = deadline::time_allowed(headers).unwrap_or(admission.timeout);
        let span = Span::call(admission.tracer.as_ref(), method, headers);
        let waiter = admission.waiter(method, time_allowed);
        Self {
            method,
            peer,
            now: now_millis(),
            context: Context { waiter, request_id: request_id(headers), span },
            report: Report::default(),
            audit: Audit::default(),
            caller: None,
            was_handled: false,
            outcome: Outcome::default(),
            early_answer: Arc::default(),
            admission: Arc::clone(admission),
        }
    }

    pub fn record(&mut self, request: &Report) {
        self.report.add(request);
    }

    /// Records a request that has no bearing on the call's outcome.
    pub fn record_extra_attempts(&mut self, attempts: u32) {
        self.report.attempts += attempts;
    }

    /// Logs that a rotation or a Create is about to be sent.
    pub fn log_sending(&self) {
        let request_id = self.context.request_id.to_str().unwrap_or_default();
        self.audit.write_sending(self.method, request_id, &self.admission.log);
    }

    /// Notes that the call succeeded, with the `warnings` in its response.
    pub fn succeed(&mut self, warnings: &[Warning]) {
        let mut warnings: Vec<_> = warnings.iter().map(Warning::reason).collect();
        // Only Update's response has a place for warnings, but any method's can be in doubt.
        if self.report.in_doubt && !warnings.contains(&WarningReason::EarlierAttemptInDoubt) {
            warnings.push(WarningReason::EarlierAttemptInDoubt);
        }
        self.outcome = Outcome { failure: None, warnings };
    }

    /// Notes why the call failed, and returns the status that says so.
    pub fn fail(&mut self, error: Error) -> Status {
        let warnings = match &error {
            Error::NotApplied { warnings, .. } => warnings.clone(),
            _ => Vec::new(),
        };
        // A later failure must not carry the result code of a read that succeeded.
        self.report.result_code.take_if(|_| !error.is_about_reply());
        let failure = Failure::new(error, self.report.in_doubt);
        let mut status = failure.status(self.report.result_code.clone());
        if let Some(millis) = failure.pushback(self.report.has_retried) {
            status.metadata_mut().insert("grpc-retry-pushback-ms", millis.into());
        }
        self.outcome = Outcome { failure: Some(failure), warnings };
        status
    }

    /// Returns a function that answers the caller with an error, while the call goes on to its real
    /// end and its audit line.
    pub fn early_answerer(&self) -> impl FnOnce(Error) + use<> {
        let (answer, metrics) =
            (Arc::clone(&self.early_answer), Arc::clone(&self.admission.metrics));
        let (context, labels) = (self.context.clone(), self.labels());
        move |error| {
            let failure = Failure::new(error, true);
            let mut status = failure.status(None);
            status.metadata_mut().as_mut().insert(REQUEST_ID, context.request_id);
            if !context.waiter.caller_gone.is_set() && answer.set(status).is_ok() {
                labels.count(
                    failure.code,
                    failure.reason,
                    context.waiter.started.elapsed(),
                    &metrics,
                );
            }
        }
    }

    /// Ends a call whose handler did not run, or gave no answer.
    pub(super) fn refuse(&mut self, error: Error) -> Response<Body> {
        let mut response = self.fail(error).into_http();
        response
            .headers_mut()
            .insert("grpc-accept-encoding", HeaderValue::from_static("gzip,identity"));
        self.finish(response)
    }

    /// Records how the call ended, and completes its answer.
    pub(super) fn finish(&self, mut response: Response<Body>) -> Response<Body> {
        let duration = self.context.waiter.started.elapsed();
        self.count(duration);
        self.log(duration);
        response.headers_mut().insert(REQUEST_ID, self.context.request_id.clone());
        response
    }

    /// Counts what the caller was told, and the call's warnings.
    fn count(&self, duration: Duration) {
        for warning in &self.outcome.warnings {
            self.admission.metrics.count_warning(self.method, reason::warning_name(*warning));
        }
        let has_gone = self.context.waiter.caller_gone.is_set();
        let (code, reason) = match self.outcome.reason() {
            _ if self.early_answer.get().is_some() => return,
            reason if !has_gone => (self.outcome.code(), reason),
            // A caller that has gone is told nothing, but a lost token must still raise an alert.
            ErrorReason::OutcomeUnknown => (Code::Cancelled, ErrorReason::OutcomeUnknown),
            _ => (Code::Cancelled, ErrorReason::Unspecified),
        };
        self.labels().count(code, reason, duration, &self.admission.metrics);
    }

    fn labels(&self) -> CallLabels {
        let caller = self.caller.as_ref().filter(|caller| caller.is_in_policy());
        let caller = caller.map(|caller| Arc::clone(&caller.name));
        CallLabels { method: self.method, caller }
    }

    /// Writes what became of the request to the audit log and the span.
    fn log(&self, duration: Duration) {
        let (failure, code) = (self.outcome.failure.as_ref(), self.outcome.code());
        let Context { request_id, span, waiter, .. } = &self.context;
        let Report { result_code, attempts, .. } = &self.report;
        let ending = Ending {
            method: self.method,
            peer: &self.peer.address,
            request_id: request_id.to_str().unwrap_or_default(),
            trace_id: span.trace_id(),
            code: reason::code_name(code),
            reason: reason::name(self.outcome.reason()),
            detail: failure.map(|failure| failure.message.as_str()),
            result_code: result_code.as_deref(),
            warnings: reason::warning_names(&self.outcome.warnings),
            may_be_applied: failure.is_some_and(|failure| failure.may_be_applied),
            abandoned: waiter.caller_gone.is_set()
                || code == Code::Cancelled
                || self.early_answer.get().is_some(),
            attempts: *attempts,
            duration,
        };
        self.audit.write(&ending, &self.admission.log);
        if span.is_recording() {
            span.set("rpc.grpc.status_code", code as i64);
            span.set("request_id", ending.request_id.to_owned());
            if is_servers_fault(code) {
                span.fail(ending.reason.unwrap_or(ending.code));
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
