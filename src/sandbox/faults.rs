//! Fault injection. Each request's id selects its fault, so tests that run in parallel do not get
//! each other's faults.

use std::{io, time::Duration};

use axum::{
    Json,
    body::{Body, Bytes, to_bytes},
    extract::Request,
    http::{StatusCode, header::USER_AGENT, request::Parts},
    middleware::Next,
    response::{IntoResponse, Response},
};
use futures_util::stream;
use serde_json::{Map, json};
use strum::{IntoStaticStr, VariantArray};

use super::{catalog::MAX_BODY_BYTES, reply::Refusal};

const SLOWNESS: Duration = Duration::from_secs(2);

/// The prefix of a follow-up's request id. The follow-up gets the fault that was deferred on a read.
const FOLLOW_UP: &str = "follow-up:";

/// A request extension that makes an update keep the scopes and properties that it should remove.
#[derive(Clone, Copy)]
pub struct KeepsOldItems;

#[derive(Clone, Copy, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case", prefix = "sandbox-")]
enum Fault {
    RateLimited,
    Unavailable,
    Error,
    Forbidden,
    Garbled,
    NotApplied,
    LostReply,
    Slow,
}

pub async fn inject(request: Request, next: Next) -> Response {
    let id =
        request.headers().get("request-id").and_then(|id| id.to_str().ok()).unwrap_or_default();
    let (is_follow_up, id) = id.strip_prefix(FOLLOW_UP).map_or((false, id), |id| (true, id));
    let Some(&fault) = Fault::VARIANTS.iter().find(|fault| id.starts_with(<&str>::from(**fault)))
    else {
        return next.run(request).await;
    };
    let follow_up_id = format!("{FOLLOW_UP}{id}");

    let (head, body) = request.into_parts();
    let body = to_bytes(body, MAX_BODY_BYTES).await.unwrap_or_default();
    let is_deferred = !is_follow_up && is_read_by_the_grpc_server(&head, &body);
    let request = Request::from_parts(head, body.into());
    match is_deferred {
        // `service/follow_up.rs` says why.
        true => ([("sandbox-follow-up", follow_up_id)], next.run(request).await).into_response(),
        false => trigger(fault, request, next).await,
    }
}

fn is_read_by_the_grpc_server(head: &Parts, body: &[u8]) -> bool {
    const NAMES: [&str; 5] =
        ["accessToken", "accessTokenHash", "refreshToken", "refreshTokenHash", "tokenId"];
    let only_names = |members: Map<_, _>| members.keys().all(|name| NAMES.contains(&name.as_str()));
    let agent = head.headers.get(USER_AGENT);
    agent.is_some_and(|agent| agent.as_bytes().starts_with(b"authlete-grpc/"))
        && head.uri.path().ends_with("/update")
        && serde_json::from_slice(body).is_ok_and(only_names)
}

async fn trigger(fault: Fault, mut request: Request, next: Next) -> Response {
    let action = |action| Refusal::Action(action, "The request id asks for this.".into());
    match fault {
        Fault::RateLimited => {
            let body = json!({"resultCode": "A001311", "resultMessage": "[A001311] The request id asks for a rate limit."});
            let wait = [("retry-after", "1"), ("ratelimit-reset", "1")];
            (StatusCode::TOO_MANY_REQUESTS, wait, Json(body)).into_response()
        }
        Fault::Unavailable => {
            Refusal::Http(StatusCode::SERVICE_UNAVAILABLE, "The request id asks for an outage.")
                .into_response()
        }
        Fault::Error => action("INTERNAL_SERVER_ERROR").into_response(),
        Fault::Forbidden => action("FORBIDDEN").into_response(),
        Fault::Garbled => "The request id asks for a body that is not JSON.".into_response(),
        Fault::NotApplied => {
            request.extensions_mut().insert(KeepsOldItems);
            next.run(request).await
        }
        Fault::LostReply => {
            next.run(request).await;
            // hyper closes the connection when a response body fails.
            let broken = io::Result::<Bytes>::Err(io::ErrorKind::ConnectionAborted.into());
            Body::from_stream(stream::iter([broken])).into_response()
        }
        Fault::Slow => {
            let response = next.run(request).await;
            tokio::time::sleep(SLOWNESS).await;
            response
        }
    }
}

#[cfg(test)]
mod tests {
    use tower::ServiceExt;

    use super::*;
    use crate::sandbox::{Data, routes::router};

    async fn list(request_id: &str) -> Response {
        let request = http::Request::get("/api/1000/auth/token/get/list")
            .header("authorization", "Bearer sandbox")
            .header("request-id", request_id);
        let request = request.body(Body::empty()).unwrap();
        router(Data::builtin().unwrap()).oneshot(request).await.unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_answer_takes_two_seconds() {
        let started = tokio::time::Instant::now();
        assert_eq!(list("sandbox-slow").await.status(), StatusCode::OK);
        assert!((2000..2010).contains(&started.elapsed().as_millis()));
    }

    #[tokio::test]
    async fn a_rate_limit_lasts_a_second() {
        let response = list("sandbox-rate-limited").await;
        for name in ["retry-after", "ratelimit-reset"] {
            assert_eq!(response.headers()[name], "1");
        }
    }
}
