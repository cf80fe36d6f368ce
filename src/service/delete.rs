//! `TokenService.Delete`.

use authlete_grpc::v1::{TokenDeleteRequest, TokenDeleteResponse};

use super::{Service, hint, operation::Operation, validate::has_space_or_control};
use crate::{
    access::RequestedChanges,
    authlete::{AuthleteRequest, Kind, Sent, encoded_length},
    call::{Call, CallError, Violations},
    method::Method,
};

const MAX_IDENTIFIER_BYTES: usize = 4096;

/// The limit once it is percent-encoded. nginx closes a whole HTTP/2 connection,
/// with other callers' requests on it, over one path of 8 KiB.
const MAX_ENCODED_BYTES: usize = 6144;

impl Operation for TokenDeleteRequest {
    const METHOD: Method = Method::Delete;
    type Response = TokenDeleteResponse;

    fn identifier(&self) -> Option<&str> {
        Some(&self.access_token_identifier)
    }

    fn requested_changes(&self, _: i64) -> RequestedChanges<'_> {
        let Self { access_token_identifier: _ } = self;
        RequestedChanges::default()
    }

    fn validate(&self, _: i64, violations: &mut Violations) {
        let identifier = &self.access_token_identifier;
        // Slashes are encoded, but some proxies decode them before they resolve `..`.
        let is_dots =
            |segment: &str| !segment.is_empty() && segment.bytes().all(|byte| byte == b'.');
        let fault = if identifier.is_empty() {
            "is empty"
        } else if has_space_or_control(identifier) {
            "has white space or a control character"
        } else if identifier.split(['/', '\\']).any(is_dots) {
            "has a path segment of dots alone, which could change Authlete's URL"
        } else if identifier.len() > MAX_IDENTIFIER_BYTES
            || encoded_length(identifier) > MAX_ENCODED_BYTES
        {
            "is too long for a URL"
        } else {
            return;
        };
        let fix = hint::for_identifier(identifier).unwrap_or("send the token's value or its hash");
        violations.add("access_token_identifier", format_args!("{fault}; {fix}"));
    }

    async fn run(
        &self,
        _: &RequestedChanges<'_>,
        service: &Service,
        call: &mut Call,
    ) -> Result<Self::Response, CallError> {
        let Self { access_token_identifier } = self;
        let request = AuthleteRequest::delete(access_token_identifier);
        let Sent { result, report } = service.send(&request, call, |_| ()).await;
        match result {
            // An earlier attempt of this call may have removed the token.
            Err(error) if error.kind == Kind::NotFound && report.doubt.may_be_applied() => {}
            result => result?,
        }
        Ok(TokenDeleteResponse {})
    }
}
