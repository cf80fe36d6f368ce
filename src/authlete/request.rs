//! A request to Authlete, encoded once and sent unchanged on every attempt.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Url;
use serde::Serialize;

use super::{
    context::Report,
    error::{AuthleteError, Kind},
    rules::{self, Rules},
    wire,
};
use crate::method::{Method, PerMethod};

/// Everything but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The length of a caller's `text` in a URL.
pub fn encoded_length(text: &str) -> usize {
    utf8_percent_encode(text, ESCAPED).map(str::len).sum()
}

/// The URL of each operation. `service_id` is set for v3.
pub fn endpoints(base: &Url, service_id: Option<&str>) -> PerMethod<Url> {
    let service = service_id.map(|id| format!("/{id}")).unwrap_or_default();
    PerMethod::new(|method| {
        let operation = match method {
            Method::Update | Method::Get => "update",
            Method::List => "get/list",
            Method::Revoke => "revoke",
            Method::Delete => "delete",
            Method::Create => "create",
        };
        api_url(base, &format!("{service}/auth/token/{operation}"))
    })
}

/// The one URL that needs no credential.
pub fn info_url(base: &Url) -> Url {
    api_url(base, "/info")
}

fn api_url(base: &Url, path: &str) -> Url {
    let prefix = base.path().trim_end_matches('/');
    let mut url = base.clone();
    url.set_path(&format!("{}/api{path}", prefix.strip_suffix("/api").unwrap_or(prefix)));
    url
}

/// Something that must be true at the moment when a request leaves.
pub type Precondition = Arc<dyn Fn() -> bool + Send + Sync>;

pub struct AuthleteRequest {
    pub(super) rules: &'static Rules,
    pub(super) payload: Payload,
    /// No attempt is sent once this has failed.
    pub precondition: Option<Precondition>,
    /// The sum over the reads that an edit's write follows.
    pub earlier_reads: Report,
}

pub(super) enum Payload {
    Json(Bytes),
    Query(String),
    Segment(String),
}

impl AuthleteRequest {
    fn new(rules: &'static Rules, payload: Payload) -> Self {
        Self { rules, payload, precondition: None, earlier_reads: Default::default() }
    }

    pub fn update(body: wire::Update) -> Result<Self, AuthleteError> {
        let rotates = body.access_token_value_updated == Some(true);
        let rules = if rotates { &rules::ROTATE } else { &rules::UPDATE };
        Ok(Self::new(rules, json(&body)?))
    }

    /// Sends `body` as it is. It must ask for no change.
    pub fn update_that_only_reads(body: wire::Update) -> Result<Self, AuthleteError> {
        Ok(Self::new(&rules::READ, json(&body)?))
    }

    /// Reads the token that `update` names, and makes none of its changes.
    pub fn read(update: &wire::Update) -> Result<Self, AuthleteError> {
        Self::update_that_only_reads(wire::Update {
            access_token: update.access_token,
            access_token_hash: update.access_token_hash,
            refresh_token: update.refresh_token,
            refresh_token_hash: update.refresh_token_hash,
            token_id: update.token_id,
            ..Default::default()
        })
    }

    /// The same as `read`, but counted as the method `Get`.
    pub fn get(names: &wire::Update) -> Result<Self, AuthleteError> {
        Ok(Self { rules: &rules::GET, ..Self::read(names)? })
    }

    pub(super) fn meets_precondition(&self) -> bool {
        self.precondition.as_ref().is_none_or(|holds| holds())
    }

    pub fn create(body: wire::Create) -> Result<Self, AuthleteError> {
        Ok(Self::new(&rules::CREATE, json(&body)?))
    }

    pub fn revoke(body: wire::Revoke) -> Result<Self, AuthleteError> {
        let rules = match body {
            wire::Revoke::AccessToken { .. } | wire::Revoke::RefreshToken { .. } => {
                &rules::REVOKE_ONE
            }
            wire::Revoke::Owner { .. } => &rules::REVOKE_OWNER,
        };
        Ok(Self::new(rules, json(&body)?))
    }

    /// `identifier` must not be empty or dots alone, which no encoding protects.
    pub fn delete(identifier: &str) -> Self {
        Self::new(&rules::DELETE, Payload::Segment(identifier.into()))
    }

    pub fn list(
        client: Option<&str>,
        subject: Option<&str>,
        status: Option<&str>,
        range: Range<i32>,
    ) -> Self {
        let filters: String =
            [("clientIdentifier", client), ("subject", subject), ("tokenStatus", status)]
                .into_iter()
                .filter_map(|(name, value)| {
                    Some(format!("{name}={}&", utf8_percent_encode(value?, ESCAPED)))
                })
                .collect();
        let query = format!("{filters}start={}&end={}", range.start, range.end);
        Self::new(&rules::LIST, Payload::Query(query))
    }

    pub(super) fn body(&self) -> Option<&Bytes> {
        if let Payload::Json(body) = &self.payload { Some(body) } else { None }
    }

    pub fn is_repeatable(&self) -> bool {
        self.rules.recovery().is_none()
    }

    /// A request with a precondition depends on a lock, so its caller cannot simply repeat it
    /// either: a copy that is applied late could undo another call.
    pub(super) fn needs_time_for_reply(&self) -> bool {
        !self.is_repeatable() || self.precondition.is_some()
    }

    /// The HTTP request, without headers or a body.
    pub(super) fn line(&self, endpoints: &PerMethod<Url>) -> reqwest::Request {
        let mut url = endpoints.get(self.rules.method).clone();
        let verb = match &self.payload {
            Payload::Json(_) => http::Method::POST,
            Payload::Query(query) => {
                url.set_query(Some(query));
                http::Method::GET
            }
            Payload::Segment(segment) => {
                url.set_path(&format!("{}/{}", url.path(), utf8_percent_encode(segment, ESCAPED)));
                http::Method::DELETE
            }
        };
        reqwest::Request::new(verb, url)
    }
}

fn json(body: &impl Serialize) -> Result<Payload, AuthleteError> {
    let mut bytes = Vec::with_capacity(256);
    serde_json::to_writer(&mut bytes, body)
        .map_err(|_| AuthleteError::new(Kind::BadRequest, "it has no JSON form"))?;
    Ok(Payload::Json(bytes.into()))
}
