//! This server's credential for Authlete. It has no `Debug`, on purpose.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderValue;

#[derive(PartialEq)]
pub struct Credential {
    pub(super) header: HeaderValue,
    secret: String,
    /// The secret as it appears in the header.
    encoded: String,
}

impl Credential {
    /// Basic authentication if there is an API key (v2), else Bearer (v3).
    pub fn new(api_key: Option<&str>, secret: &str) -> Result<Self, String> {
        const ODD_CHARACTER: &str =
            "it holds white space or a character outside ASCII; give the secret alone, on one line";
        let secret = secret.trim();
        if secret.is_empty() {
            return Err("it is empty; put the secret in it".into());
        }
        if !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ODD_CHARACTER.into());
        }
        let (scheme, encoded) = match api_key {
            Some(key) => ("Basic", BASE64_STANDARD.encode(format!("{key}:{secret}"))),
            None => ("Bearer", secret.into()),
        };
        let mut header =
            HeaderValue::try_from(format!("{scheme} {encoded}")).map_err(|_| ODD_CHARACTER)?;
        header.set_sensitive(true);
        Ok(Self { header, secret: secret.into(), encoded })
    }

    /// The forms in which a reply could quote the secret.
    pub(super) fn forms(&self) -> [&str; 2] {
        [&self.secret, &self.encoded]
    }
}
