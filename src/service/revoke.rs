//! `TokenService.Revoke`.

use std::time::Duration;

use authlete_grpc::v1::{
    TokenOwner, TokenRevokeRequest, TokenRevokeResponse, token_revoke_request::Target,
};
use tokio::time::Instant;

use super::{Service, operation::Operation};
use crate::{
    access::RequestedChanges,
    authlete::{AuthleteRequest, Kind, Object, Sent, is_no_such_token, wire},
    call::{Call, CallError, Violations},
    method::Method,
    telemetry::Audit,
};

impl Operation for TokenRevokeRequest {
    const METHOD: Method = Method::Revoke;
    type Response = TokenRevokeResponse;

    fn identifier(&self) -> Option<&str> {
        match self.target.as_ref()? {
            Target::AccessTokenIdentifier(token) | Target::RefreshTokenIdentifier(token) => {
                Some(token)
            }
            Target::Owner(_) => None,
        }
    }

    fn audit_request(&self, _: i64, audit: &mut Audit) {
        if let Some(Target::Owner(TokenOwner { client_identifier, subject, .. })) = &self.target {
            audit.note_owner(client_identifier.as_deref(), subject.as_deref(), &[]);
        }
    }

    fn requested_changes(&self, _: i64) -> RequestedChanges<'_> {
        let Self { target: _ } = self;
        RequestedChanges::default()
    }

    fn validate(&self, _: i64, violations: &mut Violations) {
        match &self.target {
            None => violations.add("target", NO_TARGET),
            Some(Target::AccessTokenIdentifier(token)) => {
                violations.not_blank("access_token_identifier", Some(token))
            }
            Some(Target::RefreshTokenIdentifier(token)) => {
                violations.not_blank("refresh_token_identifier", Some(token))
            }
            Some(Target::Owner(owner)) => validate_owner(owner, violations),
        }
    }

    async fn run(
        &self,
        _: &RequestedChanges<'_>,
        service: &Service,
        call: &mut Call,
    ) -> Result<Self::Response, CallError> {
        let Self { target } = self;
        let body = match target.as_ref().ok_or_else(|| CallError::Malformed(NO_TARGET.into()))? {
            Target::AccessTokenIdentifier(token) => {
                wire::Revoke::AccessToken { access_token_identifier: token }
            }
            Target::RefreshTokenIdentifier(token) => {
                wire::Revoke::RefreshToken { refresh_token_identifier: token }
            }
            Target::Owner(TokenOwner { client_identifier, subject, all_subjects: _ }) => {
                wire::Revoke::Owner {
                    client_identifier: client_identifier.as_deref(),
                    subject: subject.as_deref(),
                }
            }
        };
        let request = AuthleteRequest::revoke(body)?;
        let response = match self.identifier() {
            Some(_) => TokenRevokeResponse {
                count: revoke_one(&request, service, call).await?,
                more_may_remain: false,
            },
            None => revoke_all(&request, service, call).await?,
        };
        call.audit.count = Some(response.count);
        Ok(response)
    }
}

fn validate_owner(owner: &TokenOwner, violations: &mut Violations) {
    let TokenOwner { client_identifier, subject, all_subjects } = owner;
    violations.owner_name("owner.client_identifier", client_identifier.as_deref());
    violations.owner_name("owner.subject", subject.as_deref());
    match (client_identifier, subject, all_subjects) {
        (_, Some(_), false) | (Some(_), None, true) => {}
        (None, None, false) => violations.add(
            "owner",
            "is empty; set subject, or set client_identifier with subject or all_subjects",
        ),
        (Some(_), None, false) => violations.add(
            "owner.subject",
            r#"is missing, which would sign out every user of the client. For one user, send {"clientIdentifier": "ID", "subject": "USER"}; for one token, send no owner. To sign out every user, set all_subjects: {"clientIdentifier": "ID", "allSubjects": true}"#,
        ),
        (_, Some(_), true) => {
            violations.add("owner.all_subjects", "cannot be combined with subject; set only one")
        }
        (None, None, true) => violations.add(
            "owner.client_identifier",
            r#"is required with all_subjects; send {"clientIdentifier": "ID", "allSubjects": true}"#,
        ),
    }
}

const NO_TARGET: &str =
    "nothing is named; set access_token_identifier, refresh_token_identifier or owner";

fn read(reply: &Object) -> i32 {
    reply.count("count").unwrap_or_default()
}

async fn revoke_one(
    request: &AuthleteRequest,
    service: &Service,
    call: &mut Call,
) -> Result<i32, CallError> {
    let Sent { result, report } = service.send(request, call, read).await;
    match result {
        Err(error) if error.kind == Kind::NotFound && report.doubt.may_be_applied() => Ok(0),
        Ok(0) if !report.doubt.may_be_applied() => Err(CallError::Authlete(Kind::NotFound.into())),
        result => Ok(result?),
    }
}

/// Authlete revokes at most 20 tokens a request, so this asks until none is left.
async fn revoke_all(
    request: &AuthleteRequest,
    service: &Service,
    call: &mut Call,
) -> Result<TokenRevokeResponse, CallError> {
    let mut count = 0_i32;
    let mut quickest = Duration::MAX;
    let more_may_remain = loop {
        call.audit.count = Some(count);
        let started = Instant::now();
        let Sent { result, report } = service.send(request, call, read).await;
        match result {
            Ok(0) => break false,
            // Authlete's way to say that no token is left is not documented.
            Err(_) if report.result_code.as_deref().is_some_and(is_no_such_token) => break false,
            Ok(revoked) => count = count.saturating_add(revoked),
            Err(error) if count > 0 && matches!(error.kind, Kind::Deadline | Kind::Stopping) => {
                break true;
            }
            Err(error) => return Err(CallError::RevocationStopped(error, count)),
        }
        // A round that the deadline cuts short may revoke tokens that go uncounted.
        quickest = quickest.min(started.elapsed());
        if call.context.waiter.time_left() < quickest * 2 {
            break true;
        }
    };
    Ok(TokenRevokeResponse { count, more_may_remain })
}
