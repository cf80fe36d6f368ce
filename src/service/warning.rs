//! The warnings in a successful response.

use authlete_grpc::v1::{Warning, WarningReason};

pub fn new(reason: WarningReason, message: impl Into<String>) -> Warning {
    Warning { reason: reason.into(), message: message.into() }
}

pub fn doubt() -> Warning {
    let message = "an earlier attempt got no usable answer, and may still land after a later call; if a later \
                   call takes a right away, look at the token again afterwards, or revoke it";
    new(WarningReason::EarlierAttemptInDoubt, message)
}
