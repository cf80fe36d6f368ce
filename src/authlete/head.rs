//! The URL and the headers of a request to Authlete, and the secrets that go into them.

use std::sync::Arc;

use futures_util::future::{OptionFuture, join};
use http::{
    HeaderName, HeaderValue,
    header::{ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_TYPE},
};
use tokio::time::{Instant, timeout_at};

use super::{
    Upstream,
    credential::Credential,
    dpop::DpopKey,
    error::{AuthleteError, Kind},
    request::AuthleteRequest,
};
use crate::{reload::Watched, telemetry::Span};

const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// The secrets that one attempt is sent with, even if their files change meanwhile.
pub(super) struct Secrets {
    pub credential: Arc<Credential>,
    dpop_key: Option<Arc<DpopKey>>,
}

impl Upstream {
    pub(super) fn secrets(&self) -> Secrets {
        let dpop_key = self.dpop_key.as_deref().map(Watched::get);
        Secrets { credential: self.credential.get(), dpop_key }
    }

    /// Reads the secrets' files again, and says whether one differs from those that were `refused`.
    pub(super) async fn reload_secrets(&self, refused: &Secrets, deadline: Instant) -> bool {
        let refresh_key = OptionFuture::from(self.dpop_key.as_ref().map(Watched::refresh));
        let _ = timeout_at(deadline, join(self.credential.refresh(), refresh_key)).await;
        let Secrets { credential, dpop_key } = self.secrets();
        let keys = dpop_key.as_ref().zip(refused.dpop_key.as_ref());
        credential != refused.credential || keys.is_some_and(|(new, old)| !Arc::ptr_eq(new, old))
    }

    /// Builds the HTTP request without its body. A DPoP proof is good for only one use, so every
    /// attempt needs its own.
    pub(super) fn head(
        &self,
        request: &AuthleteRequest,
        Secrets { credential, dpop_key }: &Secrets,
        request_id: &HeaderValue,
        span: &Span,
    ) -> Result<reqwest::Request, AuthleteError> {
        let mut http = request.line(&self.endpoints);
        let headers = http.headers_mut();
        // reqwest and hyper add three more.
        headers.reserve(9);
        headers.insert(AUTHORIZATION, credential.header.clone());
        headers.insert(ACCEPT, JSON);
        headers.insert(ACCEPT_ENCODING, const { HeaderValue::from_static("identity") });
        headers.insert(const { HeaderName::from_static("request-id") }, request_id.clone());
        span.propagate(headers);
        if request.body().is_some() {
            headers.insert(CONTENT_TYPE, JSON);
        }
        if let Some(key) = dpop_key {
            let proof = key.prove(&http, &credential.secret);
            let proof = proof.ok_or_else(|| {
                AuthleteError::new(Kind::Misconfigured, "the DPoP key cannot sign")
            })?;
            http.headers_mut().insert("dpop", proof);
        }
        Ok(http)
    }
}
