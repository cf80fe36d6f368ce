//! A circuit breaker for each operation, so that one which fails stops no other.
//!
//! Callers' failures only raise suspicion: a short deadline, or a request that
//! makes Authlete answer 500, looks just like an outage. A probe of our own
//! decides whether the breaker opens, and when it closes.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use tokio::{sync::Notify, time::sleep};

use super::{
    Client, Context, Error, Kind, Report, Request, attempt::Attempt, transport::Progress, wire,
};
use crate::{crypto::random_secret, method::Method};

/// How many attempts in a row must fail before a probe is sent.
const SUSPICIOUS_RUN: u32 = 20;

/// The pause after a failed probe doubles from the first of these to the second.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_PROBE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Breaker {
    open: AtomicBool,
    failures: AtomicU32,
    suspicion: Notify,
}

impl Breaker {
    pub fn is_open(&self) -> bool {
        self.open.load(Relaxed)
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
    /// Runs a method's breaker until it next opens or closes, and says if it is open.
    pub async fn next_breaker_change(&self, method: Method, probe_timeout: Duration) -> bool {
        let breaker = self.breakers.get(method);
        let name = <&str>::from(method);
        let outage = async || {
            self.probe(method, probe_timeout)
                .await
                .err()
                .filter(|error| error.kind.suggests_outage())
        };
        let opening = !breaker.is_open();
        if opening {
            let error = loop {
                while !breaker.is_suspicious() {
                    breaker.suspicion.notified().await;
                }
                match outage().await {
                    Some(error) if breaker.is_suspicious() => break error,
                    _ => breaker.record(false),
                }
                sleep(PROBE_INTERVAL).await;
            };
            tracing::warn!(method = name, cause = error.to_string(), "the circuit breaker opened");
        } else {
            let mut pause = PROBE_INTERVAL;
            sleep(pause).await;
            while outage().await.is_some() {
                pause = LONGEST_PROBE_INTERVAL.min(pause * 2);
                sleep(pause).await;
            }
            breaker.record(false);
            tracing::info!(method = name, "the circuit breaker closed");
        }
        breaker.open.store(opening, Relaxed);
        self.metrics.set_breaker_open(method, opening);
        opening
    }

    /// Sends a request that can change nothing. To an update, only a working
    /// Authlete that accepts our credentials answers NOT_FOUND.
    pub async fn probe(&self, method: Method, timeout: Duration) -> Result<(), Error> {
        let nobody =
            &random_secret().map_err(|error| Error::new(Kind::Internal, error.to_string()))?;
        let request = match method {
            Method::Update => {
                Request::update(wire::Update { access_token: Some(nobody), ..Default::default() })?
            }
            Method::List => Request::list(None, Some(nobody), None, 0..1),
            Method::Revoke => {
                Request::revoke(wire::Revoke::AccessToken { access_token_identifier: nobody })?
            }
            Method::Delete => Request::delete(nobody),
            // It names no client, so it is refused.
            Method::Create => Request::create(wire::Create {
                grant_type: "CLIENT_CREDENTIALS",
                ..Default::default()
            })?,
        };
        if let Some(wait) = self.cooldowns.get(request.rules.method).remaining() {
            return Err(Error::cooling_down(wait));
        }
        let context = &Context::without_caller("authlete-grpc-probe", timeout);
        let credential = &self.upstream.credential.get();
        let attempt = Attempt { request: &request, credential, context, span: &context.span };
        let mut progress = Progress::default();
        let result = self.attempt(&attempt, &mut progress, &mut Report::default(), |_| ()).await;
        // The fault may lie with the one server at the end of this connection.
        if result.as_ref().is_err_and(|error| error.kind.suggests_outage()) {
            progress.retire_connection();
        }
        match result {
            Ok(()) if method != Method::Update => Ok(()),
            Ok(()) => Err(Error::new(
                Kind::BadResponse,
                "it says that a token which cannot exist was updated",
            )),
            Err(error) if error.kind == Kind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }
}
