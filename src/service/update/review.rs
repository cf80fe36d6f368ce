//! What an update's request and reply show that its caller may not expect.

use std::collections::HashSet;

use authlete_grpc::v1::{
    Property, TokenUpdateRequest, TokenUpdateResponse, Warning, WarningReason,
};

use super::expiries;
use crate::{access::RequestedChanges, service::warning};

/// The likely mistakes that the request alone shows.
pub fn request_warnings(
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

/// Warns of each whole set that left out something which the token still has.
pub fn leftovers(
    request: &TokenUpdateRequest,
    token: &TokenUpdateResponse,
) -> impl Iterator<Item = Warning> + use<> {
    let scopes = request
        .scopes
        .as_ref()
        .is_some_and(|set| has_more(&token.scopes, &set.values, String::as_str));
    let properties = request
        .properties
        .as_ref()
        .is_some_and(|set| has_more(&token.properties, &set.values, Property::key));
    [(scopes, "scopes"), (properties, "properties")].into_iter().filter(|(left, _)| *left).map(
        |(_, list)| {
            let message = format!(
                "the token still has {list} that the request left out; if they must go, revoke it"
            );
            warning::new(WarningReason::NotApplied, message)
        },
    )
}

fn has_more<T>(stored: &[T], wanted: &[T], name: fn(&T) -> &str) -> bool {
    if stored.iter().map(name).eq(wanted.iter().map(name)) {
        return false;
    }
    let wanted: HashSet<_> = wanted.iter().map(name).collect();
    stored.iter().any(|item| !wanted.contains(name(item)))
}

/// The requested scopes that were not granted, each once.
pub fn ignored(requested: &[String], granted: &[String]) -> Vec<String> {
    if requested.is_empty() || requested == granted {
        return Vec::new();
    }
    let mut seen: HashSet<&String> = granted.iter().collect();
    requested.iter().filter(|scope| seen.insert(scope)).cloned().collect()
}
