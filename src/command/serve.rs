//! `serve`: the life of the server, top to bottom.

use std::{
    io::{self, Write},
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::{Outcome, scrape, signal};
use crate::{
    authlete::Client,
    call::Admission,
    config::{Settings, Target},
    sandbox,
    server::Server,
    service::{self, KnownIds, ReadTrust, Service},
    store::{Redis, Store},
    task,
    telemetry::{Exporter, Metrics, Sink},
};

/// The end of `--shutdown-timeout` is kept for the last answers, spans and log
/// lines: this much, or a quarter of a short limit.
const EXIT_RESERVE: Duration = Duration::from_secs(1);

/// How long calls may go on waiting for their first turn after shutdown begins. A backlog is better
/// served by another server, and would leave no time for the calls that have begun.
const QUEUE_GRACE: Duration = Duration::from_secs(1);

pub async fn run(settings: Settings, log: &Arc<Sink>) -> Outcome {
    let stop_requested = signal::stop_requested()?;
    signal::survive_the_rest()?;
    // Over HTTP/1.1 each call in flight has a socket to Authlete, and the usual soft limit is 1024.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(cause = error.to_string(), "cannot raise the limit on open files");
    }

    let first_request = match &settings.target {
        Target::Sandbox(data) => Some(first_request(data)),
        Target::Authlete(_) => None,
    };
    let grpcurl_flags = grpcurl_flags(&settings);
    let metrics = Arc::new(Metrics::new(log));
    let access = Arc::new(settings.access);
    let upstream = settings.target.open().await?;
    upstream.transport.start_upkeep(settings.warm_up);
    let Settings { max_attempts, upstream_rate, .. } = settings;
    let authlete =
        Arc::new(Client::new(upstream, max_attempts, upstream_rate, Arc::clone(&metrics)));
    let tls = settings.server.tls.clone();
    let store = settings.store.clone();
    let render = scrape::renderer(
        Arc::clone(&metrics),
        Arc::clone(&access),
        Arc::clone(&authlete),
        tls,
        store,
    );
    let store = settings.store.map_or_else(
        || Store::in_memory(&metrics),
        |store| Store::Redis(Redis::open(store, &authlete.upstream.service, Arc::clone(&metrics))),
    );
    let read_trust = ReadTrust::new(Arc::clone(&metrics));
    let tracer = settings.exporter.as_ref().map(Exporter::tracer);
    let Settings { timeout, max_in_flight, idempotency_window, .. } = settings;
    let admission =
        Arc::new(Admission::new(access, metrics, Arc::clone(log), tracer, timeout, max_in_flight));
    authlete.start_breakers(&admission.access.methods, timeout, &admission.stopping);
    let pacer = Arc::clone(&authlete.pacer);
    let known_ids = KnownIds::default();
    let service = Service { authlete, admission, store, known_ids, read_trust, idempotency_window };
    let server = Server::start(settings.server, Arc::new(service), Arc::new(render)).await?;
    if let Some(request) = first_request {
        greet(&grpcurl_flags, &request, server.address);
    }

    tokio::select! {
        () = stop_requested => {}
        () = task::failed() => {}
    }
    tracing::info!("shutting down");
    let reserve = EXIT_RESERVE.min(settings.shutdown_timeout / 4);
    let cutoff = Instant::now() + settings.shutdown_timeout - reserve;
    task::spawn("closing the queue", async move {
        sleep(QUEUE_GRACE.min((cutoff - Instant::now()) / 2)).await;
        pacer.close();
    });
    server.drain(cutoff, cutoff + reserve / 4).await;
    if let Some(exporter) = settings.exporter {
        let time_left = (cutoff + reserve / 2).duration_since(Instant::now());
        exporter.finish(time_left.min(Duration::from_secs(5))).await;
    }
    Ok(())
}

fn grpcurl_flags(settings: &Settings) -> String {
    let transport = if settings.server.tls.is_some() { "-insecure" } else { "-plaintext" };
    let identity = match (&settings.access.policy, settings.access.verifies_certificates) {
        (_, true) => r#" -cert "$CLIENT_CERT" -key "$CLIENT_KEY""#,
        (Some(_), false) => r#" -H "authorization: Bearer $KEY""#,
        (None, false) => "",
    };
    format!("{transport}{identity}")
}

fn first_request(data: &sandbox::Data) -> String {
    let (token, scope) = if data.is_builtin {
        (sandbox::ACCESS_TOKEN, "read_profile")
    } else {
        ("YOUR-TOKEN", "YOUR-SCOPE")
    };
    format!(r#"{{"accessToken": "{token}", "scopes": {{"values": ["{scope}"]}}}}"#)
}

fn greet(grpcurl_flags: &str, request: &str, mut address: SocketAddr) {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    // A shell would read the brackets of an IPv6 address as a pattern.
    let address = if address.is_ipv6() { format!("'{address}'") } else { address.to_string() };
    // A closed standard output must not stop the server.
    let _ = writeln!(
        io::stdout(),
        "This is a sandbox: its tokens are made up, and nothing reaches Authlete. Try:\n\n  \
         grpcurl {grpcurl_flags} -d '{request}' {address} {}/Update\n",
        service::NAME
    );
}
