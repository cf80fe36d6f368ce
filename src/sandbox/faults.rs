//! Fault injection. Each request's id selects its fault, so tests that run in parallel do not get
//! each other's faults.

use std::{io, time::Duration};

use axum::{
    Json,
    body::{Body, Bytes},
    extract::Request,
    http::StatusCode,
    middleware::Next,
    response::{IntoResponse, Response},
};
use futures_util::stream;
use serde_json::json;

use super::reply::Failure;

const SLOWNESS: Duration = Duration::from_secs(2);

/// A request extension that makes an update keep the scopes and properties that it should remove.
#[derive(Clone, Copy)]
pub struct KeepsOldItems;

pub async fn inject(mut request: Request, next: Next) -> Response {
    // The gRPC server sets this header on an edit's reads, so that the fault hits the edit's write.
    let is_spared = request.headers().get("sandbox-fault").is_some_and(|value| value == "skip");
    let id = request.headers().get("request-id").filter(|_| !is_spared).cloned();
    let asks_for =
        |fault: &str| id.as_ref().is_some_and(|id| id.as_bytes().starts_with(fault.as_bytes()));
    if asks_for("sandbox-rate-limited") {
        let body = json!({"resultCode": "A001311", "resultMessage": "[A001311] The request id asks for a rate limit."});
        let wait = [("retry-after", "1"), ("ratelimit-reset", "1")];
        return (StatusCode::TOO_MANY_REQUESTS, wait, Json(body)).into_response();
    }
    if asks_for("sandbox-unavailable") {
        return Failure::Http(
            StatusCode::SERVICE_UNAVAILABLE,
            "The request id asks for an outage.",
        )
        .into_response();
    }
    for (fault, action) in
        [("sandbox-error", "INTERNAL_SERVER_ERROR"), ("sandbox-forbidden", "FORBIDDEN")]
    {
        if asks_for(fault) {
            return Failure::Action(action, "The request id asks for this.".into()).into_response();
        }
    }
    if asks_for("sandbox-garbled") {
        return "The request id asks for a body that is not JSON.".into_response();
    }
    if asks_for("sandbox-not-applied") {
        request.extensions_mut().insert(KeepsOldItems);
    }
    let response = next.run(request).await;
    if asks_for("sandbox-lost-reply") {
        // hyper closes the connection when a response body fails.
        let broken =
            stream::iter([io::Result::<Bytes>::Err(io::ErrorKind::ConnectionAborted.into())]);
        return Body::from_stream(broken).into_response();
    }
    if asks_for("sandbox-slow") {
        tokio::time::sleep(SLOWNESS).await;
    }
    response
}
