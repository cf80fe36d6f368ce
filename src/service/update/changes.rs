//! What an update asks to change.

use authlete_grpc::v1::TokenUpdateRequest;

use super::expiry::expiries;
use crate::access::{Change, Lifetime, RequestedChanges};

/// Names every field, with no `..`, so that a new one cannot be overlooked.
pub fn requested(request: &TokenUpdateRequest, now: i64) -> RequestedChanges<'_> {
    let TokenUpdateRequest {
        access_token: _,
        access_token_hash: _,
        refresh_token: _,
        refresh_token_hash: _,
        token_id: _,
        validate_only: _,
        idempotency_key: _,
        // `expiries` reads these four.
        access_token_expires_at: _,
        access_token_expires_in: _,
        refresh_token_expires_at: _,
        refresh_token_expires_in: _,
        access_token_expires_at_updated_on_scope_update: access_follows_scopes,
        refresh_token_expires_at_updated_on_scope_update: refresh_follows_scopes,
        access_token_persistent: persistent,
        access_token_value_updated: rotate,
        scopes,
        properties,
        authorization_details,
        certificate_thumbprint,
        dpop_key_thumbprint,
        for_external_attachment,
        add_scopes,
        remove_scopes,
        set_properties,
        remove_properties,
    } = request;
    let unbounded =
        |flag: &Option<bool>, field| (*flag == Some(true)).then_some(Lifetime::Unbounded(field));
    let [access, refresh] = expiries(request);
    let new_expiries = [
        access.lifetime(now),
        refresh.lifetime(now),
        unbounded(access_follows_scopes, "access_token_expires_at_updated_on_scope_update"),
        unbounded(refresh_follows_scopes, "refresh_token_expires_at_updated_on_scope_update"),
    ];
    // Authlete does not say what `false` does to persistence or to an
    // external attachment, so there it counts as a change too.
    let kinds = Change::those([
        (Change::Scopes, scopes.is_some()),
        (Change::Expiry, new_expiries.iter().any(Option::is_some)),
        (Change::Properties, properties.is_some()),
        (Change::EditScopes, edits_scopes(request)),
        (Change::EditProperties, edits_properties(request)),
        (Change::Persistent, persistent.is_some()),
        (Change::Rotate, *rotate == Some(true)),
        (Change::Binding, certificate_thumbprint.is_some() || dpop_key_thumbprint.is_some()),
        (Change::AuthorizationDetails, authorization_details.is_some()),
        (Change::ExternalAttachment, for_external_attachment.is_some()),
    ]);
    let lifetimes =
        new_expiries.into_iter().chain([unbounded(persistent, "access_token_persistent")]);
    RequestedChanges {
        kinds,
        scopes: scopes.as_ref().map(|scopes| scopes.values.as_slice()),
        add_scopes,
        remove_scopes,
        properties: properties.as_ref().map(|properties| properties.values.as_slice()),
        set_properties,
        remove_properties,
        lifetimes: lifetimes.flatten().collect(),
    }
}

pub fn edits_scopes(request: &TokenUpdateRequest) -> bool {
    !(request.add_scopes.is_empty() && request.remove_scopes.is_empty())
}

pub fn edits_properties(request: &TokenUpdateRequest) -> bool {
    !(request.set_properties.is_empty() && request.remove_properties.is_empty())
}
