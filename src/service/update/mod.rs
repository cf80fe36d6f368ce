//! `TokenService.Update`.

mod audit;
mod changes;
mod compare;
mod details;
mod edit;
mod expiry;
mod locks;
mod mistakes;
mod no_effect;
mod translate;
mod validate;

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse, Warning};

use self::{
    compare::compare,
    expiry::{ShownExpiries, expiries},
    locks::TokenLocks,
    translate::translate,
};
pub use self::{
    compare::missing,
    edit::{KnownIds, ReadTrust},
    translate::read,
};
use super::{Call, Error, Operation, Service, Violations, warning};
use crate::{
    access::RequestedChanges,
    authlete::{Object, Request, rules},
    method::Method,
    store::Mode,
    telemetry::Audit,
};

impl Operation for TokenUpdateRequest {
    const METHOD: Method = Method::Update;
    type Response = TokenUpdateResponse;

    fn identifier(&self) -> Option<&str> {
        selector(self)
    }

    fn secrets(&self) -> Vec<&str> {
        selectors(self).into_iter().chain([&*self.idempotency_key]).collect()
    }

    fn requested_changes(&self, now: i64) -> RequestedChanges<'_> {
        changes::requested(self, now)
    }

    fn validate(&self, now: i64, violations: &mut Violations) {
        validate::validate(self, now, violations);
    }

    async fn run(
        &self,
        changes: &RequestedChanges<'_>,
        service: &Service,
        call: &mut Call,
    ) -> Result<Self::Response, Error> {
        let warnings = mistakes::warnings(self, changes, call.now);
        if self.validate_only {
            return Ok(TokenUpdateResponse { warnings, ..Default::default() });
        }
        let Updated { mut token, failure, expiries } = match changes.is_edit() {
            // Boxed, so that other updates do not carry an edit's state.
            true => Box::pin(edit::apply(self, changes, service, call)).await?,
            false => send(self, changes, service, call).await?,
        };
        audit::reply(self, &token, expiries, &mut call.audit);
        token.warnings.splice(..0, warnings);
        token.warnings.extend(warning::doubt(call));
        if let Some(sign) = failure {
            let warnings = token.warnings.iter().map(Warning::reason).collect();
            return Err(Error::NotApplied { sign, warnings });
        }

        if changes.is_empty() {
            service.read_trust.note_read(&token);
        }
        if self.access_token_value_updated()
            && let Some(id) = locks::by_id(&token.token_id)
        {
            service.known_ids.remember(locks::by_value(&token.access_token), id);
        }
        Ok(token)
    }

    fn audit_request(&self, now: i64, audit: &mut Audit) {
        audit::request(self, now, audit);
    }

    fn warnings(response: &Self::Response) -> &[Warning] {
        &response.warnings
    }

    fn idempotency_key(&self) -> &str {
        if self.validate_only { "" } else { &self.idempotency_key }
    }

    fn recovery(&self) -> Option<&'static str> {
        rules::ROTATE.recovery().filter(|_| self.access_token_value_updated())
    }

    fn replay(&self, response: &mut Self::Response, audit: &mut Audit) {
        audit::replay(self, response, audit);
        response.replayed = true;
    }
}

/// The token in Authlete's reply, with the warnings from comparing it with the request.
struct Updated {
    token: TokenUpdateResponse,
    /// What the reply shows, if it contradicts the request so badly that the call fails.
    failure: Option<&'static str>,
    expiries: ShownExpiries,
}

impl Updated {
    fn read(reply: &Object, request: &TokenUpdateRequest, old_scopes: &[String], now: i64) -> Self {
        let (mut token, expiries) = (read(reply), ShownExpiries::read(reply));
        let failure = compare(request, old_scopes, now, reply, expiries, &mut token);
        Self { token, failure, expiries }
    }
}

/// Sends an update that is not an edit.
async fn send(
    request: &TokenUpdateRequest,
    changes: &RequestedChanges<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<Updated, Error> {
    let now = call.now;
    let update = match changes.is_empty() {
        true => Request::update_that_only_reads(translate(request, now))?,
        false => Request::update(translate(request, now))?,
    };
    // Replacing a list takes a shared lock, so that it cannot fall between an edit's read and write.
    let mut held = TokenLocks::new(service);
    if request.scopes.is_some() || request.properties.is_some() {
        match held.acquire(locks::by_name(request), Mode::Shared, call).await {
            // While the store is down, the update goes ahead without a lock.
            Ok(()) | Err(Error::Store(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(held.write(&update, call, |reply| Updated::read(reply, request, &[], now)).await?)
}

/// The identifier that Authlete will go by.
fn selector(request: &TokenUpdateRequest) -> Option<&str> {
    selectors(request).into_iter().find(|selector| !selector.is_empty())
}

fn selectors(request: &TokenUpdateRequest) -> [&str; 5] {
    [
        request.access_token(),
        request.access_token_hash(),
        request.refresh_token(),
        request.refresh_token_hash(),
        request.token_id(),
    ]
}
