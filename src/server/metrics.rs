//! The HTTP port that Prometheus scrapes.

use std::{fmt, future::ready, sync::Arc, time::Duration};

use http::{HeaderValue, Response, StatusCode, header::CONTENT_TYPE};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::listener::{Accepted, Listener};
use crate::telemetry::Metrics;

const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
const OPEN_METRICS: HeaderValue =
    HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");

pub async fn serve(mut listener: Listener, metrics: Arc<Metrics>) {
    loop {
        let Accepted { stream, place, .. } = listener.accept().await;
        let metrics = Arc::clone(&metrics);
        tokio::spawn(async move {
            let service = service_fn(|request| ready(answer(request.uri().path(), &metrics)));
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            // A scraper that fails or stalls reports that itself.
            place.hold(timeout(SCRAPE_TIMEOUT, connection)).await;
        });
    }
}

fn answer(path: &str, metrics: &Metrics) -> Result<Response<String>, fmt::Error> {
    if path != "/metrics" {
        let mut response = Response::new("The metrics are at /metrics.\n".into());
        *response.status_mut() = StatusCode::NOT_FOUND;
        return Ok(response);
    }
    let mut response = Response::new(metrics.render()?);
    response.headers_mut().insert(CONTENT_TYPE, OPEN_METRICS);
    Ok(response)
}
