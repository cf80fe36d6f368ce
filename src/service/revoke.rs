//! `TokenService.Revoke`.

use std::time::Duration;

use authlete_grpc::v1::{
    TokenOwner, TokenRevokeRequest, TokenRevokeResponse, token_revoke_request::Target,
};
use tokio::time::Instant;

use super::{Call, Error, Operation, Owner, Service, Violations};
use crate::{
    access::RequestedChanges,
    authlete::{Kind, Object, Request, Sent, is_no_such_token, wire},
    method::Method,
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

    fn owner(&self) -> Owner<'_> {
        let Some(Target::Owner(owner)) = &self.target else { return Owner::default() };
        let client = owner.client_identifier.as_deref().map(Into::into);
        Owner { client, subject: owner.subject.as_deref() }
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
            Some(Target::Owner(TokenOwner { client_identifier: None, subject: None })) => {
                violations.add("owner", "is empty; set client_identifier, subject or both");
            }
            Some(Target::Owner(owner)) => {
                violations.not_blank("owner.client_identifier", owner.client_identifier.as_deref());
                violations.not_blank("owner.subject", owner.subject.as_deref());
            }
        }
    }

    fn recovery(&self) -> Option<&'static str> {
        None
    }

    async fn run(
        &self,
        _: &RequestedChanges<'_>,
        service: &Service,
        call: &mut Call,
    ) -> Result<Self::Response, Error> {
        let Self { target } = self;
        match target.as_ref().ok_or_else(|| Error::Malformed(NO_TARGET.into()))? {
            Target::AccessTokenIdentifier(access_token_identifier) => {
                revoke_one(wire::Revoke::AccessToken { access_token_identifier }, service, call)
                    .await
            }
            Target::RefreshTokenIdentifier(refresh_token_identifier) => {
                revoke_one(wire::Revoke::RefreshToken { refresh_token_identifier }, service, call)
                    .await
            }
            Target::Owner(TokenOwner { client_identifier, subject }) => {
                let (client_identifier, subject) =
                    (client_identifier.as_deref(), subject.as_deref());
                revoke_all(wire::Revoke::Owner { client_identifier, subject }, service, call).await
            }
        }
    }
}

const NO_TARGET: &str =
    "nothing is named; set access_token_identifier, refresh_token_identifier or owner";

fn read(reply: &Object) -> i32 {
    reply.count("count").unwrap_or_default()
}

async fn revoke_one(
    body: wire::Revoke<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<TokenRevokeResponse, Error> {
    let Sent { result, report } = service.send(&Request::revoke(body)?, call, read).await;
    let count = match result {
        Err(error) if error.kind == Kind::NotFound && report.in_doubt => 0,
        Ok(0) if !report.in_doubt => return Err(Error::Authlete(Kind::NotFound.into())),
        result => result?,
    };
    call.audit.count = Some(count);
    Ok(TokenRevokeResponse { count, more_may_remain: false })
}

/// Authlete revokes at most 20 tokens a request, so this asks until none is left.
async fn revoke_all(
    body: wire::Revoke<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<TokenRevokeResponse, Error> {
    let request = Request::revoke(body)?;
    let mut count = 0_i32;
    let mut quickest = Duration::MAX;
    let more_may_remain = loop {
        call.audit.count = Some(count);
        let started = Instant::now();
        let Sent { result, report } = service.send(&request, call, read).await;
        match result {
            Ok(0) => break false,
            // Authlete's way to say that no token is left is not documented.
            Err(_) if report.result_code.as_deref().is_some_and(is_no_such_token) => {
                break false;
            }
            Ok(revoked) => count = count.saturating_add(revoked),
            Err(error) if count > 0 && matches!(error.kind, Kind::Deadline | Kind::Stopping) => {
                break true;
            }
            Err(error) => return Err(Error::RevocationStopped(error, count)),
        }
        // A round that the deadline cuts short may revoke tokens that go uncounted.
        quickest = quickest.min(started.elapsed());
        if call.context.waiter.time_left() < quickest * 2 {
            break true;
        }
    };
    call.audit.count = Some(count);
    Ok(TokenRevokeResponse { count, more_may_remain })
}
