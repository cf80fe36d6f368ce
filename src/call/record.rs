//! One call's record, from its headers to its audit line.

use std::{borrow::Borrow, sync::Arc};

use http::{HeaderMap, HeaderName, HeaderValue, Response};
use tokio::time::Instant;
use tonic::{Code, Status, body::Body};

use super::{Admission, Error, deadline, detach::Dismissed, reason::code_name, status::Failure};
use crate::{
    access::{Edits, Peer, RequestedChanges},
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
    pub started: Instant,
    pub context: Context,
    pub report: Report,
    pub audit: Audit,
    /// The caller's name, if it has one, is from the policy, and not of its own choosing.
    is_in_policy: bool,
    failure: Option<Failure>,
    pub(super) dismissed: Dismissed,
}

impl Call {
    pub(super) fn begin(
        admission: &Admission,
        method: Method,
        headers: &HeaderMap,
        peer: Arc<Peer>,
    ) -> Self {
        let started = Instant::now();
        let deadline = started + deadline::time_allowed(headers).unwrap_or(admission.timeout);
        let span = Span::call(admission.tracer.as_ref(), method, headers);
        let waiter = admission.waiter(method, deadline);
        Self {
            method,
            peer,
            now: now_millis(),
            started,
            context: Context {
                waiter,
                request_id: request_id(headers),
                span,
                outlives_deadline: false,
            },
            report: Report::default(),
            audit: Audit::default(),
            is_in_policy: admission.access.policy.is_some(),
            failure: None,
            dismissed: Dismissed::default(),
        }
    }

    pub fn note(&mut self, requested: &RequestedChanges) {
        let changes: Vec<&str> = requested.kinds.iter().map(Into::into).collect();
        self.audit.changes = listed(&changes);
        self.audit.scopes = requested.scopes.map(|scopes| scopes.join(" "));
        let Edits { add_scopes, remove_scopes, set_properties, remove_properties } =
            &requested.edits;
        self.audit.edits = [
            listed(add_scopes),
            listed(remove_scopes),
            listed(set_properties),
            listed(remove_properties),
        ];
    }

    /// Logs that a rotation or a Create is about to be sent.
    pub fn announce(&self) {
        self.audit.write_sending(self.method, self.context.request_id.to_str().unwrap_or_default());
    }

    /// Notes why the call failed, and returns the status that says so.
    pub fn fail(&mut self, error: Error) -> Status {
        let touched = self.report.in_doubt || self.audit.count > Some(0);
        let failure = self.failure.insert(Failure::new(error, touched));
        let mut status = failure.status(self.report.result_code.clone(), self.audit.count);
        if let Some(millis) = failure.pushback(self.report.has_retried) {
            status.metadata_mut().insert("grpc-retry-pushback-ms", millis.into());
        }
        status
    }

    /// Returns a function that answers the caller with "still running", while
    /// the call goes on to its real end and its audit line.
    pub fn dismissal(&self) -> impl FnOnce() + use<> {
        let (dismissed, request_id) =
            (Arc::clone(&self.dismissed), self.context.request_id.clone());
        move || {
            let mut status = Failure::new(Error::StillRunning, true).status(None, None);
            status.metadata_mut().as_mut().insert(REQUEST_ID, request_id);
            let _ = dismissed.set(status);
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Ends a call that did not reach its handler.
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
        let mut request_id = self.context.request_id.clone();
        // This keeps an id that never recurs from churning HTTP/2's header table.
        request_id.set_sensitive(true);
        response.headers_mut().insert(REQUEST_ID, request_id);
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
            duration: self.started.elapsed(),
        };
        self.audit.write(&outcome);
        metrics.count_call(self.method, outcome.code, outcome.reason, outcome.duration);
        if let Some(caller) = self.audit.caller.as_ref().filter(|_| self.is_in_policy) {
            metrics.count_caller(caller, outcome.code);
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

fn listed(names: &[impl Borrow<str>]) -> Option<String> {
    (!names.is_empty()).then(|| names.join(" "))
}

/// The caller's id if it is short and printable, else a new one.
fn request_id(headers: &HeaderMap) -> HeaderValue {
    let usable = |id: &&HeaderValue| {
        (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()) && is_printable_ascii(id.as_bytes())
    };
    headers.get(REQUEST_ID).filter(usable).cloned().unwrap_or_else(|| {
        let mut digits = [b'0'; 16];
        let _ = hex::encode_to_slice(fastrand::u64(..).to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).unwrap_or_else(|_| fastrand::u64(..).into())
    })
}
