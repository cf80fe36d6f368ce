//! An update, to and from Authlete's JSON.

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse};

use super::expiry::expiries;
use crate::{
    authlete::{Object, wire},
    service::convert::{self, given},
};

/// Names every field, with no `..`, so that a new one cannot go unsent.
pub fn translate(request: &TokenUpdateRequest, now: i64) -> wire::Update<'_> {
    let TokenUpdateRequest {
        access_token,
        access_token_hash,
        refresh_token,
        refresh_token_hash,
        token_id,
        scopes,
        properties,
        authorization_details,
        access_token_expires_at_updated_on_scope_update,
        refresh_token_expires_at_updated_on_scope_update,
        access_token_persistent,
        access_token_value_updated,
        certificate_thumbprint,
        dpop_key_thumbprint,
        for_external_attachment,
        validate_only: _,
        idempotency_key: _,
        // `expiries` reads these four.
        access_token_expires_at: _,
        access_token_expires_in: _,
        refresh_token_expires_at: _,
        refresh_token_expires_in: _,
        // `edit` puts the lists that these make in place of the whole sets.
        add_scopes: _,
        remove_scopes: _,
        set_properties: _,
        remove_properties: _,
    } = request;
    let [access, refresh] = expiries(request);
    wire::Update {
        access_token: given(access_token),
        access_token_hash: given(access_token_hash),
        refresh_token: given(refresh_token),
        refresh_token_hash: given(refresh_token_hash),
        token_id: given(token_id),
        access_token_expires_at: access.resolve(now),
        refresh_token_expires_at: refresh.resolve(now),
        scopes: scopes.as_ref().map(|scopes| scopes.values.as_slice()),
        properties: properties.as_ref().map(|properties| {
            properties.values.iter().map(convert::wire_property).map(wire::Item::Given).collect()
        }),
        authorization_details: authorization_details.as_ref().map(convert::wire_details),
        access_token_expires_at_updated_on_scope_update:
            *access_token_expires_at_updated_on_scope_update,
        refresh_token_expires_at_updated_on_scope_update:
            *refresh_token_expires_at_updated_on_scope_update,
        access_token_persistent: *access_token_persistent,
        access_token_value_updated: *access_token_value_updated,
        certificate_thumbprint: certificate_thumbprint.as_deref(),
        dpop_key_thumbprint: dpop_key_thumbprint.as_deref(),
        for_external_attachment: *for_external_attachment,
    }
}

pub fn read(reply: &Object) -> TokenUpdateResponse {
    TokenUpdateResponse {
        result_code: reply.text("resultCode").unwrap_or_default(),
        result_message: reply.text("resultMessage").unwrap_or_default(),
        access_token: reply.text("accessToken").unwrap_or_default(),
        token_type: reply.text("tokenType").unwrap_or_default(),
        access_token_expires_at: reply.integer("accessTokenExpiresAt").unwrap_or_default(),
        refresh_token_expires_at: reply.integer("refreshTokenExpiresAt").unwrap_or_default(),
        scopes: reply.texts("scopes"),
        properties: convert::read_properties(reply),
        authorization_details: convert::read_details(reply),
        for_external_attachment: reply.flag("forExternalAttachment").unwrap_or_default(),
        token_id: reply.text("tokenId").unwrap_or_default(),
        ..Default::default()
    }
}
