//! The warnings in a successful response.

use authlete_grpc::v1::{Warning, WarningReason};

use crate::authlete::Doubt;

pub fn new(reason: WarningReason, message: impl Into<String>) -> Warning {
    Warning { reason: reason.into(), message: message.into() }
}

/// The warning for a write that succeeded after attempts which left this `doubt`.
pub fn of_doubt(doubt: Doubt) -> Option<Warning> {
    let message = match doubt {
        Doubt::None => return None,
        Doubt::MayBeApplied => {
            "Authlete answered an earlier attempt with a failure, but may have applied that one too; \
             it cannot land after a later call"
        }
        Doubt::MayStillLand => {
            "an earlier attempt got no usable answer, and may still land after a later call; if a later \
             call takes a right away, look at the token again afterwards, or revoke it"
        }
    };
    Some(new(WarningReason::EarlierAttemptInDoubt, message))
}

/// The warning for a request's `field` that Authlete's reply contradicts.
pub fn not_applied(field: &str) -> Warning {
    let message = format!(
        "Authlete said OK, but its reply does not agree with the request's `{field}`. The response \
         shows the token as it now is; if it must not stay so, revoke it"
    );
    new(WarningReason::NotApplied, message)
}
