//! Turns every error into a gRPC status.

use std::{collections::HashMap, time::Duration};

use authlete_grpc::v1::ErrorReason as Reason;
use http::HeaderMap;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use super::{Error, Violations};
use crate::{
    authlete::{self, Kind},
    text::clip,
};

const DOMAIN: &str = "authlete-grpc";

/// Clients drop a status of about 8 kB, code and all. This leaves room under
/// 4 KiB for the other trailers.
const MAX_ENCODED_BYTES: usize = 3800;

/// A message can take three times its length once percent-encoded, and is in
/// the details again, in base64.
const MAX_MESSAGE_BYTES: usize = 720;

const OVERLOAD_WAIT: Duration = Duration::from_millis(100);

/// The advice after a 429 that named no wait.
const RATE_LIMIT_WAIT: Duration = Duration::from_secs(1);

pub struct Failure {
    pub code: Code,
    reason: Reason,
    pub message: String,
    retry_after: Option<Duration>,
    violations: Violations,
    pub may_be_applied: bool,
}

impl Failure {
    /// `touched` is whether an attempt of the call was, or may have been, applied.
    pub fn new(error: Error, touched: bool) -> Self {
        let may_be_applied = touched
            || matches!(error, Error::NotApplied(_) | Error::KeyInDoubt(_) | Error::StillRunning);
        let (code, reason, message) = match &error {
            Error::Invalid(violations) => (
                Code::InvalidArgument,
                Reason::InvalidRequest,
                violations.summary(MAX_MESSAGE_BYTES),
            ),
            Error::Malformed(cause) => (
                Code::InvalidArgument,
                Reason::InvalidRequest,
                format!("the request cannot be decoded: {cause}"),
            ),
            Error::UnknownCompression => (
                Code::Unimplemented,
                Reason::InvalidRequest,
                "this compression is not supported; use gzip, or none".into(),
            ),
            Error::TooLarge => {
                (Code::OutOfRange, Reason::RequestTooLarge, "the request is over 256 KiB".into())
            }
            Error::SlowRequest => (
                Code::DeadlineExceeded,
                Reason::DeadlineExceeded,
                "the request did not arrive in time".into(),
            ),
            Error::Abandoned => (Code::Cancelled, Reason::Unspecified, Kind::Abandoned.to_string()),
            Error::Overloaded => (
                Code::Unavailable,
                Reason::Overloaded,
                "too many calls are in flight; try again shortly".into(),
            ),
            Error::Limited(limited) => (
                Code::ResourceExhausted,
                Reason::CallerLimited,
                format!("the caller is over its own `{}`", limited.rule),
            ),
            Error::TokenBusy => (
                Code::Aborted,
                Reason::TokenBusy,
                "another call has the token or the key; this one changed nothing".into(),
            ),
            Error::KeyReused => (
                Code::InvalidArgument,
                Reason::IdempotencyKeyReused,
                "the idempotency key was used for another request; make a new key".into(),
            ),
            Error::KeyInDoubt(advice) => (
                Code::Unknown,
                Reason::OutcomeUnknown,
                format!("the first call with this key left no response: {advice}"),
            ),
            Error::StillRunning => (
                Code::DeadlineExceeded,
                Reason::DeadlineExceeded,
                "the call was sent and goes on; repeat it, key and all, to get its result".into(),
            ),
            Error::Store(cause) => (Code::Unavailable, Reason::StoreUnavailable, cause.to_string()),
            Error::Unreadable(list) => (
                Code::Internal,
                Reason::AuthleteBadResponse,
                format!(
                    "the token's {list} in Authlete's reply cannot be read, so they cannot be edited"
                ),
            ),
            Error::ShuttingDown => {
                (Code::Unavailable, Reason::ShuttingDown, Kind::Stopping.to_string())
            }
            Error::Unidentified(cause) => {
                (Code::Unauthenticated, Reason::CallerUnknown, cause.to_string())
            }
            Error::Denied(denial) => {
                (Code::PermissionDenied, Reason::PolicyDenied, denial.to_string())
            }
            Error::Mispasted(cause, hint) => (
                Code::NotFound,
                Reason::TokenNotFound,
                format!("check the identifier: {hint}. {cause}"),
            ),
            Error::NotApplied(sign) => {
                (Code::Internal, Reason::NotApplied, format!("Authlete said OK, but {sign}"))
            }
            Error::Authlete(error) => from_authlete(error),
        };
        let retry_after = match &error {
            Error::Limited(limited) => Some(limited.wait),
            Error::Overloaded => Some(OVERLOAD_WAIT),
            Error::Authlete(authlete::Error { kind: Kind::RateLimited, wait, .. }) => {
                Some(wait.unwrap_or(RATE_LIMIT_WAIT))
            }
            Error::Authlete(error) if code == Code::Unavailable => error.wait,
            _ => None,
        };
        let violations = match error {
            Error::Invalid(violations) => violations,
            _ => Violations::default(),
        };
        Self {
            code,
            reason,
            message: clip(&message, MAX_MESSAGE_BYTES).into(),
            retry_after,
            violations,
            may_be_applied,
        }
    }

    /// `None` where the caller has gone, and so hears no reason.
    pub fn reason(&self) -> Option<&'static str> {
        self.reason
            .as_str_name()
            .strip_prefix("ERROR_REASON_")
            .filter(|_| self.reason != Reason::Unspecified)
    }

    /// What `grpc-retry-pushback-ms` tells a client or a proxy that retries by
    /// itself. -1 stops it: its retries would multiply with ours.
    pub fn pushback(&self, has_retried: bool) -> Option<i64> {
        match self.retry_after {
            Some(_) if has_retried && self.code == Code::Unavailable => Some(-1),
            // 0 is kept for "try another replica now".
            Some(wait) => {
                Some(wait.as_micros().div_ceil(1000).try_into().unwrap_or(i64::MAX).max(1))
            }
            None if has_retried => Some(-1),
            None => (self.reason == Reason::ShuttingDown && !self.may_be_applied).then_some(0),
        }
    }

    pub fn status(&self, result_code: Option<String>, count: Option<i32>) -> Status {
        let metadata = [
            ("result_code", result_code),
            ("count", count.map(|count| count.to_string())),
            ("may_be_applied", self.may_be_applied.then(|| "true".into())),
        ];
        let metadata: HashMap<_, _> = metadata
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), value?)))
            .collect();
        let mut details =
            ErrorDetails::with_error_info(self.reason().unwrap_or_default(), DOMAIN, metadata);
        if self.retry_after.is_some() {
            details.set_retry_info(self.retry_after);
        }
        let mut violations = self.violations.listed();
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

fn from_authlete(error: &authlete::Error) -> (Code, Reason, String) {
    let (code, reason) = match error.kind {
        Kind::BadRequest => (Code::InvalidArgument, Reason::AuthleteBadRequest),
        Kind::Forbidden => (Code::PermissionDenied, Reason::AuthleteForbidden),
        Kind::NotFound => (Code::NotFound, Reason::TokenNotFound),
        Kind::Internal => (Code::Internal, Reason::AuthleteError),
        Kind::Unauthorized | Kind::AccessDenied => {
            (Code::FailedPrecondition, Reason::AuthleteAccessDenied)
        }
        Kind::Misconfigured => (Code::FailedPrecondition, Reason::AuthleteMisconfigured),
        Kind::RateLimited => (Code::ResourceExhausted, Reason::RateLimited),
        Kind::Unreachable | Kind::Refused | Kind::Tls | Kind::BreakerOpen | Kind::Interrupted => {
            (Code::Unavailable, Reason::AuthleteUnavailable)
        }
        Kind::BadResponse => (Code::Internal, Reason::AuthleteBadResponse),
        Kind::Deadline => (Code::DeadlineExceeded, Reason::DeadlineExceeded),
        Kind::Abandoned => (Code::Cancelled, Reason::Unspecified),
        Kind::Halted => (Code::Unavailable, Reason::StoreUnavailable),
        Kind::Stopping => (Code::Unavailable, Reason::ShuttingDown),
    };
    let Some(advice) = error.recovery else { return (code, reason, error.to_string()) };
    let code =
        if matches!(code, Code::DeadlineExceeded | Code::Cancelled) { code } else { Code::Unknown };
    (code, Reason::OutcomeUnknown, format!("{advice}. Cause: {error}"))
}

fn encoded_size(status: &Status) -> usize {
    let mut trailers = HeaderMap::new();
    match status.add_header(&mut trailers) {
        Ok(()) => trailers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum(),
        Err(_) => usize::MAX,
    }
}

/// A code's name as gRPC spells it, for logs and metrics.
pub fn code_name(code: Code) -> &'static str {
    match code {
        Code::Ok => "OK",
        Code::Cancelled => "CANCELLED",
        Code::Unknown => "UNKNOWN",
        Code::InvalidArgument => "INVALID_ARGUMENT",
        Code::DeadlineExceeded => "DEADLINE_EXCEEDED",
        Code::NotFound => "NOT_FOUND",
        Code::AlreadyExists => "ALREADY_EXISTS",
        Code::PermissionDenied => "PERMISSION_DENIED",
        Code::ResourceExhausted => "RESOURCE_EXHAUSTED",
        Code::FailedPrecondition => "FAILED_PRECONDITION",
        Code::Aborted => "ABORTED",
        Code::OutOfRange => "OUT_OF_RANGE",
        Code::Unimplemented => "UNIMPLEMENTED",
        Code::Internal => "INTERNAL",
        Code::Unavailable => "UNAVAILABLE",
        Code::DataLoss => "DATA_LOSS",
        Code::Unauthenticated => "UNAUTHENTICATED",
    }
}
