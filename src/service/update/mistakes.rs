//! The likely mistakes that an update's request alone shows.

use authlete_grpc::v1::{TokenUpdateRequest, Warning, WarningReason};

use super::expiries;
use crate::{access::RequestedChanges, service::warning};

pub fn warnings(
    request: &TokenUpdateRequest,
    changes: &RequestedChanges,
    now: i64,
) -> Vec<Warning> {
    let no_change = changes.is_empty().then(|| {
        let message = r#"the request asks for no change; if you meant to remove every scope, send "scopes": {}, as "scopes": [] is dropped on the way (likewise for properties)"#;
        warning::new(WarningReason::NoChange, message)
    });
    let [access, refresh] = expiries(request);
    let about_access = match request.access_token_persistent() {
        true => access.ignored_warning(now),
        false => access.past_warning(now),
    };
    [no_change, about_access, refresh.past_warning(now)].into_iter().flatten().collect()
}
