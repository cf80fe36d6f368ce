//! The locks that keep updates of one token from undoing each other.

use std::time::Duration;

use authlete_grpc::v1::TokenUpdateRequest;

use super::selectors;
use crate::{
    authlete::{self, Kind},
    call::Call,
    crypto::sha256,
    store::Key,
};

/// How long a lock outlasts a write that its deadline cut short. Authlete is
/// likely still working on it, and the next edit must not read too early.
const SETTLING_TIME: Duration = Duration::from_secs(2);

/// The selectors, as they go into keys. Replicas of any release must agree on these.
const KINDS: [&str; 5] =
    ["access_token", "access_token_hash", "refresh_token", "refresh_token_hash", TOKEN_ID];
const TOKEN_ID: &str = "token_id";

/// The key of the token as `request` names it.
pub fn by_name(request: &TokenUpdateRequest) -> Key {
    let named = KINDS.into_iter().zip(selectors(request)).find(|(_, value)| !value.is_empty());
    let (kind, value) = named.unwrap_or_default();
    key(kind, value)
}

pub fn by_id(token_id: &str) -> Key {
    key(TOKEN_ID, token_id)
}

fn key(kind: &str, value: &str) -> Key {
    sha256([kind, "\0", value].concat())
}

/// Gives up `locks` after a write that ended with `error`, if any.
pub fn release(locks: impl Send + 'static, error: Option<&authlete::Error>, call: &Call) {
    if call.exchange.in_doubt && error.is_some_and(|error| error.kind == Kind::Deadline) {
        tokio::spawn(async move {
            tokio::time::sleep(SETTLING_TIME).await;
            drop(locks);
        });
    }
}
