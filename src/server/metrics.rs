//! The HTTP port that Prometheus scrapes.

use std::{fmt, future::ready, sync::Arc, time::Duration};

use http::{HeaderValue, Response, StatusCode, header::CONTENT_TYPE};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::listener::Listener;
use crate::task;

pub type Render = Arc<dyn Fn() -> Result<String, fmt::Error> + Send + Sync>;

const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
const OPEN_METRICS: HeaderValue =
    HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");

pub async fn serve(mut listener: Listener, render: Render) {
    loop {
        let (stream, _, permit) = listener.accept().await;
        let render = Arc::clone(&render);
        task::spawn_isolated(async move {
            let service = service_fn(|request| ready(answer(request.uri().path(), &render)));
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            // Errors and timeouts are not logged, because the scraper reports them itself.
            permit.keep_during(timeout(SCRAPE_TIMEOUT, connection)).await;
        });
    }
}

fn answer(path: &str, render: &Render) -> Result<Response<String>, fmt::Error> {
    if path != "/metrics" {
        let mut response = Response::new("The metrics are at /metrics.\n".into());
        *response.status_mut() = StatusCode::NOT_FOUND;
        return Ok(response);
    }
    let mut response = Response::new(render()?);
    response.headers_mut().insert(CONTENT_TYPE, OPEN_METRICS);
    Ok(response)
}
