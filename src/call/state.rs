//! What is known about one call, from its headers to its audit line.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use authlete_grpc::v1::{ErrorReason, Warning, WarningReason};
use http::{HeaderMap, HeaderValue, Response, header::AUTHORIZATION};
use tonic::{Code, Status, body::Body};

use super::{
    admission::Admission,
    deadline,
    error::CallError,
    new_value::NewValue,
    reason,
    request_id::{REQUEST_ID, request_id},
    status::CallFailure,
    warning::{warning_name, warning_names},
};
use crate::{
    access::{Caller, Peer},
    authlete::{CallContext, Doubt, Report},
    clock::now_millis,
    method::Method,
    redact, task,
    telemetry::{Audit, Ending, Fingerprint, Span},
};

/// A copy of a call shares its deadline, its span and its early answer. The handler's copy ends the
/// call, or the original if no handler runs.
#[derive(Clone)]
pub struct Call {
    method: Method,
    peer: Arc<Peer>,
    /// When the call arrived, in milliseconds since the epoch.
    pub now: i64,
    pub context: CallContext,
    /// The request id as the caller knows it. The log and Authlete get the one in `context`, which is
    /// redacted if it holds a secret.
    pub(super) request_id: HeaderValue,
    /// The sum over the requests so far. Only the answer and the audit line read it.
    report: Report,
    pub audit: Audit,
    pub new_value: NewValue,
    /// `None` until the caller has been identified.
    pub caller: Option<Caller>,
    pub(super) early_answer: Arc<OnceLock<Status>>,
    admission: Arc<Admission>,
}

impl Call {
    pub fn begin(
        admission: &Arc<Admission>,
        method: Method,
        headers: &HeaderMap,
        peer: Arc<Peer>,
    ) -> Self {
        let time_allowed = deadline::time_allowed(headers).unwrap_or(admission.timeout);
        let span = Span::call(admission.tracer.as_ref(), method, headers);
        let waiter = admission.waiter(method, time_allowed);
        let context = CallContext::new(
            waiter,
            request_id(headers),
            span,
            Arc::clone(&peer.identity),
            &admission.memory,
        );
        let mut call = Self {
            method,
            peer,
            now: now_millis(),
            request_id: context.request_id.clone(),
            context,
            report: Report::default(),
            audit: Audit::default(),
            new_value: NewValue::None,
            caller: None,
            early_answer: Arc::default(),
            admission: Arc::clone(admission),
        };
        if headers.contains_key(REQUEST_ID)
            && let Some(Ok(authorization)) = headers.get(AUTHORIZATION).map(HeaderValue::to_str)
        {
            let caller_key = authorization.split_whitespace().last().unwrap_or_default();
            call.redact_request_id_if(|id| redact::holds_secret(id, &[caller_key]));
        }
        call
    }

    /// Gives the log and Authlete the fingerprint of the request id, if it gives away a secret of the call.
    pub fn redact_request_id_if(&mut self, is_secret: impl FnOnce(&str) -> bool) {
        let id = self.request_id.to_str().unwrap_or_default();
        if let Some(fingerprint) = is_secret(id).then(|| Fingerprint::of(id)).flatten()
            && let Ok(redacted) = fingerprint.in_place_of_name().try_into()
        {
            self.context.request_id = redacted;
        }
    }

    /// Does the same for a request that is refused before it is decoded, given some of its `bytes`.
    pub(super) fn redact_request_id_found_in(&mut self, bytes: &[u8]) {
        self.redact_request_id_if(|id| redact::shares_text_with(id.as_bytes(), bytes));
    }

    /// The request id in the form that is safe to log.
    pub fn logged_request_id(&self) -> &str {
        self.context.request_id.to_str().unwrap_or_default()
    }

    /// Finds out who is calling.
    pub fn identify(&mut self, headers: &HeaderMap) -> Result<&Caller, CallError> {
        let caller = self.admission.access.identify(headers, &self.peer)?;
        if caller.is_in_policy() {
            self.context.caller = Arc::clone(&caller.name);
        }
        self.audit.caller = Some(Arc::clone(&caller.name));
        self.audit.caller_key = caller.key_hash.as_ref().and_then(Fingerprint::of_hash);
        Ok(self.caller.insert(caller))
    }

    pub fn record(&mut self, request: &Report) {
        self.report.add(request);
    }

    /// Records a request that has no bearing on the call's outcome.
    pub fn record_extra(&mut self, request: &Report) {
        self.report.attempts += request.attempts;
        self.report.time_queued += request.time_queued;
    }

    /// Records that a write has succeeded, in a call that fails all the same.
    pub fn record_applied_write(&mut self) {
        self.report.doubt = self.report.doubt.max(Doubt::MayBeApplied);
    }

    /// What may have become of the call's writes, if it fails with `error`.
    pub fn doubt_after(&self, error: &CallError) -> Doubt {
        error.doubt(&self.report)
    }

    /// Logs that a rotation or a Create is about to be sent.
    pub fn log_sending(&self) {
        self.audit.write_sending(self.method, self.logged_request_id(), &self.admission.log);
    }

    /// Ends the call with a response, which has these `warnings`.
    pub fn succeed(&self, warnings: &[Warning]) {
        // A stored response can have a warning whose number is now reserved.
        let known = warnings.iter().filter_map(|warning| warning.reason.try_into().ok());
        let mut warnings: Vec<WarningReason> = known.collect();
        // Only Update's response has a place for this warning, but every method's audit line does.
        if self.report.doubt.may_be_applied()
            && !warnings.contains(&WarningReason::EarlierAttemptInDoubt)
        {
            warnings.push(WarningReason::EarlierAttemptInDoubt);
        }
        self.finish(None, &warnings);
    }

    /// Ends the call with an error, and returns the status that says so.
    pub fn fail(&self, error: CallError) -> Status {
        let warnings = match &error {
            CallError::NotApplied { warnings, .. } => warnings.clone(),
            _ => Vec::new(),
        };
        let failure = CallFailure::new(error, &self.report);
        self.finish(Some(&failure), &warnings);
        failure.status(&self.request_id)
    }

    /// Ends a call whose handler did not run, or gave no answer.
    pub(super) fn refuse(&self, error: CallError) -> Response<Body> {
        let mut response = self.fail(error).into_http();
        let encodings = HeaderValue::from_static("gzip,identity");
        response.headers_mut().insert("grpc-accept-encoding", encodings);
        response
    }

    /// Answers the caller with an error, while the call goes on to its real end and its audit line.
    pub fn answer_early(&self, error: CallError) {
        let waiter = &self.context.waiter;
        let failure = CallFailure::new(error, &Report::default());
        if !waiter.caller_gone.is_set()
            && self.early_answer.set(failure.status(&self.request_id)).is_ok()
        {
            self.count_answer(failure.code, failure.reason, waiter.started.elapsed());
        }
    }

    /// Writes how the call ended to the metrics, the audit log and the span.
    fn finish(&self, failure: Option<&CallFailure>, warnings: &[WarningReason]) {
        let CallContext { span, waiter, .. } = &self.context;
        let (code, reason) = failure
            .map_or((Code::Ok, ErrorReason::Unspecified), |failure| (failure.code, failure.reason));
        let duration = waiter.started.elapsed();
        let has_gone = waiter.caller_gone.is_set();
        let is_answered = self.early_answer.get().is_some();
        for warning in warnings {
            self.admission.metrics.warnings(self.method, warning_name(*warning)).inc();
        }
        match reason {
            _ if is_answered => {}
            _ if !has_gone => self.count_answer(code, reason, duration),
            // A caller that has gone is told nothing, but alert rules may watch for this reason.
            ErrorReason::OutcomeUnknown => self.count_answer(Code::Cancelled, reason, duration),
            _ => self.count_answer(Code::Cancelled, ErrorReason::Unspecified, duration),
        }

        let abandoned = has_gone || is_answered || code == Code::Cancelled;
        let value_lost = self.count_lost_value(failure.is_none() && !abandoned);
        let ending = Ending {
            method: self.method,
            peer: &self.peer.address,
            request_id: self.logged_request_id(),
            trace_id: span.trace_id(),
            code: reason::code_name(code),
            reason: reason::name(reason),
            detail: failure.map(|failure| failure.message.as_str()),
            result_code: failure
                .map_or(&self.report.result_code, |failure| &failure.result_code)
                .as_deref(),
            warnings: warning_names(warnings),
            may_be_applied: failure.is_some_and(|failure| failure.doubt.may_be_applied()),
            value_lost,
            abandoned,
            attempts: self.report.attempts,
            time_queued: self.report.time_queued,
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

    /// Counts the call's new value if it is lost, and returns whether that is so already.
    fn count_lost_value(&self, has_caller_got_response: bool) -> bool {
        let count = || self.admission.metrics.values_lost(self.method);
        match &self.new_value {
            NewValue::None => false,
            NewValue::Received | NewValue::Stored(_) if has_caller_got_response => false,
            NewValue::InDoubt | NewValue::Received => {
                count().inc();
                true
            }
            // The store may go on trying for the whole idempotency window, which is too long to
            // hold back the audit line. So this loss gets a line of its own.
            NewValue::Stored(loss) => {
                let loss = loss.clone();
                let count = count();
                let request_id = self.logged_request_id().to_owned();
                task::spawn("following a stored value", async move {
                    if loss.happens().await {
                        count.inc();
                        tracing::error!(
                            request_id,
                            value_lost = true,
                            "a new value reached neither its caller nor the store"
                        );
                    }
                });
                false
            }
        }
    }

    /// Counts what the caller was told.
    fn count_answer(&self, code: Code, reason: ErrorReason, duration: Duration) {
        let metrics = &self.admission.metrics;
        let code = reason::code_name(code);
        metrics.count_call(self.method, code, reason::name(reason), duration);
        // A caller chooses any name that is not in the policy, so as a label it would be unbounded.
        if let Some(caller) = self.caller.as_ref().filter(|caller| caller.is_in_policy()) {
            metrics.calls_of(&caller.name, code).inc();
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
