//! The warnings for a field that cannot act on the token. The manual predicts each case, so unlike
//! `NOT_APPLIED` they raise no alert.

use authlete_grpc::v1::{TokenUpdateRequest, Warning, WarningReason};

use super::{expiries, expiry::ShownExpiries, selectors};
use crate::service::warning;

/// `is_attachment` is whether the reply shows the flag `for_external_attachment`.
pub fn warnings(
    request: &TokenUpdateRequest,
    shown: ShownExpiries,
    is_attachment: bool,
    now: i64,
) -> Vec<Warning> {
    let [access, refresh] = expiries(request);
    let mut warnings = Vec::new();
    if refresh.time(now).is_some() && lacks_refresh_token(request, shown) {
        warnings.push(new(refresh.field(), "the token has no refresh token; leave the field out"));
    }
    if request.access_token_persistent == Some(false)
        && access.time(now).is_none()
        && shown.never_expires(now) == Some(true)
    {
        let cause = "the token still never expires; give it an expiry with access_token_expires_in";
        warnings.push(new("access_token_persistent", cause));
    }
    if request.for_external_attachment == Some(false) && is_attachment {
        let cause =
            "false does not clear the flag; if the token must not have it, replace the token";
        warnings.push(new("for_external_attachment", cause));
    }
    warnings
}

/// Authlete shows the refresh expiry 0 for a token with no refresh token. That cannot be the meaning
/// if it found the token by its refresh token.
pub fn lacks_refresh_token(request: &TokenUpdateRequest, shown: ShownExpiries) -> bool {
    let is_named_by_it = matches!(selectors(request), ["", "", value, hash, _] if !value.is_empty() || !hash.is_empty());
    shown.refresh == Some(0) && !is_named_by_it
}

pub fn new(field: &str, cause: &str) -> Warning {
    warning::new(WarningReason::NoEffect, format!("`{field}` has no effect, because {cause}"))
}
