//! One request and its reply, on one pooled client.
//!
//! If a request that was sent on HTTP/2 is dropped, it still runs to its end in the background.
//! Dropping it would reset its stream. Gateways take many resets for an attack, and close the
//! connection with everybody's requests on it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::SystemTime,
};

use bytes::Bytes;
use http::StatusCode;
use reqwest::Response;
use tokio::{runtime::Handle, time::Instant};

use super::{Transport, pool::Permit, send_state::SendState, state::ClientState};
use crate::authlete::{
    error::{AuthleteError, Kind},
    reply::{MAX_REPLY_BYTES, Reply, Room},
    request::Precondition,
};

/// reqwest's future of a response, which must be free to move to a task of its own.
pub trait Pending: Future<Output = reqwest::Result<Response>> + Send + Unpin + 'static {}

impl<F: Future<Output = reqwest::Result<Response>> + Send + Unpin + 'static> Pending for F {}

pub struct Exchange<'a, F: Pending> {
    stage: Stage<F>,
    /// As much of the reply as has arrived.
    reply: Option<Reply>,
    send_state: SendState,
    permit: Permit,
    transport: &'a Transport,
}

enum Stage<F> {
    AwaitingHead(F),
    ReadingBody(Response),
    Ended,
}

impl Transport {
    /// Starts to send `request`. Its `body` leaves only if `precondition` still holds by then.
    pub fn start<'a>(
        &'a self,
        permit: Permit,
        mut request: reqwest::Request,
        body: Option<&Bytes>,
        precondition: Option<&Precondition>,
    ) -> Exchange<'a, impl Pending + use<>> {
        let send_state = SendState::default();
        match body {
            Some(body) => {
                *request.body_mut() = Some(send_state.guard(body, precondition, permit.state()));
            }
            // With no body to hold back, it has to count as sent from here on.
            None => _ = send_state.mark_sent(),
        }
        let stage = Stage::AwaitingHead(permit.client.http.execute(request));
        Exchange { stage, reply: None, send_state, permit, transport: self }
    }
}

impl<F: Pending> Exchange<'_, F> {
    /// Receives the reply. If this is cancelled, calling it again continues where it stopped.
    pub async fn receive(&mut self, room: &Room<'_>) -> Result<(), AuthleteError> {
        if let Stage::AwaitingHead(pending) = &mut self.stage {
            let response = pending.await;
            self.stage = Stage::Ended;
            let response = response.map_err(|error| self.explain(error))?;
            self.permit.state().status().last_heard = Instant::now();
            self.transport.clock_skew.observe(response.headers(), SystemTime::now);
            if response.status() == StatusCode::MISDIRECTED_REQUEST {
                self.permit.state().retire();
            }
            self.reply = Some(Reply::with_head_of(&response));
            self.stage = Stage::ReadingBody(response);
        }
        if let (Stage::ReadingBody(response), Some(reply)) = (&mut self.stage, &mut self.reply)
            && reply.read_body(response, room).await?
        {
            self.permit.state().note_reply(reply.bytes_received());
            self.stage = Stage::Ended;
        }
        Ok(())
    }

    /// Keeps the request from being sent. Returns false if it is too late for that.
    pub fn try_withdraw(&self) -> bool {
        self.send_state.try_withdraw()
    }

    /// Returns the reply, given how `receive` ended. One that was cut short may still be usable.
    pub fn into_reply(mut self, ended: Result<(), AuthleteError>) -> Result<Reply, AuthleteError> {
        match (self.reply.take(), ended) {
            (Some(reply), Err(error)) if !reply.is_usable() => Err(reply.annotate(error)),
            (Some(reply), _) => Ok(reply),
            (None, ended) => Err(ended.err().unwrap_or(Kind::ServerOrNetwork.into())),
        }
    }

    /// Says why the request got no reply.
    fn explain(&self, error: reqwest::Error) -> AuthleteError {
        let is_connect = error.is_connect();
        let error = AuthleteError::from(error);
        if !self.permit.state().is_http2() {
            error
        } else if is_connect {
            // An HTTP/2 client never dials a second time.
            error.into_kind(Kind::ConnectionClosed)
        } else if error.kind == Kind::ServerOrNetwork && self.try_withdraw() {
            error.into_kind(Kind::NotProcessed)
        } else {
            error
        }
    }
}

impl<F: Pending> Drop for Exchange<'_, F> {
    fn drop(&mut self) {
        let client = self.permit.state();
        // A body that has not left must not leave now. On HTTP/1.1, no other request shares the connection.
        if matches!(self.stage, Stage::Ended) || self.try_withdraw() || !client.is_http2() {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        let stage = std::mem::replace(&mut self.stage, Stage::Ended);
        let client = Arc::clone(client);
        let total = Arc::clone(&self.transport.abandoned);
        let streams = self.transport.streams.load(Relaxed);
        total.fetch_add(1, Relaxed);
        client.update_and_notify(|status| {
            status.abandoned += 1;
            // Closing the connection is the only safe way to get these streams back.
            status.is_retired |= status.abandoned * 2 > streams;
        });
        #[expect(
            clippy::disallowed_methods,
            reason = "it serves one connection, like `spawn_isolated`"
        )]
        runtime.spawn(async move {
            client.may_close.run_until_cancelled(drain(stage, &client)).await;
            client.update_and_notify(|status| status.abandoned -= 1);
            total.fetch_sub(1, Relaxed);
        });
    }
}

/// Reads a reply that nobody waits for. Left unread, it would use up the flow-control window.
async fn drain(stage: Stage<impl Pending>, client: &ClientState) {
    let mut response = match stage {
        Stage::AwaitingHead(pending) => {
            let Ok(response) = pending.await else { return };
            client.status().last_heard = Instant::now();
            response
        }
        Stage::ReadingBody(response) => response,
        Stage::Ended => return,
    };
    let mut bytes = 0_usize;
    while let Ok(Some(chunk)) = response.chunk().await {
        bytes = bytes.saturating_add(chunk.len());
        if bytes > MAX_REPLY_BYTES {
            client.retire();
        }
    }
}
