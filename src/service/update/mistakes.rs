//! The warnings for a caller's likely mistakes, such as a field that cannot act on the token. The
//! manual predicts each case, so unlike `NOT_APPLIED` they raise no alert.

use authlete_grpc::v1::{TokenUpdateRequest, Warning, WarningReason};

use super::{
    expiry::{ShownExpiries, expiries},
    selectors::{TOKEN_ID, selector},
};
use crate::{access::RequestedChanges, service::warning};

pub fn in_request(
    request: &TokenUpdateRequest,
    changes: &RequestedChanges,
    now: i64,
) -> Vec<Warning> {
    let no_change = changes.is_empty().then(|| {
        let message = r#"the request asks for no change; if you meant to remove every scope, send "scopes": {"allowEmpty": true}, as "scopes": [] is dropped on the way (likewise for properties)"#;
        warning::new(WarningReason::NoChange, message)
    });
    let [access, refresh] = expiries(request);
    let about_access = match request.access_token_persistent() {
        true => access.ignored_warning(now),
        false => access.past_warning(now),
    };
    [no_change, about_access, refresh.past_warning(now)].into_iter().flatten().collect()
}

/// `is_attachment` is whether the reply shows the flag `for_external_attachment`.
pub fn shown_by_reply(
    request: &TokenUpdateRequest,
    shown: ShownExpiries,
    is_attachment: bool,
    now: i64,
) -> Vec<Warning> {
    let [access, refresh] = expiries(request);
    let mut warnings = Vec::new();
    if refresh.time(now).is_some() && lacks_refresh_token(request, shown) {
        warnings.push(no_effect(
            refresh.field(),
            "the token has no refresh token; leave the field out",
        ));
    }
    if request.access_token_persistent == Some(false)
        && access.time(now).is_none()
        && shown.never_expires(now) == Some(true)
    {
        let cause = "the token still never expires; give it an expiry with access_token_expires_in";
        warnings.push(no_effect("access_token_persistent", cause));
    }
    if request.for_external_attachment == Some(false) && is_attachment {
        let cause =
            "false does not clear the flag; if the token must not have it, replace the token";
        warnings.push(no_effect("for_external_attachment", cause));
    }
    warnings
}

/// Authlete shows the refresh expiry 0 for a token with no refresh token. That cannot be the meaning
/// if it found the token by its refresh token.
pub fn lacks_refresh_token(request: &TokenUpdateRequest, shown: ShownExpiries) -> bool {
    let is_named_by_it =
        selector(request).is_some_and(|(kind, _)| kind.starts_with("refresh_token"));
    shown.refresh == Some(0) && !is_named_by_it
}

/// Authlete ignores `token_id` if the request also names its token in another way.
pub fn other_id(request: &TokenUpdateRequest, shown_id: &str) -> Option<Warning> {
    let id = request.token_id();
    let differs = !id.is_empty() && !shown_id.is_empty() && id != shown_id;
    (differs && selector(request).is_some_and(|(kind, _)| kind != TOKEN_ID)).then(|| {
        let cause = "Authlete went by the request's other name for the token, and the token that \
                     it found has another id; check which token was meant";
        no_effect("token_id", cause)
    })
}

fn no_effect(field: &str, cause: &str) -> Warning {
    warning::new(WarningReason::NoEffect, format!("`{field}` has no effect, because {cause}"))
}
