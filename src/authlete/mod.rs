//! The client of Authlete's REST API. It knows nothing of gRPC.

mod attempt;
mod breaker;
mod context;
mod cooldown;
mod credential;
mod dpop;
mod error;
mod follow_up;
mod head;
mod last_moment;
mod reply;
mod request;
mod retry;
pub mod rules;
mod send;
mod transport;
pub mod wire;

use std::sync::Arc;

use reqwest::Url;
use tower::retry::budget::TpsBudget;

use self::{breaker::Breaker, cooldown::Cooldown};
pub use self::{
    context::{Context, Report},
    credential::{Credential, Scheme},
    dpop::DpopKey,
    error::{Error, Kind},
    reply::{Object, code::is_no_such_token},
    request::{Precondition, Request, encoded_length, endpoints},
    transport::{ClientSettings, Protocol, Transport, is_loopback},
};
use crate::{
    method::{Method, PerMethod},
    reload::Watched,
    telemetry::Metrics,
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

impl Upstream {
    /// What on this machine may be the cause of a failure of this kind.
    fn suspect_of(&self, kind: Kind) -> Option<String> {
        match kind {
            Kind::Unauthorized | Kind::AccessDenied | Kind::BadRequest
                if self.dpop_key.is_some() =>
            {
                Some(self.transport.clock_skew.fault()? + ", so its DPoP proofs may be refused")
            }
            Kind::Unreachable | Kind::Tls => {
                Some(format!("the proxy in {} is in use", self.transport.proxy_variable()?))
            }
            _ => None,
        }
    }
}

pub struct Client {
    upstream: Upstream,
    max_attempts: u32,
    guards: PerMethod<Guards>,
    metrics: Arc<Metrics>,
}

/// What holds back the requests to one of Authlete's endpoints when it is in trouble.
struct Guards {
    retry_budget: TpsBudget,
    cooldown: Cooldown,
    breaker: Breaker,
}

impl Client {
    pub fn new(upstream: Upstream, max_attempts: u32, metrics: Arc<Metrics>) -> Self {
        let guards = PerMethod::new(|_| Guards {
            retry_budget: retry::budget(),
            cooldown: Cooldown::default(),
            breaker: Breaker::default(),
        });
        Self { upstream, max_attempts, guards, metrics }
    }

    fn guards(&self, method: Method) -> &Guards {
        self.guards.get(method.endpoint())
    }

    pub fn endpoint(&self, method: Method) -> &Url {
        self.upstream.endpoints.get(method)
    }
}
