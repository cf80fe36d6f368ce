//! The warnings in a successful response.

use authlete_grpc::v1::{Warning, WarningReason};

use crate::call::Call;

pub fn new(reason: WarningReason, message: impl Into<String>) -> Warning {
    Warning { reason: reason.into(), message: message.into() }
}

pub fn doubt(call: &Call) -> Option<Warning> {
    let message = "an earlier attempt got no usable answer, and may still land after a later call; if a later \
                   call takes a right away, look at the token again afterwards, or revoke it";
    call.report.in_doubt.then(|| new(WarningReason::EarlierAttemptInDoubt, message))
}
