//! The client of Authlete's REST API. It knows nothing of gRPC.

mod attempt;
mod breaker;
mod code;
mod cooldown;
mod credential;
mod dpop;
mod encoding;
mod error;
mod json;
mod receive;
mod reply;
mod request;
mod retry;
mod retry_after;
pub mod rules;
mod scrub;
mod send;
mod transport;
pub mod wire;

use std::{sync::Arc, time::Duration};

use http::HeaderValue;
use reqwest::Url;
use tokio::{sync::Semaphore, time::Instant};
use tokio_util::sync::CancellationToken;
use tower::retry::budget::TpsBudget;

pub use self::{
    code::is_no_such_token,
    credential::{Credential, Scheme},
    dpop::DpopKey,
    error::{Error, Kind},
    json::Object,
    request::{Request, encoded_length, endpoints},
    transport::{ClientSettings, Protocol, Transport, is_loopback},
};
use crate::{
    method::{Method, PerMethod},
    reload::Watched,
    telemetry::{Metrics, Span},
};

/// Where Authlete is, and how to reach it.
pub struct Upstream {
    pub transport: Arc<Transport>,
    pub endpoints: PerMethod<Url>,
    /// The service's id, or its API key.
    pub service: String,
    pub credential: Arc<Watched<Credential>>,
    pub dpop_key: Option<Arc<Watched<DpopKey>>>,
}

pub struct Client {
    upstream: Upstream,
    max_attempts: u32,
    budgets: PerMethod<TpsBudget>,
    cooldowns: PerMethod<cooldown::Cooldown>,
    breakers: PerMethod<breaker::Breaker>,
    /// Places for calls that wait: all the calls in flight but an eighth.
    waiting_room: Semaphore,
    metrics: Arc<Metrics>,
    /// Cancelled when the process is about to exit and calls must answer now.
    cutoff: CancellationToken,
}

impl Client {
    pub fn new(
        upstream: Upstream,
        max_attempts: u32,
        max_in_flight: u32,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            upstream,
            max_attempts,
            budgets: PerMethod::new(|_| retry::budget()),
            cooldowns: PerMethod::default(),
            breakers: PerMethod::default(),
            waiting_room: Semaphore::new(
                (max_in_flight - max_in_flight.div_ceil(8)).max(1) as usize
            ),
            metrics,
            cutoff: CancellationToken::new(),
        }
    }

    pub fn endpoint(&self, method: Method) -> &Url {
        self.upstream.endpoints.get(method)
    }

    /// Ends every call in flight at once, each with an answer that is true.
    pub fn cut_off(&self) {
        self.cutoff.cancel();
    }

    /// Waits for `event`, unless `cut_off` comes first.
    pub async fn unless_cut_off<T>(&self, event: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            value = event => Some(value),
            () = self.cutoff.cancelled() => None,
        }
    }
}

/// Something that must be true at the moment when a request leaves.
pub type Precondition = Arc<dyn Fn() -> bool + Send + Sync>;

/// One caller's dealings with Authlete, over all its requests and attempts.
pub struct Exchange {
    pub deadline: Instant,
    /// Cancelled when the caller has gone.
    pub gone: CancellationToken,
    /// Once this fails, nothing more is sent.
    pub precondition: Option<Precondition>,
    /// A write that was sent is awaited past the deadline, and without the caller.
    pub outlives_deadline: bool,
    pub request_id: HeaderValue,
    pub span: Span,
    pub attempts: u32,
    /// Whether a request was sent again.
    pub has_retried: bool,
    /// The result code in the latest reply.
    pub result_code: Option<String>,
    /// Whether an attempt that failed may have been applied all the same.
    pub in_doubt: bool,
}

impl Exchange {
    pub fn new(deadline: Instant, request_id: HeaderValue, span: Span) -> Self {
        let gone = CancellationToken::new();
        Self {
            deadline,
            gone,
            precondition: None,
            outlives_deadline: false,
            request_id,
            span,
            attempts: 0,
            has_retried: false,
            result_code: None,
            in_doubt: false,
        }
    }

    fn meets_precondition(&self) -> bool {
        self.precondition.as_ref().is_none_or(|holds| holds())
    }

    pub fn asks_for_sandbox_fault(&self) -> bool {
        self.request_id.as_bytes().starts_with(b"sandbox-")
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }
}
