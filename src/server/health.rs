//! gRPC health: `""` is the process, and the service's name is Authlete too.

use std::sync::Arc;

use tonic::{codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::{
    ServingStatus::{NotServing, Serving},
    server::health_reporter,
};

use super::routes::MAX_OPEN_MESSAGE_BYTES;
use crate::{
    call::Gate,
    service::{NAME, Service},
};

/// Returns the health service, and keeps it true until shutdown.
pub async fn start(gate: Arc<Gate>, service: Arc<Service>) -> Routes {
    let (mut reporter, server) = health_reporter();
    reporter.set_service_status(NAME, Serving).await;
    tokio::spawn(async move {
        let change = || service.authlete.next_breaker_change(gate.timeout);
        while let Some(open) = gate.stopping.run_until_cancelled(change()).await {
            reporter.set_service_status(NAME, if open { NotServing } else { Serving }).await;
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
