//! Turns every error into a gRPC status.

use std::{collections::HashMap, time::Duration};

use authlete_grpc::v1::ErrorReason as Reason;
use http::HeaderMap;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use super::{
    Error, Violations,
    reason::{self, describe},
};
use crate::{
    authlete::{self, Kind},
    clock::millis,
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

/// The retry delay that is advised after a 429 that gave none.
const RATE_LIMIT_WAIT: Duration = Duration::from_secs(1);

pub struct Failure {
    pub code: Code,
    pub reason: Reason,
    pub message: String,
    retry_after: Option<Duration>,
    violations: Violations,
    revoked: Option<i32>,
    pub may_be_applied: bool,
}

impl Failure {
    /// `in_doubt` is whether an attempt of the call may have been applied.
    pub fn new(error: Error, in_doubt: bool) -> Self {
        let (error, revoked) = match error {
            Error::RevocationStopped(cause, count) => (Error::Authlete(cause), Some(count)),
            error => (error, None),
        };
        let may_be_applied = in_doubt
            || revoked > Some(0)
            || matches!(
                error,
                Error::NotApplied { .. } | Error::KeyInDoubt(_) | Error::StillRunning
            );
        let (reason, message) = describe(&error, MAX_MESSAGE_BYTES);
        let code = match &error {
            Error::UnknownCompression => Code::Unimplemented,
            Error::Authlete(authlete::Error { kind: Kind::Deadline, .. }) => Code::DeadlineExceeded,
            Error::Authlete(authlete::Error { kind: Kind::CallerGone, .. }) => Code::Cancelled,
            _ => reason::code(reason),
        };
        let retry_after = match &error {
            Error::Limited(limited) => Some(limited.wait),
            Error::Overloaded | Error::OverBudget => Some(OVERLOAD_WAIT),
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
            revoked,
            may_be_applied,
        }
    }

    /// What `grpc-retry-pushback-ms` tells a client or a proxy that retries by
    /// itself. -1 stops it: its retries would multiply with ours.
    pub fn pushback(&self, has_retried: bool) -> Option<i64> {
        match self.retry_after {
            Some(_) if has_retried && self.code == Code::Unavailable => Some(-1),
            // 0 is kept for "try another replica now".
            Some(wait) => Some(millis(wait).max(1)),
            None if has_retried => Some(-1),
            None => (self.reason == Reason::ShuttingDown && !self.may_be_applied).then_some(0),
        }
    }

    pub fn status(&self, result_code: Option<String>) -> Status {
        let metadata = [
            ("result_code", result_code),
            ("count", self.revoked.map(|count| count.to_string())),
            ("may_be_applied", self.may_be_applied.then(|| "true".into())),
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

fn encoded_size(status: &Status) -> usize {
    let mut trailers = HeaderMap::new();
    match status.add_header(&mut trailers) {
        Ok(()) => trailers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum(),
        Err(_) => usize::MAX,
    }
}
