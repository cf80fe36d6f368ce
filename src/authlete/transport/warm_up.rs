//! Keeps connections open, so that no call waits for TCP and TLS to a distant
//! server. It takes a request: servers close a connection that has only pings.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use http::{HeaderValue, Method};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Transport,
    pool::{Permit, PooledClient},
    state::Phase,
    upkeep::TICK,
};
use crate::{
    authlete::{
        error::{AuthleteError, Kind},
        reply::{Room, WhenFull},
        request::info_url,
    },
    budget::MemoryBudget,
};

/// The silence after which an idle HTTP/2 connection gets a request. With the
/// timeout, that is just within the silence after which it would be retired.
const HTTP2_INTERVAL: Duration = Duration::from_secs(4);
const TIMEOUT: Duration = Duration::from_secs(4);

const HTTP1_INTERVAL: Duration = Duration::from_secs(10);
const HTTP1_CONNECTIONS: usize = 4;

enum WarmUpError {
    /// No request reached the server.
    NoConnection,
    /// The request got no reply.
    Cut(AuthleteError),
    /// The reply's status, and the wait that it asks for.
    ErrorStatus(http::StatusCode, Option<Duration>),
}

impl WarmUpError {
    /// The pause before the next try, given the pause before this one.
    fn backoff(&self, last: Duration) -> Duration {
        let [least, most] = match self {
            Self::NoConnection => [TICK, Duration::from_secs(10)],
            Self::Cut(_) => [TICK, Duration::from_secs(3600)],
            Self::ErrorStatus(status, _) if status.is_server_error() => {
                [10, 60].map(Duration::from_secs)
            }
            // Firewalls ban an address that causes too many client errors.
            Self::ErrorStatus(..) => [30, 3600].map(Duration::from_secs),
        };
        let asked = if let Self::ErrorStatus(_, wait) = self { *wait } else { None };
        (last * 3).clamp(least, most).max(asked.unwrap_or_default())
    }

    fn cause(&self) -> Option<String> {
        match self {
            Self::NoConnection => None,
            Self::Cut(error) => Some(error.to_string()),
            Self::ErrorStatus(status, _) => Some(format!("HTTP {}", status.as_u16())),
        }
    }
}

impl Transport {
    /// Keeps the connections warm until the process ends.
    pub(super) async fn keep_warm(&self) {
        let mut backoff = Duration::ZERO;
        let mut has_warned = false;
        let mut last_success = None;
        loop {
            match self.warm_up_if_due(last_success).await {
                Ok(false) => {}
                Ok(true) => {
                    if std::mem::take(&mut has_warned) {
                        tracing::info!("the warm-up request works again");
                    }
                    backoff = Duration::ZERO;
                    last_success = Some(Instant::now());
                }
                Err(failure) => {
                    if let Some(cause) = failure.cause().filter(|_| !has_warned) {
                        has_warned = true;
                        tracing::warn!(
                            cause,
                            "the warm-up request, GET /api/info, has failed, and is now sent less \
                             often; allow it at the firewall, or pass --no-warm-up"
                        );
                    }
                    backoff = failure.backoff(backoff);
                    last_success = None;
                    sleep(backoff).await;
                    continue;
                }
            }
            sleep(TICK).await;
        }
    }

    /// Opens the first client if there is none, and warms it. Returns whether that was due.
    async fn warm_up_if_due(&self, last_success: Option<Instant>) -> Result<bool, WarmUpError> {
        if self.live_clients().is_empty() {
            self.open().await.map_err(|_| WarmUpError::NoConnection)?;
        }
        let Some(client) = self.live_clients().into_iter().next() else { return Ok(false) };
        let phase = client.state.status().phase.clone();
        match phase {
            Phase::Http1 => self.warm_http1(&client, last_success).await,
            Phase::Http2 => self.warm_http2(&client).await,
            Phase::Dialing | Phase::Failed(_) => Ok(false),
        }
    }

    async fn warm_http1(
        &self,
        client: &Arc<PooledClient>,
        last_success: Option<Instant>,
    ) -> Result<bool, WarmUpError> {
        match last_success {
            Some(time) if time > client.state.created && time.elapsed() < HTTP1_INTERVAL => {
                return Ok(false);
            }
            Some(_) => {}
            // Send one first, so that a firewall sees one error, not four.
            None => self.send_warm_up(client).await?,
        }
        // Requests that are out together each take a connection.
        try_join_all((0..HTTP1_CONNECTIONS).map(|_| self.send_warm_up(client))).await?;
        Ok(true)
    }

    async fn warm_http2(&self, client: &Arc<PooledClient>) -> Result<bool, WarmUpError> {
        {
            let mut status = client.state.status();
            let is_due = status.is_unused || status.last_heard.elapsed() >= HTTP2_INTERVAL;
            if !is_due || status.awaited + status.abandoned > 0 {
                return Ok(false);
            }
            status.warming_since = Some(Instant::now());
        }
        let result = self.send_warm_up(client).await;
        client.state.update_and_notify(|status| status.warming_since = None);
        result.map(|()| true)
    }

    /// After a failure the client is retired: whatever refused may also cut the connection.
    async fn send_warm_up(&self, client: &Arc<PooledClient>) -> Result<(), WarmUpError> {
        let mut request = reqwest::Request::new(Method::GET, info_url(&self.settings.base));
        let id = HeaderValue::from_static("authlete-grpc-warm-up");
        request.headers_mut().insert("request-id", id);
        let mut exchange = self.start(Permit::new(client), request, None, None);
        let charge = MemoryBudget::new().open_charge();
        let room = Room::new(&charge, WhenFull::Refuse);
        let ended = timeout(TIMEOUT, exchange.receive(&room)).await;
        let ended = ended
            .unwrap_or_else(|_| Err(AuthleteError::new(Kind::ServerOrNetwork, "no reply in 4 s")));
        let failure = match exchange.into_reply(ended) {
            Ok(reply) if reply.status.as_u16() < 400 => return Ok(()),
            Ok(reply) => WarmUpError::ErrorStatus(reply.status, reply.wait),
            Err(error) if error.kind.leaves_doubt() || error.kind == Kind::NotProcessed => {
                WarmUpError::Cut(error)
            }
            Err(_) => WarmUpError::NoConnection,
        };
        client.state.retire();
        Err(failure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(failure: &WarmUpError) -> Vec<u64> {
        let first = failure.backoff(Duration::ZERO);
        let all = std::iter::successors(Some(first), |last| Some(failure.backoff(*last)));
        all.take(7).map(|pause| pause.as_secs()).collect()
    }

    #[test]
    fn a_refusal_backs_off_furthest_and_for_at_least_as_long_as_it_asks() {
        let refused = |status: u16, wait: Option<u64>| {
            WarmUpError::ErrorStatus(status.try_into().unwrap(), wait.map(Duration::from_secs))
        };
        assert_eq!(pauses(&refused(403, None)), [30, 90, 270, 810, 2430, 3600, 3600]);
        assert_eq!(pauses(&refused(503, Some(120))), [120; 7]);
        assert_eq!(
            pauses(&WarmUpError::Cut(Kind::ServerOrNetwork.into())),
            [0, 1, 4, 13, 40, 121, 364]
        );
        assert_eq!(pauses(&WarmUpError::NoConnection), [0, 1, 4, 10, 10, 10, 10]);
    }
}
