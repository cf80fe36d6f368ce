//! This server's credential for Authlete. It does not implement `Debug`, so it cannot be logged by
//! accident.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderValue;
use rustc_hash::FxHashSet;

/// A word is redacted if it shares this many consecutive bytes with a secret. This catches a secret
/// that is only partly quoted.
pub const SHARED_RUN: usize = 8;

pub enum Scheme {
    /// Basic authentication for API v2. The string is the service's API key.
    Basic(String),
    Bearer,
    Dpop,
}

#[derive(PartialEq)]
pub struct Credential {
    pub(super) header: HeaderValue,
    pub(super) secret: String,
    /// The secret as it appears in the header.
    pub(super) encoded: String,
    /// Every substring of `SHARED_RUN` bytes in `secret` and `encoded`.
    runs: FxHashSet<u64>,
}

impl Credential {
    pub fn new(scheme: &Scheme, secret: &str) -> Result<Self, String> {
        const ODD_CHARACTER: &str =
            "it holds white space or a character outside ASCII; give the secret alone, on one line";
        let secret = secret.trim();
        if secret.is_empty() {
            return Err("it is empty; put the secret in it".into());
        }
        if secret.starts_with("Bearer ") {
            return Err("it starts with `Bearer`; give the secret alone".into());
        }
        if !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ODD_CHARACTER.into());
        }
        let (scheme, encoded) = match scheme {
            Scheme::Basic(key) => ("Basic", BASE64_STANDARD.encode(format!("{key}:{secret}"))),
            Scheme::Bearer => ("Bearer", secret.into()),
            Scheme::Dpop => ("DPoP", secret.into()),
        };
        let mut header =
            HeaderValue::try_from(format!("{scheme} {encoded}")).map_err(|_| ODD_CHARACTER)?;
        header.set_sensitive(true);
        let runs = runs_of(secret).chain(runs_of(&encoded)).collect();
        Ok(Self { header, secret: secret.into(), encoded, runs })
    }

    /// Whether `text` contains the secret or a part of it. Unlike the scrubber, this check is fast
    /// enough to run on every successful reply.
    pub(super) fn is_quoted_in(&self, text: &str) -> bool {
        runs_of(text).any(|run| self.runs.contains(&run))
            || (self.secret.len() < SHARED_RUN && text.contains(&self.secret))
    }
}

fn runs_of(text: &str) -> impl Iterator<Item = u64> {
    text.as_bytes().array_windows::<SHARED_RUN>().map(|run| u64::from_ne_bytes(*run))
}
