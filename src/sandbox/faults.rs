//! Faults on demand. The request id chooses one, so tests that run side by side
//! do not meet each other's.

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

pub async fn inject(request: Request, next: Next) -> Response {
    let id = request.headers().get("request-id").cloned();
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
    let response = next.run(request).await;
    if asks_for("sandbox-lost-reply") {
        // hyper hangs up on a body that fails.
        let broken =
            stream::iter([io::Result::<Bytes>::Err(io::ErrorKind::ConnectionAborted.into())]);
        return Body::from_stream(broken).into_response();
    }
    if asks_for("sandbox-slow") {
        tokio::time::sleep(SLOWNESS).await;
    }
    response
}
