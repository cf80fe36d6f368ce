//! The ways in which a request to Authlete fails.

use std::{error::Error as _, fmt, io, time::Duration};

use super::doubt::Doubt;
use crate::{certificate, wait::Interruption};

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Kind {
    #[error("Authlete refused the request")]
    BadRequest,
    #[error("Authlete forbids the request")]
    Forbidden,
    #[error("Authlete has no such token")]
    NotFound,
    #[error("Authlete reported an internal error")]
    Internal,
    #[error("Authlete refused this server's credentials")]
    Unauthorized,
    #[error("Authlete denies this server's credentials access")]
    AccessDenied,
    #[error("this server's settings do not lead to Authlete's token API")]
    Misconfigured,
    #[error("Authlete's rate limit was reached")]
    RateLimited,
    #[error("this server's own limit on requests to Authlete, --upstream-rate, was reached")]
    OverCeiling,
    #[error("cannot connect to Authlete")]
    Unreachable,
    /// RFC 9113, section 8.7: the request was certainly not processed.
    #[error("Authlete's connection did not take the request")]
    NotProcessed,
    /// The pooled connection had already closed.
    #[error("Authlete's connection did not take the request")]
    ConnectionClosed,
    /// Connecting timed out during a name look-up, which has now found addresses.
    #[error("Authlete's name took too long to look up")]
    SlowLookUp,
    #[error("TLS with Authlete failed")]
    Tls,
    #[error("Authlete is failing, so the circuit breaker is open")]
    BreakerOpen,
    /// HTTP 408 or 5xx, or a connection that broke or fell silent.
    #[error("Authlete failed, or its reply was cut")]
    ServerOrNetwork,
    #[error("Authlete's reply cannot be understood")]
    BadResponse,
    #[error("too many large replies are in flight, so this one was not read; try again shortly")]
    OverBudget,
    #[error("the deadline passed before Authlete answered")]
    Deadline,
    #[error("too little time was left for Authlete's reply, so the request was not sent")]
    TooLate,
    #[error("the caller went away")]
    CallerGone,
    #[error("the server is shutting down")]
    Stopping,
    #[error("the token's lock was lost in the store, so the write was not sent")]
    PreconditionFailed,
}

impl Kind {
    /// Whether a request that was sent and failed like this may have been applied.
    /// Authlete's internal errors include failing to clear a cache after a write.
    pub(super) fn leaves_doubt(self) -> bool {
        matches!(
            self,
            Self::Internal
                | Self::ServerOrNetwork
                | Self::BadResponse
                | Self::Deadline
                | Self::CallerGone
                | Self::Stopping
        )
    }

    /// Whether an outage would fail a request like this.
    pub(super) fn suggests_outage(self) -> bool {
        matches!(self, Self::Deadline | Self::TooLate | Self::CallerGone)
            || self.is_server_or_network_fault()
    }

    /// After such a fault, the same request may well succeed a little later.
    pub(super) fn is_server_or_network_fault(self) -> bool {
        use Kind::*;
        matches!(self, Unreachable | NotProcessed | ConnectionClosed | Tls | ServerOrNetwork)
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub struct AuthleteError {
    pub kind: Kind,
    /// Has no secrets: our own words, or text that went through `scrub`.
    detail: Option<String>,
    /// Something on this machine that may have caused the failure.
    pub suspect: Option<Box<str>>,
    /// How to recover, if the request is in doubt and not safe to repeat. It then gets no retry.
    pub recovery: Option<&'static str>,
    /// The wait that Authlete asked for, if it named one.
    pub wait: Option<Duration>,
    /// The HTTP status, if there was a reply.
    pub status: Option<u16>,
    /// Whether that reply was a complete answer from Authlete itself, and not from a gateway.
    pub(super) is_authletes_answer: bool,
    /// Whether that reply was a failure with neither a result code nor an action.
    pub is_foreign_reply: bool,
}

impl fmt::Display for AuthleteError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.kind {
            Kind::Unauthorized | Kind::AccessDenied if self.is_foreign_reply => {
                f.write_str("access was denied on the way to Authlete, or by Authlete")?
            }
            kind => write!(f, "{kind}")?,
        }
        if let Some(detail) = &self.detail {
            write!(f, " ({detail})")?;
        }
        if self.is_foreign_reply {
            f.write_str(
                "; the reply was not Authlete's JSON, and may come from a firewall or proxy",
            )?;
        }
        if let Some(suspect) = &self.suspect {
            write!(f, "; {suspect}")?;
        }
        Ok(())
    }
}

impl AuthleteError {
    pub(super) fn rate_limited(wait: Duration) -> Self {
        Self { wait: Some(wait), ..Kind::RateLimited.into() }
    }

    /// What may have become of a write that was sent and failed like this.
    pub(super) fn doubt(&self) -> Doubt {
        if !self.kind.leaves_doubt() {
            Doubt::None
        } else if self.is_authletes_answer {
            Doubt::MayBeApplied
        } else if self.status.is_some_and(proves_refusal) {
            // The body was cut, which hides only why the request was refused.
            Doubt::None
        } else {
            Doubt::MayStillLand
        }
    }

    pub(super) fn into_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    pub(super) fn new(kind: Kind, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..kind.into() }
    }
}

impl From<Kind> for AuthleteError {
    fn from(kind: Kind) -> Self {
        Self {
            kind,
            detail: None,
            suspect: None,
            recovery: None,
            wait: None,
            status: None,
            is_authletes_answer: false,
            is_foreign_reply: false,
        }
    }
}

impl From<Interruption> for Kind {
    fn from(interruption: Interruption) -> Self {
        match interruption {
            Interruption::Deadline => Self::Deadline,
            Interruption::CallerGone => Self::CallerGone,
            Interruption::Shutdown => Self::Stopping,
        }
    }
}

impl From<reqwest::Error> for AuthleteError {
    fn from(error: reqwest::Error) -> Self {
        // Delete's URL holds a token.
        let error = error.without_url();
        let mut cause = error.source().unwrap_or(&error);
        while let Some(deeper) = underlying(cause) {
            cause = deeper;
        }
        let kind = match (error.is_connect(), cause.is::<rustls::Error>()) {
            (true, true) => Kind::Tls,
            (true, false) => Kind::Unreachable,
            (false, _) if cause.downcast_ref().is_some_and(is_refusal) => Kind::NotProcessed,
            (false, _) => Kind::ServerOrNetwork,
        };
        let detail = match (cause.downcast_ref().and_then(h2::Error::reason), cause.downcast_ref())
        {
            // A GOAWAY's text is the peer's own, and has not been scrubbed.
            (Some(reason), _) => format!("HTTP/2 {reason:?}"),
            (None, Some(tls)) => certificate::explain(tls),
            (None, None) => cause.to_string(),
        };
        Self::new(kind, detail)
    }
}

/// Whether an HTTP status alone shows that the request was not applied. 408 and 499 do not, because
/// gateways use them for a request that they gave up on.
fn proves_refusal(status: u16) -> bool {
    (300..500).contains(&status) && !matches!(status, 408 | 499)
}

/// h2 gives a peer's GOAWAY only to the streams above its last id. Any other
/// reset leaves doubt.
fn is_refusal(error: &h2::Error) -> bool {
    error.is_remote() && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
}

/// Like `source`, which on an `io::Error` skips the error that it wraps.
fn underlying<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> Option<&'a (dyn std::error::Error + 'static)> {
    match error.downcast_ref::<io::Error>() {
        Some(io) => Some(io.get_ref()?),
        None => error.source(),
    }
}
