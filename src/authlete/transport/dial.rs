//! Gives each reqwest client at most one HTTP/2 connection, opened apart from any call.
//!
//! Left alone, hyper dials once for every request that finds no connection, gives
//! the dial up if that request is dropped, and dials again whenever the connection
//! has closed. The pool could then neither share dials nor prefer a client that works.

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use hyper_util::client::legacy::connect::Connection;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Service, ServiceExt};

use super::state::{ClientState, Phase};

/// How long hyper may take to put a connection into its pool, once it has it.
const POOLING_TIME: Duration = Duration::from_millis(20);

/// Ends a request that was made only to open a connection. reqwest cannot connect without a request,
/// and would send that request if it were given the connection. So this error means success.
#[derive(Debug, thiserror::Error)]
#[error("the connection is open, and is kept for another use")]
pub struct KeptForLater;

/// Wraps reqwest's connector `S`, which makes connections of the type `C`. It is
/// behind an `Arc` because reqwest clones it several times for every request.
pub struct Dialer<S, C>(Arc<Shared<S, C>>);

struct Shared<S, C> {
    connector: S,
    state: Arc<ClientState>,
    /// The first connection, until the first request takes it.
    unused: Mutex<Option<C>>,
    /// When hyper was last given a connection.
    given_at: Mutex<Instant>,
}

impl<S, C> Dialer<S, C> {
    pub fn new(connector: S, state: Arc<ClientState>) -> Self {
        let given_at = Mutex::new(state.created);
        Self(Arc::new(Shared { connector, state, unused: Mutex::new(None), given_at }))
    }
}

impl<S, C> Clone for Dialer<S, C> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S, C, To> Service<To> for Dialer<S, C>
where
    S: Service<To, Response = C, Error = BoxError, Future: Send> + Clone + Send + Sync + 'static,
    C: Connection + Send + 'static,
    To: Send + 'static,
{
    type Response = C;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<C, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, to: To) -> Self::Future {
        let shared = Arc::clone(&self.0);
        Box::pin(async move {
            let Shared { connector, state, unused, given_at } = &*shared;
            let phase = state.status().phase.clone();
            let first = unused.lock().take().inspect(|_| *given_at.lock() = Instant::now());
            if let Some(connection) = first {
                state.status().is_unused = false;
                return Ok(connection);
            } else if let Phase::Http2 = phase {
                let is_being_pooled = given_at.lock().elapsed() < POOLING_TIME;
                match is_being_pooled {
                    // hyper gives the request that connection while we wait.
                    true => sleep(POOLING_TIME).await,
                    false => state.retire(),
                }
                return Err("the connection has closed".into());
            }

            let connection = connector.clone().oneshot(to).await?;
            let is_http2 = connection.connected().is_negotiated_h2();
            *given_at.lock() = Instant::now();
            let is_first = matches!(phase, Phase::Dialing);
            let result = match is_first {
                // This is the pool's own request, which only serves to make reqwest dial.
                true => {
                    *unused.lock() = Some(connection);
                    Err(KeptForLater.into())
                }
                false => Ok(connection),
            };
            if is_first || is_http2 {
                state.update_and_notify(|status| {
                    status.phase = if is_http2 { Phase::Http2 } else { Phase::Http1 };
                    status.is_unused = is_first;
                    status.last_heard = Instant::now();
                });
            }
            result
        })
    }
}
