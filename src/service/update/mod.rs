//! `TokenService.Update`.

mod edit;
mod expiry;
mod lists;
mod locks;
mod not_present;
mod review;
mod translate;
mod trust;

use authlete_grpc::v1::{Property, TokenUpdateRequest, TokenUpdateResponse};

pub use self::trust::ReadTrust;
use self::{
    expiry::Expiry,
    translate::{read, translate},
};
use super::{
    Call, Error, Operation, Service, Violations,
    idempotency::{self, Idempotent},
    warning,
};
use crate::{
    access::{Change, Edits, Lifetime, RequestedChanges},
    authlete::{Request, rules},
    method::Method,
    store::Mode,
    telemetry::{Audit, Fingerprint},
};

impl Operation for TokenUpdateRequest {
    const METHOD: Method = Method::Update;
    type Response = TokenUpdateResponse;

    fn identifier(&self) -> Option<&str> {
        selector(self)
    }

    fn describe(&self, now: i64, audit: &mut Audit) {
        audit.validate_only = self.validate_only;
        audit.expiries = expiries(self).map(|expiry| expiry.resolve(now).filter(|at| *at > 0));
    }

    fn requested_changes(&self, now: i64) -> RequestedChanges<'_> {
        let Self {
            access_token: _,
            access_token_hash: _,
            refresh_token: _,
            refresh_token_hash: _,
            token_id: _,
            validate_only: _,
            idempotency_key: _,
            access_token_expires_at: access_at,
            access_token_expires_in: access_in,
            refresh_token_expires_at: refresh_at,
            refresh_token_expires_in: refresh_in,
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
        } = self;
        let unbounded = |flag: &Option<bool>, field| {
            (*flag == Some(true)).then_some(Lifetime::Unbounded(field))
        };
        let expiries = [
            Expiry::access(*access_at, *access_in).lifetime(now),
            Expiry::refresh(*refresh_at, *refresh_in).lifetime(now),
            unbounded(access_follows_scopes, "access_token_expires_at_updated_on_scope_update"),
            unbounded(refresh_follows_scopes, "refresh_token_expires_at_updated_on_scope_update"),
        ];
        // Authlete does not say what `false` does to persistence or to an
        // external attachment, so there it counts as a change too.
        let kinds = Change::those([
            (Change::Scopes, scopes.is_some()),
            (Change::Expiry, expiries.iter().any(Option::is_some)),
            (Change::Properties, properties.is_some()),
            (Change::EditScopes, lists::edits_scopes(self)),
            (Change::EditProperties, lists::edits_properties(self)),
            (Change::Persistent, persistent.is_some()),
            (Change::Rotate, *rotate == Some(true)),
            (Change::Binding, certificate_thumbprint.is_some() || dpop_key_thumbprint.is_some()),
            (Change::AuthorizationDetails, authorization_details.is_some()),
            (Change::ExternalAttachment, for_external_attachment.is_some()),
        ]);
        let lifetimes =
            expiries.into_iter().chain([unbounded(persistent, "access_token_persistent")]);
        RequestedChanges {
            kinds,
            scopes: scopes.as_ref().map(|scopes| scopes.values.as_slice()),
            edits: Edits {
                add_scopes,
                remove_scopes,
                set_properties: set_properties.iter().map(Property::key).collect(),
                remove_properties,
            },
            lifetimes: lifetimes.flatten().collect(),
        }
    }

    fn validate(&self, now: i64, violations: &mut Violations) {
        if selector(self).is_none() {
            let fix = "no token is named; set access_token, access_token_hash, refresh_token, refresh_token_hash or token_id";
            violations.add("access_token", fix);
        }
        for expiry in expiries(self) {
            expiry.validate(now, violations);
        }
        if let Some(scopes) = &self.scopes {
            violations.scopes("scopes.values", &scopes.values);
        }
        if let Some(properties) = &self.properties {
            violations.properties("properties.values", &properties.values);
        }
        if edit::is_asked(self) {
            edit::validate(self, violations);
        }
        violations.idempotency_key(&self.idempotency_key);
        violations.details(self.authorization_details.as_ref());
        violations.thumbprints(
            self.certificate_thumbprint.as_deref(),
            self.dpop_key_thumbprint.as_deref(),
        );
    }

    async fn run(&self, service: &Service, call: &mut Call) -> Result<Self::Response, Error> {
        idempotency::run(self, service, call).await
    }
}

impl Idempotent for TokenUpdateRequest {
    fn key(&self) -> &str {
        if self.validate_only { "" } else { &self.idempotency_key }
    }

    fn recovery(&self) -> Option<&'static str> {
        rules::ROTATE.recovery().filter(|_| self.access_token_value_updated())
    }

    async fn execute(&self, service: &Service, call: &mut Call) -> Result<Self::Response, Error> {
        let warnings = review::warnings(self, call.now);
        let mut response = match self.validate_only {
            true => TokenUpdateResponse::default(),
            false => apply(self, service, call).await?,
        };
        response.warnings.splice(..0, warnings);
        response.warnings.extend(warning::doubt(call));
        note(self, &response, &mut call.audit);
        Ok(response)
    }

    fn replay(&self, response: &mut Self::Response, audit: &mut Audit) {
        response.replayed = true;
        note(self, response, audit);
    }
}

fn note(request: &TokenUpdateRequest, response: &TokenUpdateResponse, audit: &mut Audit) {
    audit.warnings = warning::reasons(&response.warnings);
    let [access, refresh] = audit.expiries;
    // A persistent token has the expiry 0. Any other 0 is one that Authlete left out.
    let access = match request.access_token_persistent() {
        true => Some(response.access_token_expires_at),
        false => granted(
            response.access_token_expires_at,
            access,
            request.access_token_expires_at_updated_on_scope_update()
                || request.access_token_persistent.is_some(),
        ),
    };
    let refresh = granted(
        response.refresh_token_expires_at,
        refresh,
        request.refresh_token_expires_at_updated_on_scope_update(),
    );
    audit.expiries = [access, refresh];
    if request.access_token_value_updated() {
        audit.new_token = Fingerprint::of(&response.access_token);
    }
}

/// The expiry for the audit line: Authlete's, if the request set one or `may_move` it.
fn granted(replied: i64, requested: Option<i64>, may_move: bool) -> Option<i64> {
    Some(replied).filter(|at| *at > 0 && (may_move || requested.is_some())).or(requested)
}

async fn apply(
    request: &TokenUpdateRequest,
    service: &Service,
    call: &mut Call,
) -> Result<TokenUpdateResponse, Error> {
    let mut token = match edit::is_asked(request) {
        // Boxed, so that other updates do not carry an edit's state.
        true => Box::pin(edit::apply(request, service, call)).await?,
        false => send(request, service, call).await?,
    };
    let value = token.access_token.as_str();
    if request.access_token_value_updated() && selectors(request).contains(&value) {
        return Err(Error::NotApplied("the rotation returned the value that was sent"));
    }
    if let Some(scopes) = &request.scopes {
        token.ignored_scopes = review::ignored(&scopes.values, &token.scopes);
    }
    token.warnings.extend(review::leftovers(request, &token));
    Ok(token)
}

/// Sends an update that needs no read. One with a whole set must not fall
/// between an edit's read and its write.
async fn send(
    request: &TokenUpdateRequest,
    service: &Service,
    call: &mut Call,
) -> Result<TokenUpdateResponse, Error> {
    let update = Request::update(translate(request, call.now))?;
    let mut lock = None;
    if request.scopes.is_some() || request.properties.is_some() {
        lock = match locks::acquire(locks::by_name(request), Mode::Shared, service, call).await {
            // While the store is down, the update goes ahead without a lock.
            Err(Error::Store(_)) => None,
            lock => Some(lock?),
        };
    }
    let written = service.write(&update, call, read).await;
    locks::release(lock, written.as_ref().err(), call);
    let token = written?;
    if !review::sets_something(request, call.now) {
        service.read_trust.note_read(&token);
    }
    Ok(token)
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

fn expiries(request: &TokenUpdateRequest) -> [Expiry; 2] {
    [
        Expiry::access(request.access_token_expires_at, request.access_token_expires_in),
        Expiry::refresh(request.refresh_token_expires_at, request.refresh_token_expires_in),
    ]
}
