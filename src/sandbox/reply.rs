//! The sandbox's replies. They use one of Authlete's result codes only where Authlete has published
//! it, and the code `SANDBOX` otherwise.
//!
//! No message contains the word "sandbox". That word is also the credential, so the gRPC
//! server would redact it.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use crate::crypto::NoRandomness;

/// A successful reply. It omits empty lists, as Authlete does. It also omits nulls, because
/// Authlete's OpenAPI documents allow none.
pub struct Success(pub Value);

pub enum Refusal {
    /// HTTP 200 with this action and message.
    Action(&'static str, String),
    /// This HTTP status and message, with no action.
    Http(StatusCode, &'static str),
    /// HTTP 404 with this published result code. Delete and Revoke replies have no action, so only
    /// the code says that the token was not found.
    NoSuchToken(&'static str),
}

pub type SandboxReply = Result<Success, Refusal>;

impl Refusal {
    pub fn malformed(message: &'static str) -> Self {
        Self::Http(StatusCode::BAD_REQUEST, message)
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::Action("BAD_REQUEST", message.into())
    }
}

impl From<NoRandomness> for Refusal {
    fn from(_: NoRandomness) -> Self {
        Self::Action("INTERNAL_SERVER_ERROR", "No random value could be made.".into())
    }
}

impl IntoResponse for Success {
    fn into_response(mut self) -> Response {
        prune(&mut self.0);
        Json(self.0).into_response()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (status, action, code, message) = match &self {
            Self::Action(action, message) => (StatusCode::OK, Some(action), "SANDBOX", &**message),
            Self::Http(status, message) => (*status, None, "SANDBOX", *message),
            Self::NoSuchToken(code) => {
                (StatusCode::NOT_FOUND, None, *code, "There is no such token.")
            }
        };
        let body = json!({"resultCode": code, "resultMessage": message, "action": action});
        (status, Success(body)).into_response()
    }
}

fn prune(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(prune),
        Value::Object(members) => members.retain(|_, member| {
            prune(member);
            !member.is_null() && !member.as_array().is_some_and(Vec::is_empty)
        }),
        _ => {}
    }
}
