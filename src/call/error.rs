//! Every way in which a call can fail.

use std::fmt::{self, Formatter};

use authlete_grpc::v1::WarningReason;

use super::{violations::Violations, warning::warning_names};
use crate::{
    access::{Denial, Limited, Unidentified},
    authlete::{AuthleteError, Doubt, Kind, Report},
    budget::OverBudget,
    store::StoreError,
    wait::Interruption,
};

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Invalid(Violations),
    #[error("the request cannot be decoded: {0}")]
    Malformed(String),
    #[error("this compression is not supported; use gzip, or none")]
    UnknownCompression,
    #[error("the request is over 256 KiB")]
    TooLarge,
    #[error("the request did not arrive in time")]
    SlowRequest,
    /// The call had to stop waiting for something other than Authlete.
    #[error(fmt = describe_interruption)]
    Interrupted(Interruption),
    #[error("too many calls are in flight; try again shortly")]
    Overloaded,
    #[error("too many large requests are in flight; try again shortly")]
    OverBudget,
    #[error("{0}")]
    Limited(Limited),
    #[error(
        "another call has locked the token or is using the idempotency key; this call changed nothing"
    )]
    TokenBusy,
    #[error(
        "the update was applied, but an edit that has locked the token may undo it; repeat the call"
    )]
    MayBeUndone,
    #[error("the idempotency key was used for another request; use a new one for each change")]
    KeyReused,
    /// The text says how to recover.
    #[error("the first call with this idempotency key left no response: {0}")]
    KeyInDoubt(&'static str),
    #[error(
        "the call was sent and is still running; repeat it with the same idempotency key to get its result"
    )]
    StillRunning,
    #[error(
        "the first call with this idempotency key has a response, but too many large ones are in flight; repeat the call to get it"
    )]
    NoRoomForReplay,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("this server has a bug, which its log locates; please report it")]
    Panic,
    #[error(transparent)]
    Unidentified(#[from] Unidentified),
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(fmt = describe_with_recovery)]
    Authlete(#[from] AuthleteError),
    /// Revoking an owner's tokens failed, after this many had been revoked.
    #[error("{0}")]
    RevocationStopped(AuthleteError, i32),
    #[error(
        "the token's {0} cannot be edited, because their form in Authlete's reply cannot be read"
    )]
    Unreadable(&'static str),
    #[error(
        "this Authlete's reads leave out {0}, so an edit could erase the token's others; nothing was written. Send the whole set in `{0}`, and tell the operator"
    )]
    EditsUnsafe(&'static str),
    /// There is no such token, and the text guesses how its identifier was mis-pasted.
    #[error("check the identifier: {1}. {0}")]
    NotFoundWithHint(AuthleteError, &'static str),
    /// `sign` is what the reply shows, and `warnings` are those that the response would have had.
    #[error(fmt = describe_not_applied)]
    NotApplied { sign: &'static str, warnings: Vec<WarningReason> },
}

impl From<OverBudget> for CallError {
    fn from(_: OverBudget) -> Self {
        Self::OverBudget
    }
}

impl CallError {
    /// What may have become of the writes of a call that fails like this. `report` is the sum over
    /// its requests to Authlete.
    pub(super) fn doubt(&self, report: &Report) -> Doubt {
        let own = match self {
            Self::NotApplied { .. } | Self::RevocationStopped(_, 1..) | Self::NoRoomForReplay => {
                Doubt::MayBeApplied
            }
            Self::KeyInDoubt(_) | Self::StillRunning | Self::Panic => Doubt::MayStillLand,
            _ => Doubt::None,
        };
        own.max(report.doubt)
    }
}

fn describe_interruption(interruption: &Interruption, f: &mut Formatter) -> fmt::Result {
    match interruption {
        Interruption::Deadline => {
            f.write_str("the deadline passed while the call waited for the store")
        }
        other => write!(f, "{}", Kind::from(*other)),
    }
}

/// The advice comes first, because a long message is cut at its end.
fn describe_with_recovery(error: &AuthleteError, f: &mut Formatter) -> fmt::Result {
    match error.recovery {
        Some(advice) => write!(f, "{advice}. Cause: {error}"),
        None => write!(f, "{error}"),
    }
}

fn describe_not_applied(sign: &str, warnings: &[WarningReason], f: &mut Formatter) -> fmt::Result {
    write!(f, "Authlete said OK, but {sign}")?;
    match warning_names(warnings) {
        Some(names) => write!(f, "; other warnings: {names}"),
        None => Ok(()),
    }
}
