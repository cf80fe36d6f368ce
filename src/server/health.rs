//! gRPC health: `""` is the process, and the service's name is Authlete's Update too.

use std::sync::Arc;

use tonic::{codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::{
    ServingStatus::{NotServing, Serving},
    server::health_reporter,
};

use super::routes::MAX_OPEN_MESSAGE_BYTES;
use crate::{
    call::Admission,
    method::Method,
    service::{NAME, Service},
};

/// Returns the health service, and runs the breakers until shutdown.
pub async fn start(admission: Arc<Admission>, service: Arc<Service>) -> Routes {
    let (mut reporter, server) = health_reporter();
    reporter.set_service_status(NAME, Serving).await;
    for &method in admission.access.methods.iter().filter(|method| **method != Method::Update) {
        let (service, timeout) = (Arc::clone(&service), admission.timeout);
        tokio::spawn(admission.stopping.clone().run_until_cancelled_owned(async move {
            loop {
                service.authlete.next_breaker_change(method, timeout).await;
            }
        }));
    }
    tokio::spawn(async move {
        let change = || service.authlete.next_breaker_change(Method::Update, admission.timeout);
        while let Some(open) = admission.stopping.run_until_cancelled(change()).await {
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
