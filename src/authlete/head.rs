//! The URL and the headers of a request to Authlete.

use http::{
    HeaderName, HeaderValue,
    header::{ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_TYPE},
};

use super::{Credential, Error, Kind, Request, Upstream};
use crate::telemetry::Span;

const JSON: HeaderValue = HeaderValue::from_static("application/json");

impl Upstream {
    /// Builds the HTTP request without its body. A DPoP proof is good for only one use, so every
    /// attempt needs its own.
    pub(super) fn head(
        &self,
        request: &Request,
        credential: &Credential,
        request_id: &HeaderValue,
        span: &Span,
    ) -> Result<reqwest::Request, Error> {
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
        if let Some(key) = &self.dpop_key {
            let proof = key.get().prove(&http, &credential.secret);
            let proof =
                proof.ok_or_else(|| Error::new(Kind::Misconfigured, "the DPoP key cannot sign"))?;
            http.headers_mut().insert("dpop", proof);
        }
        Ok(http)
    }
}
