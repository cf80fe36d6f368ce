//! Serves one gRPC connection, from its handshake to its graceful shutdown.

use std::{
    future::pending,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::FutureExt;
use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::{CertificateDer, UnixTime};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader},
    net::TcpStream,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{io::InspectReader, sync::CancellationToken, task::TaskTracker};

use super::{
    ServerOptions, activity::Activity, listener::Listener, non_grpc, routes::Router, tls::Tls,
};
use crate::{
    access::Peer, call::Admission, certificate, clock, reload::Watched, task, telemetry::Metrics,
};

/// The length of the connection preface that every HTTP/2 client sends first.
const PREFACE_BYTES: usize = 24;

const MAX_METADATA_BYTES: u32 = 16 * 1024;

/// How much of a response a connection may hold, outside the memory budget, while its socket is full.
const SEND_BUFFER_BYTES: usize = 64 * 1024;

/// The number of HTTP/2 streams allowed beyond `--max-in-flight`. They let a call over that limit
/// be refused instead of queued by its client, and let health checks through on a busy connection.
const SPARE_STREAMS: u32 = 256;

/// How long a client has to read its responses and disconnect, once GOAWAY is sent and its last
/// call has ended. `SHUTDOWN_LINGER` applies during shutdown.
const LINGER: Duration = Duration::from_secs(5);
const SHUTDOWN_LINGER: Duration = Duration::from_secs(1);

pub struct Port {
    router: Router,
    options: ServerOptions,
    http2: http2::Builder<TokioExecutor>,
    metrics: Arc<Metrics>,
    stopping: CancellationToken,
}

impl Port {
    pub fn new(router: Router, options: ServerOptions, admission: &Admission) -> Arc<Self> {
        let streams = admission.max_in_flight + SPARE_STREAMS;
        let mut http2 = http2::Builder::new(TokioExecutor::new());
        http2
            .auto_date_header(false)
            .max_concurrent_streams(streams)
            .max_header_list_size(MAX_METADATA_BYTES)
            .max_send_buf_size(SEND_BUFFER_BYTES)
            // With the default limit, 20 quick cancellations would close the connection and fail
            // all its other calls.
            .max_pending_accept_reset_streams(streams as usize);
        let metrics = Arc::clone(&admission.metrics);
        let stopping = admission.stopping.clone();
        Arc::new(Self { router, options, http2, metrics, stopping })
    }

    /// Serves `listener` until shutdown, and then closes it.
    pub async fn accept(self: Arc<Self>, mut listener: Listener, connections: TaskTracker) {
        while let Some((stream, address, permit)) =
            self.stopping.run_until_cancelled(listener.accept()).await
        {
            let port = Arc::clone(&self);
            task::spawn_isolated(connections.track_future(async move {
                port.metrics.connections.inc();
                // The 16 KiB future is boxed, or each future that wraps it would hold its own copy.
                permit.keep_during(Box::pin(port.open(stream, address))).await;
                port.metrics.connections.dec();
            }));
        }
    }

    async fn open(self: &Arc<Self>, stream: TcpStream, address: SocketAddr) {
        let preface_due = Instant::now() + self.options.handshake_timeout;
        let Some(tls) = &self.options.tls else {
            return self.serve(stream, Peer::new(address, &[], None), preface_due, pending()).await;
        };
        // A TCP health probe disconnects without sending a byte. Wait for the first byte, so that a
        // probe is not logged as a failed handshake.
        let first_byte = timeout_at(preface_due, async { stream.peek(&mut [0]).await });
        let Some(Ok(Ok(1))) = self.stopping.run_until_cancelled(first_byte).await else { return };
        let settings = tls.get();
        let acceptor = TlsAcceptor::from(Arc::clone(&settings.config));
        let handshake = timeout_at(preface_due, acceptor.accept(stream));
        match self.stopping.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => {
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
                let expiry = settings.clients.as_ref().and_then(|trust| trust.trusts_until(&chain));
                let peer = Peer::new(address, &chain, expiry);
                self.serve(stream, peer, preface_due, until_distrusted(tls, settings, chain)).await;
            }
            Some(Ok(Err(error))) => {
                let tls_error = error.get_ref().and_then(|error| error.downcast_ref());
                let cause = tls_error.map_or_else(|| error.to_string(), certificate::explain);
                tracing::info!(peer = address.to_string(), cause, "a TLS handshake failed");
            }
            Some(Err(_)) => {
                tracing::debug!(peer = address.to_string(), "a TLS handshake timed out")
            }
            None => {}
        }
    }

    /// `distrusted` completes if the peer's certificate comes from a CA that is no longer trusted.
    async fn serve(
        self: &Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        peer: Peer,
        preface_due: Instant,
        distrusted: impl Future<Output = ()>,
    ) {
        // The buffer is only for peeking at the first bytes. Larger reads bypass it.
        let mut stream = BufReader::with_capacity(PREFACE_BYTES, stream);
        let first_bytes =
            self.stopping.run_until_cancelled(timeout_at(preface_due, stream.fill_buf()));
        let Some(Ok(Ok(first_bytes))) = first_bytes.await else { return };
        if non_grpc::is_http1(first_bytes) {
            let hint = timeout_at(preface_due, non_grpc::refuse_http1(stream));
            self.stopping.run_until_cancelled(hint).await;
            return;
        }

        let received = AtomicUsize::new(0);
        let stream = InspectReader::new(stream, |bytes| {
            received.store(received.load(Relaxed).saturating_add(bytes.len()), Relaxed);
        });
        let peer = Arc::new(peer);
        let activity = Activity::new();
        let service = service_fn(|request| {
            let busy = activity.begin_call();
            self.router.route(request, &peer).inspect(move |_| drop(busy))
        });
        let mut connection = pin!(self.http2.serve_connection(TokioIo::new(stream), service));

        let silent = async {
            sleep_until(preface_due).await;
            if received.load(Relaxed) >= PREFACE_BYTES {
                pending::<()>().await;
            }
        };
        // Jitter keeps clients that connected together from leaving together.
        let age = self.options.max_connection_age.mul_f64(0.9 + 0.2 * fastrand::f64());
        // A certificate is valid throughout its last second, so calls that are on their way still count.
        let certificate_life = peer.certificate_expiry.map_or(age, clock::time_until);
        // This is polled before the connection, so that no call slips in after a reload.
        let mut distrusted = pin!(distrusted.map(|()| peer.distrust()).fuse());
        tokio::select! {
            biased;
            () = &mut distrusted => {}
            _ = &mut connection => return,
            () = silent => return,
            () = self.stopping.cancelled() => {}
            () = activity.quiet_for(self.options.idle_timeout) => {}
            () = sleep(age.min(certificate_life)) => {}
        }

        connection.as_mut().graceful_shutdown();
        tokio::select! {
            biased;
            // A client can ignore GOAWAY and go on calling, so its trust is followed to the end.
            () = async { distrusted.await; pending().await } => {}
            _ = connection => {}
            () = activity.quiet_for(LINGER) => {}
            () = async { self.stopping.cancelled().await; activity.quiet_for(SHUTDOWN_LINGER).await } => {}
        }
    }
}

/// Completes once a reload leaves no CA that vouches for a client's `chain`, which `settings` accepted.
async fn until_distrusted(
    tls: &Watched<Tls>,
    mut settings: Arc<Tls>,
    chain: Vec<CertificateDer<'_>>,
) {
    if chain.is_empty() {
        return pending().await;
    }
    // When the trust ends, if a reload has made it necessary to ask again.
    let mut expiry = None;
    loop {
        let time_left =
            expiry.map_or(Duration::MAX, |last_second| clock::time_until(last_second + 1));
        let Ok(newer) = timeout(time_left, tls.newer_than(&settings)).await else { return };
        // Verifying every client's chain stalls calls, so that is done only if it could fail.
        if let (Some(old), Some(new)) = (&settings.clients, &newer.clients)
            && !new.includes(old)
        {
            if !new.trusts(&chain, UnixTime::now()) {
                return;
            }
            expiry = new.trusts_until(&chain);
        }
        settings = newer;
    }
}
