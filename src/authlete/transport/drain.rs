//! Lets a request that was sent on HTTP/2 run to its end, after its call has stopped waiting.
//!
//! Dropping the request would reset its stream. Gateways take many resets for an
//! attack, and close the connection with everybody's requests on it.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use reqwest::Response;
use tokio::{runtime::Handle, time::Instant};

use super::{SendState, Transport, pool::Permit};
use crate::authlete::reply::MAX_REPLY_BYTES;

/// With this many abandoned requests open, no more requests are sent. That
/// happens only if Authlete hangs, and awaited requests keep dozens of connections open.
const MAX_ABANDONED: usize = 4096;

/// Counts the abandoned requests of all clients.
#[derive(Default)]
pub struct Abandoned(Arc<AtomicUsize>);

impl Abandoned {
    pub fn are_too_many(&self) -> bool {
        self.0.load(Relaxed) >= MAX_ABANDONED
    }
}

/// A request's future, which must be free to move to a task of its own.
pub trait Pending: Future<Output = reqwest::Result<Response>> + Send + Unpin + 'static {}

impl<F: Future<Output = reqwest::Result<Response>> + Send + Unpin + 'static> Pending for F {}

pub enum Stage<F> {
    AwaitingHead(F),
    ReadingBody(Response),
    Ended,
}

/// A request on a client. If it is dropped before it has ended, it drains in the background.
pub struct InFlight<'a, F: Pending> {
    pub stage: Stage<F>,
    pub permit: Permit,
    pub send_state: &'a SendState,
    pub transport: &'a Transport,
}

impl<F: Pending> Drop for InFlight<'_, F> {
    fn drop(&mut self) {
        let state = &self.permit.client.state;
        // A body that has not left must not leave now, and on HTTP/1.1 the connection is its own.
        if matches!(self.stage, Stage::Ended) || self.send_state.withdraw() || !state.is_http2() {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        let stage = std::mem::replace(&mut self.stage, Stage::Ended);
        let (state, total) = (Arc::clone(state), Arc::clone(&self.transport.abandoned.0));
        let streams = self.transport.pool.streams.load(Relaxed);
        total.fetch_add(1, Relaxed);
        state.update_and_notify(|status| {
            status.abandoned += 1;
            // Closing the connection is the only safe way to get these streams back.
            status.is_retired |= status.abandoned * 2 > streams;
        });
        runtime.spawn(async move {
            let draining = async {
                let response = match stage {
                    Stage::AwaitingHead(pending) => {
                        pending.await.ok().inspect(|_| state.status().last_heard = Instant::now())
                    }
                    Stage::ReadingBody(response) => Some(response),
                    Stage::Ended => None,
                };
                let Some(mut response) = response else { return };
                // A body that is not read would use up the connection's flow-control window.
                let mut bytes = 0_usize;
                while let Ok(Some(chunk)) = response.chunk().await {
                    bytes = bytes.saturating_add(chunk.len());
                    if bytes > MAX_REPLY_BYTES {
                        state.retire();
                    }
                }
            };
            state.may_close.run_until_cancelled(draining).await;
            state.update_and_notify(|status| status.abandoned -= 1);
            total.fetch_sub(1, Relaxed);
        });
    }
}
