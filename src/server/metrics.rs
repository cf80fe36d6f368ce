//! The HTTP port that Prometheus scrapes.

use std::{fmt, future::ready, sync::Arc, time::Duration};

use http::{
    HeaderMap, HeaderValue, Request, Response, StatusCode,
    header::{ACCEPT, CONTENT_TYPE},
};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::listener::Listener;
use crate::{task, telemetry::MetricsFormat};

pub type Render = Arc<dyn Fn(MetricsFormat) -> Result<String, fmt::Error> + Send + Sync>;

const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
const OPEN_METRICS: HeaderValue =
    HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");
const PROMETHEUS_TEXT: HeaderValue =
    HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");

pub async fn serve(mut listener: Listener, render: Render) {
    loop {
        let (stream, _, permit) = listener.accept().await;
        let render = Arc::clone(&render);
        task::spawn_isolated(async move {
            let service = service_fn(|request| ready(answer(&request, &render)));
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            // Errors and timeouts are not logged, because the scraper reports them itself.
            permit.keep_during(timeout(SCRAPE_TIMEOUT, connection)).await;
        });
    }
}

fn answer(request: &Request<Incoming>, render: &Render) -> Result<Response<String>, fmt::Error> {
    if request.uri().path() != "/metrics" {
        let mut response = Response::new("The metrics are at /metrics.\n".into());
        *response.status_mut() = StatusCode::NOT_FOUND;
        return Ok(response);
    }
    let accepts = |media_type| accepts(request.headers(), media_type);
    let (format, content_type) =
        match accepts("text/plain") && !accepts("application/openmetrics-text") {
            true => (MetricsFormat::PrometheusText, PROMETHEUS_TEXT),
            false => (MetricsFormat::OpenMetrics, OPEN_METRICS),
        };
    let mut response = Response::new(render(format)?);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    Ok(response)
}

fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    let values = headers.get_all(ACCEPT).iter().filter_map(|value| value.to_str().ok());
    values
        .flat_map(|value| value.split([',', ';']))
        .any(|part| part.trim().eq_ignore_ascii_case(media_type))
}
