//! Every way in which a call can fail.

use authlete_grpc::v1::WarningReason;

use super::Violations;
use crate::{
    access::{Denial, Limited, Unidentified},
    authlete, store,
    wait::Interruption,
};

pub enum Error {
    Invalid(Violations),
    Malformed(String),
    UnknownCompression,
    TooLarge,
    SlowRequest,
    /// The call had to stop waiting for something other than Authlete.
    Interrupted(Interruption),
    Overloaded,
    /// The large requests in flight have used up the memory budget.
    OverBudget,
    Limited(Limited),
    TokenBusy,
    KeyReused,
    /// The first call with this idempotency key left no response. The text says how to recover.
    KeyInDoubt(&'static str),
    /// The deadline has passed, but the call has an idempotency key and is still running.
    StillRunning,
    Store(store::Error),
    Panic,
    Unidentified(Unidentified),
    Denied(Denial),
    Authlete(authlete::Error),
    /// Revoking an owner's tokens failed, after this many had been revoked.
    RevocationStopped(authlete::Error, i32),
    /// Authlete's reply has this list in a form that cannot be read.
    Unreadable(&'static str),
    /// Authlete's reads leave this list out, and the edit read it as empty.
    EditsUnsafe(&'static str),
    /// There is no such token, and the text guesses how its identifier was mis-pasted.
    NotFoundWithHint(authlete::Error, &'static str),
    /// Authlete said OK, but its reply shows otherwise.
    NotApplied {
        /// What the reply shows.
        sign: &'static str,
        /// The warnings that the response would have had.
        warnings: Vec<WarningReason>,
    },
}

impl From<Violations> for Error {
    fn from(violations: Violations) -> Self {
        Self::Invalid(violations)
    }
}

impl From<Unidentified> for Error {
    fn from(error: Unidentified) -> Self {
        Self::Unidentified(error)
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::Store(error)
    }
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        Self::Denied(denial)
    }
}

impl From<authlete::Error> for Error {
    fn from(error: authlete::Error) -> Self {
        Self::Authlete(error)
    }
}
