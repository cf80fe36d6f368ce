//! `TokenService.List`.

use authlete_grpc::v1::{Token, TokenListRequest, TokenListResponse, TokenStatus};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{Service, convert, operation::Operation};
use crate::{
    access::{Caller, RequestedChanges},
    authlete::{AuthleteRequest, Object},
    call::{Call, CallError, Violations},
    crypto::sha256,
    method::Method,
    telemetry::Audit,
};

/// Authlete refuses a wider range.
const MAX_PAGE_SIZE: i32 = 20;

/// Filters are sent in the URL, whose length servers limit.
const MAX_FILTER_BYTES: usize = 1024;

impl Operation for TokenListRequest {
    const METHOD: Method = Method::List;
    type Response = TokenListResponse;

    fn identifier(&self) -> Option<&str> {
        None
    }

    fn audit_request(&self, _: i64, audit: &mut Audit) {
        audit.note_owner(self.client_identifier.as_deref(), self.subject.as_deref(), &[]);
    }

    fn requested_changes(&self, _: i64) -> RequestedChanges<'_> {
        let Self { client_identifier: _, subject: _, page_size: _, page_token: _, token_status: _ } =
            self;
        RequestedChanges::default()
    }

    fn validate(&self, _: i64, violations: &mut Violations) {
        for (field, filter) in
            [("client_identifier", &self.client_identifier), ("subject", &self.subject)]
        {
            violations.owner_name(field, filter.as_deref());
            if filter.as_ref().is_some_and(|filter| filter.len() > MAX_FILTER_BYTES) {
                violations
                    .add(field, format_args!("is over {MAX_FILTER_BYTES} bytes; check the value"));
            }
        }
        if TokenStatus::try_from(self.token_status).is_err() {
            violations
                .add("token_status", "is not a status that this server knows; leave it unset");
        }
        if self.page_size < 0 {
            violations.add("page_size", "is negative; send 1 to 20, or 0 for 20");
        }
        if page_start(self).is_none() {
            let fix = "does not belong to these filters; repeat those of the first page, or start over without it";
            violations.add("page_token", fix);
        }
    }

    async fn run(
        &self,
        _: &RequestedChanges<'_>,
        service: &Service,
        call: &mut Call,
    ) -> Result<Self::Response, CallError> {
        let Self { client_identifier, subject, page_size, page_token: _, token_status: _ } = self;
        let start = page_start(self).unwrap_or_default();
        let size = if (1..MAX_PAGE_SIZE).contains(page_size) { *page_size } else { MAX_PAGE_SIZE };
        let end = start.saturating_add(size);
        let client = client_identifier.as_deref();
        let subject = subject.as_deref();
        let request = AuthleteRequest::list(client, subject, status(self), start..end);
        let read = |reply: &Object| {
            let tokens: Vec<_> = reply.entries().into_iter().flatten().map(read_token).collect();
            (tokens, reply.count("totalCount"))
        };
        let (tokens, total) = service.send(&request, call, read).await.result?;

        let next = start.saturating_add(tokens.len().try_into().unwrap_or(i32::MAX));
        let more = next > start && total.map_or(next >= end, |total| next < total);
        let next_page_token = if more { page_token(self, next) } else { String::new() };
        Ok(TokenListResponse { tokens, next_page_token, total_count: total.unwrap_or_default() })
    }

    fn withhold(response: &mut Self::Response, caller: &Caller) {
        for token in &mut response.tokens {
            token.properties.retain(|property| caller.may_read(property));
        }
    }
}

/// The filter on expiry, by Authlete's name for it.
fn status(request: &TokenListRequest) -> Option<&'static str> {
    let status =
        Some(request.token_status()).filter(|status| *status != TokenStatus::Unspecified)?;
    status.as_str_name().strip_prefix("TOKEN_STATUS_")
}

/// A page token is the position, with a checksum over it and the filters. It needs no secret,
/// as it grants nothing, and so works on every replica.
fn page_token(request: &TokenListRequest, start: i32) -> String {
    let client = request.client_identifier();
    let subject = request.subject();
    let status = status(request).unwrap_or_default();
    let checksum = sha256(format!("{status}{start} {} {client}{subject}", client.len()));
    let bytes: Vec<u8> = start.to_be_bytes().into_iter().chain(checksum).take(12).collect();
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// `None` if the request's page token was not made for its filters.
fn page_start(request: &TokenListRequest) -> Option<i32> {
    if request.page_token.is_empty() {
        return Some(0);
    }
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(&request.page_token).ok()?;
    let start = i32::from_be_bytes(*bytes.first_chunk()?);
    (start > 0 && page_token(request, start) == request.page_token).then_some(start)
}

fn read_token(token: &Object) -> Token {
    Token {
        access_token_hash: token.text("accessTokenHash").unwrap_or_default(),
        access_token_expires_at: token.integer("accessTokenExpiresAt").unwrap_or_default(),
        refresh_token_hash: token.text("refreshTokenHash").unwrap_or_default(),
        refresh_token_expires_at: token.integer("refreshTokenExpiresAt").unwrap_or_default(),
        created_at: token.integer("createdAt").unwrap_or_default(),
        last_refreshed_at: token.integer("lastRefreshedAt").unwrap_or_default(),
        client_id: token.integer("clientId").unwrap_or_default(),
        subject: token.text("subject").unwrap_or_default(),
        grant_type: convert::read_grant_type(token),
        scopes: token.texts("scopes"),
        properties: convert::read_properties(token),
        refresh_token_scopes: token.texts("refreshTokenScopes"),
    }
}
