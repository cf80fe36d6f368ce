//! The sandbox's HTTP routes and authentication, for both API versions.

use axum::{
    Extension, Json, Router,
    extract::{
        DefaultBodyLimit, Path, Query, Request, State,
        rejection::{JsonRejection, QueryRejection},
    },
    http::{StatusCode, header::AUTHORIZATION},
    middleware::{self, Next},
    response::Response,
    routing::{MethodRouter, delete, get, post},
};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{
    Api,
    catalog::{MAX_BODY_BYTES, SERVICE_ID},
    create,
    data::Data,
    faults, list, remove,
    reply::{Refusal, SandboxReply},
    update,
};

pub fn router(data: Data) -> Router {
    let (v2, v3) = Api::both_versions(data);
    Router::new()
        .route("/api/info", get(Json(json!({"version": "sandbox", "features": []}))))
        .nest("/api/auth/token", token_routes(v2))
        .nest(&format!("/api/{SERVICE_ID}/auth/token"), token_routes(v3))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
}

fn token_routes(api: Api) -> Router {
    Router::new()
        .route("/update", post_json(update::update))
        .route("/create", post_json(create::create))
        .route("/revoke", post_json(remove::revoke))
        .route("/get/list", get(list_tokens))
        .route("/delete/{identifier}", delete(delete_token))
        .route_layer(middleware::from_fn(faults::inject))
        .route_layer(middleware::from_fn_with_state(api.clone(), authenticate))
        .with_state(api)
}

async fn authenticate(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    match request.headers().get(AUTHORIZATION) {
        Some(given) if *given == *api.authorization => Ok(next.run(request).await),
        _ => Err(Refusal::Http(StatusCode::UNAUTHORIZED, "The credentials are missing or wrong.")),
    }
}

fn post_json<T>(operation: fn(&Api, T) -> SandboxReply) -> MethodRouter<Api>
where
    T: DeserializeOwned + Send + 'static,
{
    post(
        move |State(api): State<Api>,
              fault: Option<Extension<faults::KeepsOldItems>>,
              body: Result<Json<T>, JsonRejection>| async move {
            let Json(request) = body.map_err(refuse_body)?;
            operation(&Api { keeps_old_items: fault.is_some(), ..api }, request)
        },
    )
}

/// axum's error message is replaced, because it can quote a token from the body.
fn refuse_body(rejection: JsonRejection) -> Refusal {
    Refusal::malformed(match rejection {
        JsonRejection::MissingJsonContentType(_) => "Send the body as application/json.",
        JsonRejection::JsonSyntaxError(_) => "The body is not JSON.",
        JsonRejection::JsonDataError(_) => {
            "A field has the wrong type, or a required one is missing."
        }
        _ => "The body is cut short or over 512 KiB.",
    })
}

async fn list_tokens(
    State(api): State<Api>,
    query: Result<Query<list::ListRequest>, QueryRejection>,
) -> SandboxReply {
    let refusal = Refusal::malformed(
        "start and end must be whole numbers, 0 or more, and tokenStatus VALID, INVALID or ALL.",
    );
    list::list(&api, query.map_err(|_| refusal)?.0)
}

async fn delete_token(
    State(api): State<Api>,
    Path(identifier): Path<String>,
) -> Result<StatusCode, Refusal> {
    remove::delete(&api, identifier).map(|()| StatusCode::NO_CONTENT)
}
