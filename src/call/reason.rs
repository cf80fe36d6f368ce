//! The reason of each error, and the code of each reason.

use authlete_grpc::v1::ErrorReason as Reason;
use tonic::Code;

use super::error::CallError;
use crate::authlete::Kind;

pub fn of(error: &CallError) -> Reason {
    use CallError::*;
    match error {
        Invalid(_) | Malformed(_) | UnknownCompression => Reason::InvalidRequest,
        TooLarge => Reason::RequestTooLarge,
        SlowRequest | StillRunning | NoRoomForReplay => Reason::DeadlineExceeded,
        Interrupted(cause) => of_authlete((*cause).into()),
        Overloaded | OverBudget => Reason::Overloaded,
        Limited(_) => Reason::CallerLimited,
        TokenBusy | MayBeUndone => Reason::TokenBusy,
        KeyReused => Reason::IdempotencyKeyReused,
        KeyInDoubt(_) => Reason::OutcomeUnknown,
        Store(_) => Reason::StoreUnavailable,
        Unreadable(_) => Reason::AuthleteBadResponse,
        EditsUnsafe(_) => Reason::EditsUnsafe,
        Panic => Reason::ServerError,
        Unidentified(_) => Reason::CallerUnknown,
        Denied(_) => Reason::PolicyDenied,
        NotApplied { .. } => Reason::NotApplied,
        Authlete(cause) if cause.recovery.is_some() => Reason::OutcomeUnknown,
        Authlete(cause) | RevocationStopped(cause, _) | NotFoundWithHint(cause, _) => {
            of_authlete(cause.kind)
        }
    }
}

fn of_authlete(kind: Kind) -> Reason {
    match kind {
        Kind::BadRequest => Reason::AuthleteBadRequest,
        Kind::Forbidden => Reason::AuthleteForbidden,
        Kind::NotFound => Reason::TokenNotFound,
        Kind::Internal => Reason::AuthleteError,
        Kind::Unauthorized | Kind::AccessDenied => Reason::AuthleteAccessDenied,
        Kind::Misconfigured => Reason::AuthleteMisconfigured,
        Kind::RateLimited | Kind::OverCeiling => Reason::RateLimited,
        Kind::Unreachable
        | Kind::NotProcessed
        | Kind::ConnectionClosed
        | Kind::SlowLookUp
        | Kind::Tls
        | Kind::BreakerOpen
        | Kind::ServerOrNetwork => Reason::AuthleteUnavailable,
        Kind::BadResponse => Reason::AuthleteBadResponse,
        Kind::Deadline | Kind::TooLate => Reason::DeadlineExceeded,
        Kind::CallerGone => Reason::Unspecified,
        Kind::PreconditionFailed => Reason::StoreUnavailable,
        Kind::OverBudget => Reason::Overloaded,
        Kind::Stopping => Reason::ShuttingDown,
    }
}

/// A reason's usual gRPC code. `EXCEPTIONS` lists the other pairs that occur.
pub fn code(reason: Reason) -> Code {
    match reason {
        Reason::Unspecified => Code::Cancelled,
        Reason::InvalidRequest | Reason::AuthleteBadRequest | Reason::IdempotencyKeyReused => {
            Code::InvalidArgument
        }
        Reason::AuthleteForbidden | Reason::PolicyDenied => Code::PermissionDenied,
        Reason::TokenNotFound => Code::NotFound,
        Reason::AuthleteError
        | Reason::AuthleteBadResponse
        | Reason::NotApplied
        | Reason::ServerError => Code::Internal,
        Reason::AuthleteAccessDenied | Reason::AuthleteMisconfigured | Reason::EditsUnsafe => {
            Code::FailedPrecondition
        }
        Reason::RateLimited | Reason::CallerLimited => Code::ResourceExhausted,
        Reason::AuthleteUnavailable
        | Reason::Overloaded
        | Reason::ShuttingDown
        | Reason::StoreUnavailable => Code::Unavailable,
        Reason::OutcomeUnknown => Code::Unknown,
        Reason::DeadlineExceeded => Code::DeadlineExceeded,
        Reason::CallerUnknown => Code::Unauthenticated,
        Reason::RequestTooLarge => Code::OutOfRange,
        Reason::TokenBusy => Code::Aborted,
    }
}

const EXCEPTIONS: [(Code, Reason); 3] = [
    (Code::Unimplemented, Reason::InvalidRequest),
    (Code::DeadlineExceeded, Reason::OutcomeUnknown),
    (Code::Cancelled, Reason::OutcomeUnknown),
];

/// The names of every code and reason that a call can fail with.
pub fn failures() -> impl Iterator<Item = (&'static str, &'static str)> {
    let usual = (0..)
        .map_while(|number| Reason::try_from(number).ok())
        .map(|reason| (code(reason), reason));
    usual
        .chain(EXCEPTIONS)
        .map(|(code, reason)| (code_name(code), name(reason).unwrap_or_default()))
}

pub fn name(reason: Reason) -> Option<&'static str> {
    reason.as_str_name().strip_prefix("ERROR_REASON_").filter(|_| reason != Reason::Unspecified)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reason_has_the_code_that_its_comment_starts_with() {
        let proto = include_str!("../../proto/authlete/token/v1/error_reason.proto");
        for reason in (1..).map_while(|number: i32| Reason::try_from(number).ok()) {
            let definition = format!("{} = ", reason.as_str_name());
            let entry = proto.split("\n\n").find(|entry| entry.contains(&definition)).unwrap();
            let promised = entry.split_whitespace().nth(1).unwrap().trim_end_matches(['.', ',']);
            assert_eq!(code_name(code(reason)), promised, "{reason:?}");
        }
    }
}
