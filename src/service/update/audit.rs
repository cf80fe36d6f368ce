//! What an update adds to its audit line.

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse};

use super::expiries;
use crate::telemetry::{Audit, Fingerprint};

pub fn request(request: &TokenUpdateRequest, now: i64, audit: &mut Audit) {
    audit.validate_only = request.validate_only;
    audit.expiries = requested_expiries(request, now);
}

pub fn response(
    request: &TokenUpdateRequest,
    token: &TokenUpdateResponse,
    now: i64,
    audit: &mut Audit,
) {
    if request.access_token_value_updated() {
        audit.new_token = Fingerprint::of(&token.access_token);
    }
    let [access, refresh] = requested_expiries(request, now);
    let access_may_move = request.access_token_expires_at_updated_on_scope_update()
        || request.access_token_persistent.is_some();
    let refresh_may_move = request.refresh_token_expires_at_updated_on_scope_update();
    audit.expiries = [
        // A persistent token has the expiry 0. Any other 0 is one that Authlete left out.
        match request.access_token_persistent() {
            true => Some(token.access_token_expires_at),
            false => granted(token.access_token_expires_at, access, access_may_move),
        },
        granted(token.refresh_token_expires_at, refresh, refresh_may_move),
    ];
}

fn requested_expiries(request: &TokenUpdateRequest, now: i64) -> [Option<i64>; 2] {
    expiries(request).map(|expiry| expiry.time(now))
}

/// The expiry for the audit line: Authlete's, if the request set one or `may_move` it.
fn granted(replied: i64, requested: Option<i64>, may_move: bool) -> Option<i64> {
    Some(replied).filter(|at| *at > 0 && (may_move || requested.is_some())).or(requested)
}
