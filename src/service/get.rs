//! `TokenService.Get`, which is the read that an edit starts with.

use authlete_grpc::v1::{TokenGetRequest, TokenGetResponse};

use super::{Service, convert::given, operation::Operation, update};
use crate::{
    access::RequestedChanges,
    authlete::{AuthleteRequest, wire},
    call::{Call, CallError, Violations},
    method::Method,
    telemetry::Audit,
};

impl Operation for TokenGetRequest {
    const METHOD: Method = Method::Get;
    type Response = TokenGetResponse;

    fn identifier(&self) -> Option<&str> {
        names(self).names().into_iter().flatten().next()
    }

    fn secrets(&self) -> Vec<&str> {
        names(self).names().into_iter().flatten().collect()
    }

    fn audit_request(&self, _: i64, audit: &mut Audit) {
        audit.learn_token_id(self.token_id());
    }

    fn requested_changes(&self, _: i64) -> RequestedChanges<'_> {
        RequestedChanges::default()
    }

    fn validate(&self, _: i64, violations: &mut Violations) {
        violations.names_a_token(self.identifier());
    }

    async fn run(
        &self,
        _: &RequestedChanges<'_>,
        service: &Service,
        call: &mut Call,
    ) -> Result<Self::Response, CallError> {
        let sent = service.send(&AuthleteRequest::get(&names(self))?, call, update::read).await;
        service.follow_up(&sent.report, call).await?;
        let token = sent.result?;
        service.read_trust.note_read(&token);
        call.audit.learn_token_id(&token.token_id);
        Ok(TokenGetResponse {
            token_type: token.token_type,
            access_token_expires_at: token.access_token_expires_at,
            refresh_token_expires_at: token.refresh_token_expires_at,
            scopes: token.scopes,
            properties: token.properties,
            authorization_details: token.authorization_details,
            for_external_attachment: token.for_external_attachment,
            token_id: token.token_id,
        })
    }
}

/// Names every field, with no `..`, so that a new one cannot go unsent.
fn names(request: &TokenGetRequest) -> wire::Update<'_> {
    let TokenGetRequest {
        access_token,
        access_token_hash,
        refresh_token,
        refresh_token_hash,
        token_id,
    } = request;
    wire::Update {
        access_token: given(access_token),
        access_token_hash: given(access_token_hash),
        refresh_token: given(refresh_token),
        refresh_token_hash: given(refresh_token_hash),
        token_id: given(token_id),
        ..Default::default()
    }
}
