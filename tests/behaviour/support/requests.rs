//! Requests that many tests send.

use serde_json::{Value, json};

pub const THUMBPRINT: &str = "0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I";

pub fn update() -> Value {
    json!({"accessToken": "the-token", "scopes": {"values": ["email"]}})
}

pub fn rotation() -> Value {
    json!({"accessToken": "the-token", "accessTokenValueUpdated": true})
}

pub fn creation() -> Value {
    json!({"grantType": "GRANT_TYPE_CLIENT_CREDENTIALS", "clientId": 2000})
}

/// `base` with the members of `extra` added.
pub fn with(mut base: Value, extra: Value) -> Value {
    base.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
    base
}

/// An Update of the sandbox's built-in token, which is named by its id.
pub fn by_id(fields: Value) -> Value {
    with(json!({"tokenId": "sandbox-token-id"}), fields)
}

/// An edit that adds `scope` to the sandbox's built-in token.
pub fn add(scope: &str) -> Value {
    by_id(json!({"addScopes": [scope]}))
}

pub const IDEMPOTENCY_KEY: &str = "9f0c2a6e-5b1d-4e57-8d38-6c1f0b7a4d21";

pub fn with_idempotency_key(request: Value) -> Value {
    with(request, json!({"idempotencyKey": IDEMPOTENCY_KEY}))
}

pub fn idempotent_rotation() -> Value {
    with_idempotency_key(json!({"accessToken": "sandbox-token", "accessTokenValueUpdated": true}))
}

/// Returns an edit whose token and idempotency key are unique to `number`.
pub fn idempotent_edit(number: usize) -> Value {
    let key = format!("the idempotency key number {number}");
    json!({"tokenId": format!("id-{number}"), "addScopes": ["a"], "idempotencyKey": key})
}
