//! The ports: listening, TLS, health, reflection and shutdown.
//!
//! The accept loop is ours, on hyper, because tonic's own cannot close an idle
//! connection or limit the time that one takes to begin HTTP/2.

mod activity;
mod client_trust;
mod connection;
mod health;
mod listener;
mod metrics;
mod non_grpc;
mod routes;
mod tls;

use std::{error::Error, net::SocketAddr, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout_at};
use tokio_util::task::TaskTracker;

pub use self::tls::Tls;
use self::{
    connection::Port,
    listener::{Listener, Overflow},
    routes::Router,
};
use crate::{
    method::Method,
    reload::Watched,
    service::Service,
    task,
    version::{COMMIT, VERSION},
};

/// The most connections to the health port, and to the metrics port.
const MAX_SIDE_CONNECTIONS: usize = 64;

#[derive(Clone)]
pub struct ServerOptions {
    pub listen: SocketAddr,
    pub health_listen: Option<SocketAddr>,
    pub metrics_listen: Option<SocketAddr>,
    pub tls: Option<Arc<Watched<Tls>>>,
    pub max_connections: usize,
    // How long a connection may last.
    pub handshake_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_connection_age: Duration,
}

pub struct Server {
    pub address: SocketAddr,
    service: Arc<Service>,
    connections: TaskTracker,
}

impl Server {
    /// Binds every port, and only then starts to serve.
    pub async fn start(
        options: ServerOptions,
        service: Arc<Service>,
        render: metrics::Render,
    ) -> Result<Self, Box<dyn Error>> {
        let side = |flag, address: Option<_>| {
            address.map(|address| {
                Listener::bind(flag, address, MAX_SIDE_CONNECTIONS, Overflow::EvictOldest)
            })
        };
        let grpc =
            Listener::bind("--listen", options.listen, options.max_connections, Overflow::Refuse)?;
        let health_only = side("--health-listen", options.health_listen).transpose()?;
        let scrapes = side("--metrics-listen", options.metrics_listen).transpose()?;

        let address = grpc.address;
        let health_address = health_only.as_ref().map(|listener| listener.address.to_string());
        let metrics_address = scrapes.as_ref().map(|listener| listener.address.to_string());

        let breaker_open = service.authlete.watch_breaker(Method::Update);
        let health = health::start(breaker_open, service.admission.stopping.clone()).await;
        let connections = TaskTracker::new();
        let open = |listener, router, options| {
            let port = Port::new(router, options, &service.admission);
            task::spawn_in(
                &connections,
                "accepting connections",
                port.accept(listener, connections.clone()),
            );
        };
        open(grpc, Router::new(health.clone(), Some(Arc::clone(&service)))?, options.clone());
        if let Some(listener) = health_only {
            open(
                listener,
                Router::new(health, None)?,
                ServerOptions { tls: None, ..options.clone() },
            );
        }
        if let Some(listener) = scrapes {
            task::spawn("serving metrics", metrics::serve(listener, render));
        }
        connections.close();
        tracing::info!(
            address = address.to_string(),
            tls = options.tls.is_some(),
            health = health_address,
            metrics = metrics_address,
            version = VERSION,
            commit = COMMIT,
            "listening"
        );
        Ok(Self { address, service, connections })
    }

    /// Refuses new calls and lets those in flight finish. Any that are left at
    /// `cutoff` are answered at once, which may take until `end`.
    ///
    /// Merely exiting would show callers UNAVAILABLE, and they would repeat a
    /// rotation that may have been applied.
    pub async fn drain(self, cutoff: Instant, end: Instant) {
        let Service { admission, store, .. } = &*self.service;
        admission.stopping.cancel();
        let drained = async || {
            self.connections.wait().await;
            admission.idle().await;
            store.flush().await;
        };
        if timeout_at(cutoff, drained()).await.is_err() {
            tracing::warn!("--shutdown-timeout is nearly over: ending the calls that are left");
            admission.cutoff.cancel();
            let _ = timeout_at(end, drained()).await;
            store.abandon().await;
        }
    }
}
