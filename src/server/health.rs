//! gRPC health. The name `""` says whether the process takes calls. The service's own
//! name also says whether Update's circuit breaker is closed.

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::{codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::{
    ServingStatus::{NotServing, Serving},
    server::health_reporter,
};

use super::routes::MAX_OPEN_MESSAGE_BYTES;
use crate::{service::NAME, task};

/// Returns the health service, which follows `breaker_open` until `stopping`.
pub async fn start(mut breaker_open: watch::Receiver<bool>, stopping: CancellationToken) -> Routes {
    let (mut reporter, server) = health_reporter();
    reporter.set_service_status(NAME, Serving).await;
    task::spawn("reporting health", async move {
        while let Some(Ok(())) = stopping.run_until_cancelled(breaker_open.changed()).await {
            let status = if *breaker_open.borrow() { NotServing } else { Serving };
            reporter.set_service_status(NAME, status).await;
        }
        for name in [NAME, ""] {
            // Clearing a status ends each Watch, which would hold up the drain.
            reporter.set_service_status(name, NotServing).await;
            reporter.clear_service_status(name).await;
            reporter.set_service_status(name, NotServing).await;
        }
    });
    Routes::new(server.accept_compressed(Gzip).max_decoding_message_size(MAX_OPEN_MESSAGE_BYTES))
}
