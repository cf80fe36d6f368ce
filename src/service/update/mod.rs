//! `TokenService.Update`.

mod audit;
mod changes;
mod compare;
mod edit;
mod expiry;
mod locks;
mod mistakes;
mod selectors;
mod translate;
mod validate;
mod whole_set;

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse, Warning};

pub use self::{
    compare::missing,
    edit::{KnownIds, ReadTrust},
    translate::read,
};
use self::{
    compare::{EditFacts, compare},
    expiry::ShownExpiries,
    translate::translate,
};
use super::{Service, operation::Operation, warning};
use crate::{
    access::{Caller, RequestedChanges},
    authlete::{AuthleteRequest, Object, Sent, rules},
    call::{Call, CallError, NewValue, Violations},
    method::Method,
    telemetry::Audit,
};

impl Operation for TokenUpdateRequest {
    const METHOD: Method = Method::Update;
    type Response = TokenUpdateResponse;

    fn identifier(&self) -> Option<&str> {
        selectors::selector(self).map(|(_, value)| value)
    }

    fn secrets(&self) -> Vec<&str> {
        selectors::values(self).into_iter().chain([&*self.idempotency_key]).collect()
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
    ) -> Result<Self::Response, CallError> {
        let warnings = mistakes::in_request(self, changes, call.now);
        if self.validate_only {
            return Ok(TokenUpdateResponse { warnings, ..Default::default() });
        }
        // An edit is boxed, so that a plain update does not carry its state.
        let Updated { mut token, failure, expiries } = if changes.is_edit() {
            Box::pin(edit::apply(self, changes, service, call)).await?
        } else if self.scopes.is_some() || self.properties.is_some() {
            whole_set::apply(self, service, call).await?
        } else {
            send_unlocked(self, changes.is_empty(), service, call).await?
        };
        audit::reply(self, &token, expiries, &mut call.audit);
        token.warnings.splice(..0, warnings);
        token.warnings.extend(mistakes::other_id(self, &token.token_id));
        if let Some(sign) = failure {
            // A rotation fails like this only if the token has kept the value that the caller has.
            call.new_value = NewValue::None;
            let warnings = token.warnings.iter().map(Warning::reason).collect();
            return Err(CallError::NotApplied { sign, warnings });
        }

        if self.access_token_value_updated()
            && let Some(id) = locks::by_id(&token.token_id)
        {
            service.known_ids.remember(locks::by_value(&token.access_token).hash, id.hash);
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

    fn clear_confirmations(&mut self) {
        self.scopes.iter_mut().for_each(|list| list.allow_empty = false);
        self.properties.iter_mut().for_each(|list| list.allow_empty = false);
        self.authorization_details.iter_mut().for_each(|list| list.allow_empty = false);
    }

    fn withhold(response: &mut Self::Response, caller: &Caller) {
        response.properties.retain(|property| caller.may_read(property));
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
    /// `edit` is what only an edit knows, and is the default for any other update.
    fn read(reply: &Object, request: &TokenUpdateRequest, edit: EditFacts, now: i64) -> Self {
        let mut token = read(reply);
        let expiries = ShownExpiries::read(reply);
        let failure = compare(request, edit, now, reply, expiries, &mut token);
        Self { token, failure, expiries }
    }

    /// The result of a write, with a warning if an earlier attempt at it is in doubt.
    fn of_write(Sent { result, report }: Sent<Self>) -> Result<Self, CallError> {
        let mut updated = result?;
        updated.token.warnings.extend(warning::of_doubt(report.doubt));
        Ok(updated)
    }
}

/// Sends an update that changes neither the scopes nor the properties. No edit can undo it, so it takes
/// no lock. One that asks for no change at all `only_reads`.
async fn send_unlocked(
    request: &TokenUpdateRequest,
    only_reads: bool,
    service: &Service,
    call: &mut Call,
) -> Result<Updated, CallError> {
    let now = call.now;
    let build =
        if only_reads { AuthleteRequest::update_that_only_reads } else { AuthleteRequest::update };
    let parse = |reply: &Object| Updated::read(reply, request, EditFacts::default(), now);
    let sent = service.send(&build(translate(request, now))?, call, parse).await;
    if only_reads {
        service.follow_up(&sent.report, call).await?;
        if let Ok(read) = &sent.result {
            service.read_trust.note_read(&read.token);
        }
    }
    Updated::of_write(sent)
}
