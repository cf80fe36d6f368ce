//! Turns every error into a gRPC status.

use std::{collections::HashMap, time::Duration};

use authlete_grpc::v1::ErrorReason as Reason;
use http::{HeaderMap, HeaderValue};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use super::{
    error::CallError,
    reason,
    request_id::REQUEST_ID,
    violations::{MAX_STATUS_MESSAGE_BYTES, Violations},
};
use crate::{
    authlete::{AuthleteError, Doubt, Kind, Report},
    clock::millis,
    text::clip,
};

const DOMAIN: &str = "authlete-grpc";

/// Clients drop a status of about 8 kB, code and all. This leaves room under
/// 4 KiB for the other trailers.
const MAX_ENCODED_BYTES: usize = 3800;

const OVERLOAD_WAIT: Duration = Duration::from_millis(100);

/// The retry delay that is advised after a 429 that gave none.
const RATE_LIMIT_WAIT: Duration = Duration::from_secs(1);

/// Why a call failed. Its status, its audit line and its metrics all come from this.
pub struct CallFailure {
    pub code: Code,
    pub reason: Reason,
    pub message: String,
    pub result_code: Option<String>,
    retry_after: Option<Duration>,
    has_retried: bool,
    violations: Violations,
    revoked: Option<i32>,
    pub doubt: Doubt,
}

impl CallFailure {
    /// `report` is the sum over the call's requests to Authlete.
    pub fn new(error: CallError, report: &Report) -> Self {
        let doubt = error.doubt(report);
        let (error, revoked) = match error {
            CallError::RevocationStopped(cause, count) => (CallError::Authlete(cause), Some(count)),
            error => (error, None),
        };
        // A later failure must not carry the result code of a read that succeeded.
        let is_about_reply = matches!(
            error,
            CallError::Authlete(_) | CallError::NotFoundWithHint(..) | CallError::NotApplied { .. }
        );
        let reason = reason::of(&error);
        let message = error.to_string();
        let code = match &error {
            CallError::UnknownCompression => Code::Unimplemented,
            CallError::Authlete(AuthleteError { kind: Kind::Deadline, .. }) => {
                Code::DeadlineExceeded
            }
            CallError::Authlete(AuthleteError { kind: Kind::CallerGone, .. }) => Code::Cancelled,
            _ => reason::code(reason),
        };
        let retry_after = match &error {
            CallError::Limited(limited) => Some(limited.wait),
            CallError::Overloaded
            | CallError::OverBudget
            | CallError::Authlete(AuthleteError { kind: Kind::OverBudget, .. }) => {
                Some(OVERLOAD_WAIT)
            }
            CallError::Authlete(AuthleteError {
                kind: Kind::RateLimited | Kind::OverCeiling,
                wait,
                ..
            }) => Some(wait.unwrap_or(RATE_LIMIT_WAIT)),
            CallError::Authlete(error) if code == Code::Unavailable => error.wait,
            _ => None,
        };
        let violations = match error {
            CallError::Invalid(violations) => violations,
            _ => Violations::default(),
        };
        Self {
            code,
            reason,
            message: clip(&message, MAX_STATUS_MESSAGE_BYTES).into(),
            result_code: report.result_code.clone().filter(|_| is_about_reply),
            retry_after,
            has_retried: report.has_retried,
            violations,
            revoked,
            doubt,
        }
    }

    /// What `grpc-retry-pushback-ms` tells a client or a proxy that retries by
    /// itself. -1 stops it: its retries would multiply with ours.
    fn pushback(&self) -> Option<i64> {
        match self.retry_after {
            Some(_) if self.has_retried && self.code == Code::Unavailable => Some(-1),
            // 0 is kept for "try another replica now".
            Some(wait) => Some(millis(wait).max(1)),
            None if self.has_retried => Some(-1),
            None => {
                (self.reason == Reason::ShuttingDown && !self.doubt.may_be_applied()).then_some(0)
            }
        }
    }

    pub fn status(&self, request_id: &HeaderValue) -> Status {
        let mut status = self.status_with_details();
        status.metadata_mut().as_mut().insert(REQUEST_ID, request_id.clone());
        if let Some(millis) = self.pushback() {
            status.metadata_mut().insert("grpc-retry-pushback-ms", millis.into());
        }
        status
    }

    fn status_with_details(&self) -> Status {
        let metadata = [
            ("result_code", self.result_code.clone()),
            ("count", self.revoked.map(|count| count.to_string())),
            ("may_be_applied", self.doubt.may_be_applied().then(|| "true".into())),
        ];
        let metadata: HashMap<_, _> = metadata
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), value?)))
            .collect();
        let mut details = ErrorDetails::with_error_info(
            reason::name(self.reason).unwrap_or_default(),
            DOMAIN,
            metadata,
        );
        if self.retry_after.is_some() {
            details.set_retry_info(self.retry_after);
        }
        let mut violations = self.violations.listed.as_slice();
        loop {
            if !violations.is_empty() {
                details.set_bad_request(violations);
            }
            let status = Status::with_error_details(self.code, &self.message, details.clone());
            match violations.split_last() {
                Some((_, fewer)) if encoded_size(&status) > MAX_ENCODED_BYTES => violations = fewer,
                _ => return status,
            }
        }
    }
}

fn encoded_size(status: &Status) -> usize {
    let mut trailers = HeaderMap::new();
    match status.add_header(&mut trailers) {
        Ok(()) => trailers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum(),
        Err(_) => usize::MAX,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{access::Limited, store, wait::Interruption};

    fn failed(kind: Kind) -> CallError {
        CallError::Authlete(kind.into())
    }

    fn status_of(error: CallError) -> Status {
        CallFailure::new(error, &Report::default()).status_with_details()
    }

    #[test]
    fn each_error_has_its_reason_and_says_whether_it_may_be_applied() {
        let not_applied = CallError::NotApplied { sign: "sign", warnings: Vec::new() };
        let stopped = |count| CallError::RevocationStopped(Kind::RateLimited.into(), count);
        for (error, reason, may_be_applied) in [
            (failed(Kind::Internal), "AUTHLETE_ERROR", false),
            (failed(Kind::Unreachable), "AUTHLETE_UNAVAILABLE", false),
            (failed(Kind::NotProcessed), "AUTHLETE_UNAVAILABLE", false),
            (failed(Kind::ConnectionClosed), "AUTHLETE_UNAVAILABLE", false),
            (failed(Kind::TooLate), "DEADLINE_EXCEEDED", false),
            (failed(Kind::PreconditionFailed), "STORE_UNAVAILABLE", false),
            (failed(Kind::Stopping), "SHUTTING_DOWN", false),
            (CallError::Interrupted(Interruption::Shutdown), "SHUTTING_DOWN", false),
            (CallError::Interrupted(Interruption::Deadline), "DEADLINE_EXCEEDED", false),
            (CallError::SlowRequest, "DEADLINE_EXCEEDED", false),
            (CallError::Store(store::StoreError::Full), "STORE_UNAVAILABLE", false),
            (CallError::TokenBusy, "TOKEN_BUSY", false),
            (CallError::KeyReused, "IDEMPOTENCY_KEY_REUSED", false),
            (CallError::Unreadable("scopes"), "AUTHLETE_BAD_RESPONSE", false),
            (CallError::EditsUnsafe("scopes"), "EDITS_UNSAFE", false),
            (CallError::Panic, "SERVER_ERROR", true),
            (stopped(0), "RATE_LIMITED", false),
            (stopped(1), "RATE_LIMITED", true),
            (CallError::KeyInDoubt("advice"), "OUTCOME_UNKNOWN", true),
            (CallError::StillRunning, "DEADLINE_EXCEEDED", true),
            (not_applied, "NOT_APPLIED", true),
        ] {
            let status = status_of(error);
            let info = status.get_details_error_info().unwrap();
            assert_eq!(
                (info.reason.as_str(), info.metadata.get("may_be_applied").map(String::as_str)),
                (reason, may_be_applied.then_some("true")),
                "{}",
                status.message()
            );
        }
    }

    #[test]
    fn an_error_that_asks_for_a_wait_has_retry_info() {
        let limited = Limited { rule: "max_rate", wait: Duration::from_millis(700) };
        for (error, millis) in [
            (CallError::Overloaded, Some(100)),
            (CallError::OverBudget, Some(100)),
            (CallError::Limited(limited), Some(700)),
            (failed(Kind::RateLimited), Some(1000)),
            (failed(Kind::BadRequest), None),
        ] {
            let delay = status_of(error).get_details_retry_info().and_then(|info| info.retry_delay);
            assert_eq!(delay, millis.map(Duration::from_millis));
        }
    }

    #[test]
    fn pushback_says_at_once_only_for_a_call_that_a_stopping_server_did_not_apply() {
        let no_wait = Limited { rule: "max_rate", wait: Duration::ZERO };
        for (error, in_doubt, has_retried, expected) in [
            (failed(Kind::Stopping), false, false, Some(0)),
            (failed(Kind::Stopping), true, false, None),
            (failed(Kind::Stopping), false, true, Some(-1)),
            (failed(Kind::Unreachable), false, false, None),
            (CallError::Limited(no_wait), false, false, Some(1)),
        ] {
            let doubt = if in_doubt { Doubt::MayStillLand } else { Doubt::None };
            let report = Report { doubt, has_retried, ..Report::default() };
            assert_eq!(CallFailure::new(error, &report).pushback(), expected);
        }
    }
}
