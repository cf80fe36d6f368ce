//! `TokenService.Create`.

use authlete_grpc::v1::{GrantType, TokenCreateRequest, TokenCreateResponse};

use super::{
    Service,
    convert::{self, unless_empty},
    operation::Operation,
    update::missing,
    validate::{EARLIEST_MILLIS, LATEST_EXPIRY},
};
use crate::{
    access::{Change, Lifetime, RequestedChanges},
    authlete::{AuthleteRequest, Object, rules, wire},
    call::{Call, CallError, NewValue, Violations},
    method::Method,
    telemetry::{Audit, Fingerprint},
};

impl Operation for TokenCreateRequest {
    const METHOD: Method = Method::Create;
    type Response = TokenCreateResponse;

    fn identifier(&self) -> Option<&str> {
        self.access_token.as_deref()
    }

    fn secrets(&self) -> Vec<&str> {
        vec![self.access_token(), self.refresh_token(), &self.idempotency_key]
    }

    fn audit_request(&self, now: i64, audit: &mut Audit) {
        let client = self.client_identifier.clone().or(self.client_id.map(|id| id.to_string()));
        audit.note_owner(client.as_deref(), self.subject.as_deref(), &self.secrets());
        let expiry =
            |seconds: i64| (seconds > 0).then(|| now.saturating_add(seconds.saturating_mul(1000)));
        audit.access_token_expires_at = expiry(self.access_token_duration());
        audit.refresh_token_expires_at = expiry(self.refresh_token_duration());
    }

    /// A new field also needs a line in `translate`.
    fn requested_changes(&self, _: i64) -> RequestedChanges<'_> {
        let Self {
            grant_type: _,
            client_id: _,
            client_identifier: _,
            subject: _,
            scopes,
            access_token_duration,
            refresh_token_duration,
            access_token_persistent,
            properties,
            certificate_thumbprint,
            dpop_key_thumbprint,
            authorization_details,
            for_external_attachment,
            access_token,
            refresh_token,
            jwt_at_claims,
            resources,
            acr,
            auth_time,
            session_id,
            client_id_alias_used,
            client_entity_id_used,
            metadata_document_used,
            idempotency_key: _,
        } = self;
        let [access, refresh] = [access_token_duration, refresh_token_duration]
            .map(|seconds| seconds.filter(|s| *s > 0));
        let persistent = *access_token_persistent == Some(true);
        let identities = [client_id_alias_used, client_entity_id_used, metadata_document_used];
        let kinds = Change::those([
            (Change::Scopes, !scopes.is_empty()),
            (Change::Expiry, access.is_some() || refresh.is_some()),
            (Change::Properties, !properties.is_empty()),
            (Change::Persistent, persistent),
            (Change::Binding, certificate_thumbprint.is_some() || dpop_key_thumbprint.is_some()),
            (Change::AuthorizationDetails, authorization_details.is_some()),
            (Change::ExternalAttachment, *for_external_attachment == Some(true)),
            (Change::TokenValue, access_token.is_some() || refresh_token.is_some()),
            (Change::JwtClaims, jwt_at_claims.is_some()),
            (Change::Resources, !resources.is_empty()),
            (Change::Authentication, acr.is_some() || auth_time.is_some() || session_id.is_some()),
            (Change::ClientIdentity, identities.contains(&&Some(true))),
        ]);

        let lifetime = |field, seconds: Option<i64>| {
            seconds.map_or(Lifetime::Default(field), |seconds| {
                Lifetime::Millis(field, seconds.saturating_mul(1000))
            })
        };
        let lifetimes = [
            persistent.then_some(Lifetime::Unbounded("access_token_persistent")),
            Some(lifetime("access_token_duration", access)),
            (may_get_refresh_token(self) || refresh.is_some())
                .then(|| lifetime("refresh_token_duration", refresh)),
        ];
        RequestedChanges {
            kinds,
            scopes: Some(scopes),
            properties: unless_empty(properties),
            lifetimes: lifetimes.into_iter().flatten().collect(),
            ..Default::default()
        }
    }

    fn validate(&self, now: i64, violations: &mut Violations) {
        match self.grant_type() {
            GrantType::Unspecified | GrantType::RefreshToken => {
                let fix = "must be a grant other than REFRESH_TOKEN, such as GRANT_TYPE_CLIENT_CREDENTIALS";
                violations.add("grant_type", fix);
            }
            GrantType::ClientCredentials | GrantType::JwtBearer => {}
            _ if self.subject.is_none() => {
                violations.add("subject", "is required with this grant type; name the user")
            }
            _ => {}
        }
        if !self.subject().is_ascii() || self.subject().len() > 100 {
            violations.add("subject", "must be at most 100 ASCII characters");
        }
        if self.client_id.is_none() && self.client_identifier.is_none() {
            violations.add("client_id", "no client is named; set client_id or client_identifier");
        }
        violations.owner_name("subject", self.subject.as_deref());
        violations.owner_name("client_identifier", self.client_identifier.as_deref());
        violations.not_blank("access_token", self.access_token.as_deref());
        violations.not_blank("refresh_token", self.refresh_token.as_deref());
        for (field, seconds) in [
            ("access_token_duration", self.access_token_duration()),
            ("refresh_token_duration", self.refresh_token_duration()),
        ] {
            if !(0..=(LATEST_EXPIRY - now) / 1000).contains(&seconds) {
                let fix =
                    "is negative or ends past the year 9999; send seconds, or 0 for the default";
                violations.add(field, fix);
            }
        }
        if self.auth_time() >= EARLIEST_MILLIS {
            violations.add("auth_time", "looks like milliseconds; send seconds (divide by 1000)");
        }
        violations.scopes("scopes", &self.scopes);
        violations.properties("properties", &self.properties);
        violations.details(self.authorization_details.as_ref());
        violations.thumbprints(
            self.certificate_thumbprint.as_deref(),
            self.dpop_key_thumbprint.as_deref(),
        );
        violations.idempotency_key(&self.idempotency_key);
        violations.json_object("jwt_at_claims", self.jwt_at_claims.as_deref());
    }

    async fn run(
        &self,
        _: &RequestedChanges<'_>,
        service: &Service,
        call: &mut Call,
    ) -> Result<Self::Response, CallError> {
        let request = AuthleteRequest::create(translate(self))?;
        let sent = service.send(&request, call, read).await;
        // A caller that chose every value of the token cannot lose one.
        if self.access_token.is_some()
            && (self.refresh_token.is_some() || !may_get_refresh_token(self))
        {
            call.new_value = NewValue::None;
        }
        let token = sent.result?;
        audit_reply(self, &token, &mut call.audit);
        Ok(token)
    }

    fn idempotency_key(&self) -> &str {
        &self.idempotency_key
    }

    fn clear_confirmations(&mut self) {
        self.authorization_details.iter_mut().for_each(|details| details.allow_empty = false);
    }

    fn recovery(&self) -> Option<&'static str> {
        rules::CREATE.recovery()
    }

    fn replay(&self, response: &mut Self::Response, audit: &mut Audit) {
        response.replayed = true;
        // The reply has no expiry of the refresh token, and the request's counts from the first call.
        audit.access_token_expires_at = None;
        audit.refresh_token_expires_at = None;
        audit_reply(self, response, audit);
    }
}

fn may_get_refresh_token(request: &TokenCreateRequest) -> bool {
    !matches!(request.grant_type(), GrantType::Implicit | GrantType::ClientCredentials)
}

fn audit_reply(request: &TokenCreateRequest, token: &TokenCreateResponse, audit: &mut Audit) {
    audit.token = Fingerprint::of(&token.access_token);
    audit.learn_token_id(&token.token_id);
    audit.learn_ignored_scopes(&missing(&request.scopes, &token.scopes), &request.secrets());
    if request.access_token_persistent()
        || (request.access_token_duration() > 0 && token.expires_at > 0)
    {
        audit.access_token_expires_at = Some(token.expires_at);
    }
    if token.refresh_token.is_empty() {
        audit.refresh_token_expires_at = None;
    }
}

fn translate(request: &TokenCreateRequest) -> wire::Create<'_> {
    wire::Create {
        grant_type: convert::wire_grant_type(request.grant_type()),
        client_id: request.client_id,
        subject: request.subject.as_deref(),
        scopes: unless_empty(&request.scopes),
        access_token_duration: request.access_token_duration,
        refresh_token_duration: request.refresh_token_duration,
        properties: unless_empty(&request.properties)
            .map(|all| all.iter().map(convert::wire_property).collect()),
        client_id_alias_used: request.client_id_alias_used,
        access_token: request.access_token.as_deref(),
        refresh_token: request.refresh_token.as_deref(),
        access_token_persistent: request.access_token_persistent,
        certificate_thumbprint: request.certificate_thumbprint.as_deref(),
        dpop_key_thumbprint: request.dpop_key_thumbprint.as_deref(),
        authorization_details: request.authorization_details.as_ref().map(convert::wire_details),
        resources: unless_empty(&request.resources),
        for_external_attachment: request.for_external_attachment,
        jwt_at_claims: request.jwt_at_claims.as_deref(),
        acr: request.acr.as_deref(),
        auth_time: request.auth_time,
        client_entity_id_used: request.client_entity_id_used,
        client_identifier: request.client_identifier.as_deref(),
        session_id: request.session_id.as_deref(),
        metadata_document_used: request.metadata_document_used,
    }
}

fn read(reply: &Object) -> TokenCreateResponse {
    let text = |name| reply.text(name).unwrap_or_default();
    TokenCreateResponse {
        result_code: text("resultCode"),
        result_message: text("resultMessage"),
        access_token: text("accessToken"),
        token_type: text("tokenType"),
        expires_at: reply.integer("expiresAt").unwrap_or_default(),
        expires_in: reply.integer("expiresIn").unwrap_or_default(),
        refresh_token: text("refreshToken"),
        grant_type: convert::read_grant_type(reply),
        client_id: reply.integer("clientId").unwrap_or_default(),
        subject: text("subject"),
        scopes: reply.texts("scopes"),
        properties: convert::read_properties(reply),
        jwt_access_token: text("jwtAccessToken"),
        authorization_details: convert::read_details(reply),
        for_external_attachment: reply.flag("forExternalAttachment").unwrap_or_default(),
        token_id: text("tokenId"),
        refresh_token_scopes: reply.texts("refreshTokenScopes"),
        client_identifier: text("clientIdentifier"),
        session_id: text("sessionId"),
        replayed: false,
    }
}
