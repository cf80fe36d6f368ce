//! A circuit breaker for each of Authlete's endpoints, so that one which fails stops no other.
//!
//! Callers' failures only raise suspicion: a short deadline, or a request that
//! makes Authlete answer 500, looks just like an outage. A probe of our own
//! decides whether the breaker opens, and when it closes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::{Notify, watch},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use super::{
    Client,
    attempt::Attempt,
    context::CallContext,
    error::{AuthleteError, Kind},
    request::AuthleteRequest,
    retry::{Next, Used},
    wire,
};
use crate::{crypto::random_secret, method::Method, task};

/// How many attempts in a row must fail before a probe is sent.
const SUSPICIOUS_RUN: u32 = 20;

/// The pause after a failed probe doubles from the first of these to the second.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_PROBE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Breaker {
    is_open: watch::Sender<bool>,
    failures: AtomicU32,
    suspicion: Notify,
}

impl Breaker {
    pub fn is_open(&self) -> bool {
        *self.is_open.borrow()
    }

    pub fn record(&self, failed: bool) {
        if !failed {
            self.failures.store(0, Relaxed);
        } else if self.failures.fetch_add(1, Relaxed) >= SUSPICIOUS_RUN - 1 {
            self.suspicion.notify_one();
        }
    }

    fn is_suspicious(&self) -> bool {
        self.failures.load(Relaxed) >= SUSPICIOUS_RUN
    }
}

impl Client {
    /// Runs the breakers of `methods` in the background, until `stopping`.
    pub fn start_breakers(
        self: &Arc<Self>,
        methods: &[Method],
        probe_timeout: Duration,
        stopping: &CancellationToken,
    ) {
        for method in Method::endpoints_of(methods) {
            let breaker = Arc::clone(self).run_breaker(method, probe_timeout);
            let breaker = stopping.clone().run_until_cancelled_owned(breaker);
            task::spawn("running a circuit breaker", breaker);
        }
    }

    /// Follows whether a method's breaker is open.
    pub fn watch_breaker(&self, method: Method) -> watch::Receiver<bool> {
        self.guards(method).breaker.is_open.subscribe()
    }

    async fn run_breaker(self: Arc<Self>, method: Method, probe_timeout: Duration) {
        let breaker = &self.guards(method).breaker;
        let name = <&str>::from(method);
        let set_open = |is_open| {
            breaker.is_open.send_replace(is_open);
            self.metrics.set_breaker_open(method, is_open);
        };
        loop {
            while !breaker.is_suspicious() {
                breaker.suspicion.notified().await;
            }
            let outage = self.probe_for_outage(method, probe_timeout).await;
            let Some(error) = outage.filter(|_| breaker.is_suspicious()) else {
                breaker.record(false);
                sleep(PROBE_INTERVAL).await;
                continue;
            };
            set_open(true);
            tracing::warn!(method = name, cause = error.to_string(), "the circuit breaker opened");

            let mut pause = PROBE_INTERVAL;
            sleep(pause).await;
            while self.probe_for_outage(method, probe_timeout).await.is_some() {
                pause = LONGEST_PROBE_INTERVAL.min(pause * 2);
                sleep(pause).await;
            }
            breaker.record(false);
            set_open(false);
            tracing::info!(method = name, "the circuit breaker closed");
        }
    }

    async fn probe_for_outage(&self, method: Method, timeout: Duration) -> Option<AuthleteError> {
        self.probe(method, timeout).await.err().filter(|error| error.kind.suggests_outage())
    }

    /// Sends a request that can change nothing. To an update, only a working
    /// Authlete that accepts our credentials answers NOT_FOUND.
    pub async fn probe(&self, method: Method, timeout: Duration) -> Result<(), AuthleteError> {
        let no_such_token = &random_secret()
            .map_err(|error| AuthleteError::new(Kind::Internal, error.to_string()))?;
        let request = match method {
            Method::Update | Method::Get => {
                AuthleteRequest::update(wire::Update::of(no_such_token))?
            }
            Method::List => AuthleteRequest::list(None, Some(no_such_token), None, 0..1),
            Method::Revoke => AuthleteRequest::revoke(wire::Revoke::AccessToken {
                access_token_identifier: no_such_token,
            })?,
            Method::Delete => AuthleteRequest::delete(no_such_token),
            // It names no client, so it is refused.
            Method::Create => AuthleteRequest::create(wire::Create {
                grant_type: "CLIENT_CREDENTIALS",
                ..Default::default()
            })?,
        };
        let hold = self.pacer.hold(method);
        if !hold.is_zero() {
            return Err(AuthleteError::rate_limited(hold));
        }
        self.pacer.count_probe(method);
        let context = &CallContext::without_caller("authlete-grpc-probe", timeout);
        // A probe passes the breaker and the queue, is never retried, and counts in no metric.
        let send_by = context.waiter.deadline;
        let mut used = Used::default();
        let Attempt { result, client, .. } = loop {
            let span = &context.span;
            let may_hedge = used.connections == 0;
            let attempt = self.attempt(&request, context, span, send_by, may_hedge, |_| ()).await;
            if attempt.next(&mut used, 1) != Next::Reconnect {
                break attempt;
            }
        };
        // The fault may lie with the one server at the end of this connection.
        if let (Err(error), Some(client)) = (&result, client)
            && error.kind.suggests_outage()
        {
            client.retire();
        }
        match result {
            Ok(()) if method.endpoint() != Method::Update => Ok(()),
            Ok(()) => Err(AuthleteError::new(
                Kind::BadResponse,
                "it says that a token which cannot exist was updated",
            )),
            Err(error) if error.kind == Kind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::{
        net::TcpListener,
        time::{Instant, timeout, timeout_at},
    };

    use super::*;
    use crate::authlete::{Protocol, tests::client_of};

    #[test]
    fn it_takes_20_failures_in_a_row_to_ask_for_a_probe() {
        let breaker = Breaker::default();
        let signs =
            || (breaker.is_suspicious(), breaker.suspicion.notified().now_or_never().is_some());
        for _ in 0..2 {
            breaker.record(false);
            (0..19).for_each(|_| breaker.record(true));
            assert_eq!(signs(), (false, false));
        }
        breaker.record(true);
        assert_eq!(signs(), (true, true));
    }

    #[tokio::test(start_paused = true)]
    async fn an_open_breaker_stays_open_and_probes_every_few_seconds() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = Arc::new(client_of(&listener, "http", Protocol::Http1));
        let stopping = CancellationToken::new();
        client.start_breakers(&[Method::Update], Duration::from_millis(100), &stopping);
        (0..20).for_each(|_| client.guards(Method::Update).breaker.record(true));
        let mut is_open = client.watch_breaker(Method::Update);
        timeout(Duration::from_secs(1), is_open.changed()).await.unwrap().unwrap();

        // Each probe opens a connection, and gets no reply.
        let end = Instant::now() + Duration::from_secs(120);
        let mut probes = 0;
        while let Ok(accepted) = timeout_at(end, listener.accept()).await {
            accepted.unwrap();
            probes += 1;
        }
        assert!((15..=40).contains(&probes), "{probes}");
        assert!(*is_open.borrow() && !is_open.has_changed().unwrap());
    }
}
