//! The sandbox's replies. Only published result codes look like Authlete's.
//!
//! No message has the word "sandbox": it is the credential, which gets scrubbed.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use crate::crypto::NoRandomness;

/// A success. Like Authlete's, it leaves out empty lists; nulls go too, since
/// Authlete's OpenAPI documents allow none.
pub struct Success(pub Value);

pub enum Failure {
    /// HTTP 200 with this action and message.
    Action(&'static str, String),
    /// This HTTP status and message, with no action.
    Http(StatusCode, &'static str),
    /// From an operation that has no action, so that only this published code says it.
    NoSuchToken(&'static str),
}

pub type Reply = Result<Success, Failure>;

impl Failure {
    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::Action("BAD_REQUEST", message.into())
    }
}

impl From<NoRandomness> for Failure {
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

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let (status, action, code, message) = match &self {
            Self::Action(action, message) => {
                (StatusCode::OK, Some(action), "SANDBOX", message.as_str())
            }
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
