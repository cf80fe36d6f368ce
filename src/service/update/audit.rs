//! What an update adds to its audit line.

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse};

use super::expiry::{ShownExpiries, expiries};
use crate::{
    service::operation::Operation,
    telemetry::{Audit, Fingerprint},
};

pub fn request(request: &TokenUpdateRequest, now: i64, audit: &mut Audit) {
    let [access, refresh] = expiries(request);
    audit.token_id = Fingerprint::of(request.token_id());
    audit.validate_only = request.validate_only;
    audit.access_token_expires_at = access.time(now);
    audit.refresh_token_expires_at = refresh.time(now);
}

/// Replaces what the request asked for with what became of the token.
pub fn reply(
    request: &TokenUpdateRequest,
    token: &TokenUpdateResponse,
    ShownExpiries { access, refresh }: ShownExpiries,
    audit: &mut Audit,
) {
    audit.learn_token_id(&token.token_id);
    if !token.ignored_scopes.is_empty() {
        audit.learn_ignored_scopes(&token.ignored_scopes, &request.secrets());
    }
    if request.access_token_value_updated() && !request.secrets().contains(&&*token.access_token) {
        audit.new_token = Fingerprint::of(&token.access_token);
    }
    if request.access_token_persistent() {
        audit.access_token_expires_at = access.or(Some(0));
    } else if audit.access_token_expires_at.is_some()
        || request.access_token_expires_at_updated_on_scope_update()
        || request.access_token_persistent.is_some()
    {
        audit.access_token_expires_at = access.or(audit.access_token_expires_at);
    }
    if audit.refresh_token_expires_at.is_some()
        || request.refresh_token_expires_at_updated_on_scope_update()
    {
        // 0 means that the token has no refresh token.
        audit.refresh_token_expires_at =
            refresh.or(audit.refresh_token_expires_at).filter(|at| *at > 0);
    }
}

/// A replayed call logs only the expiries in its stored response. One that is computed from the
/// request would count from the wrong moment.
pub fn replay(request: &TokenUpdateRequest, token: &TokenUpdateResponse, audit: &mut Audit) {
    let stored = ShownExpiries {
        access: Some(token.access_token_expires_at),
        refresh: Some(token.refresh_token_expires_at),
    };
    reply(request, token, stored, audit);
    audit.access_token_expires_at.take_if(|at| *at == 0 && !request.access_token_persistent());
}
