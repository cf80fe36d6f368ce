//! The connections to Authlete. `state.rs` has the rule that they all follow.

mod dial;
mod drain;
mod limit;
mod pool;
mod resolver;
mod send_state;
mod settings;
mod state;
mod upkeep;
mod warm_up;

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use tokio::time::Instant;

use self::{
    drain::{Abandoned, InFlight, Stage},
    pool::{Permit, Pool},
    state::ClientState,
};
pub use self::{
    send_state::SendState,
    settings::{ClientSettings, Protocol, is_loopback},
};
use super::{Error, Kind, Precondition, reply::Reply};

/// Once a request has opened this many connections, a further one costs it an attempt.
pub const FREE_DIALS: u32 = 3;

pub struct Transport {
    pool: Pool,
    abandoned: Abandoned,
}

/// What a request has besides its URL and headers.
pub(super) struct Outgoing<'a> {
    pub body: Option<&'a Bytes>,
    pub is_repeatable: bool,
    pub precondition: Option<&'a Precondition>,
    pub send_state: &'a SendState,
}

/// What has come of a request so far. It outlasts a `fetch` that is cut short.
#[derive(Default)]
pub(super) struct Progress {
    /// The connections that the request has opened in all its attempts, plus one
    /// for each 421 on a connection that was already open.
    pub dials: u32,
    pub reply: Option<Reply>,
    client: Option<Arc<ClientState>>,
}

impl Progress {
    /// Gives no more requests to the connection that carried the latest attempt.
    pub fn retire_connection(&self) {
        self.client.iter().for_each(|client| client.retire());
    }
}

impl Transport {
    pub fn new(settings: ClientSettings) -> Arc<Self> {
        Arc::new(Self { pool: Pool::new(settings), abandoned: Abandoned::default() })
    }

    /// Makes one attempt. `head` builds the request without its body.
    pub(super) async fn fetch(
        &self,
        head: impl Fn() -> Result<reqwest::Request, Error>,
        outgoing: &Outgoing<'_>,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        if self.abandoned.are_too_many() {
            return Err(Error::new(Kind::Unreachable, "too many requests are still unanswered"));
        }
        let dials_before = progress.dials;
        loop {
            let result = match self.pool.acquire(outgoing.is_repeatable, &mut progress.dials).await
            {
                Ok(permit) => self.exchange(permit, head()?, outgoing, progress).await,
                Err(error) => Err(error),
            };
            if progress
                .reply
                .as_ref()
                .is_some_and(|reply| reply.status == StatusCode::MISDIRECTED_REQUEST)
            {
                progress.dials = progress.dials.max(dials_before + 1);
            }
            match result {
                Err(error) if error.kind == Kind::ConnectionClosed => {
                    if progress.dials >= FREE_DIALS.max(dials_before + 1) {
                        return Err(error.into_kind(Kind::Refused));
                    }
                }
                Err(error) if error.kind == Kind::Unreachable => {
                    if !Box::pin(self.pool.settings.resolver.finish_slow_look_up()).await {
                        return Err(error);
                    }
                }
                result => return result,
            }
        }
    }

    /// Sends `request` on the permit's client, and receives the reply.
    async fn exchange(
        &self,
        permit: Permit,
        mut request: reqwest::Request,
        outgoing: &Outgoing<'_>,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        let &Outgoing { body, precondition, send_state, .. } = outgoing;
        let client = progress.client.insert(Arc::clone(&permit.client.state));
        match body {
            Some(body) => *request.body_mut() = Some(send_state.guard(body, precondition, client)),
            // With no body to hold back, it has to count as sent from here on.
            None if send_state.mark_sent() => {}
            None => return Err(Kind::Abandoned.into()),
        }
        let stage = Stage::AwaitingHead(permit.client.http.execute(request));
        let mut in_flight = InFlight { stage, permit, send_state, transport: self };

        if let Stage::AwaitingHead(pending) = &mut in_flight.stage {
            let response = pending.await;
            in_flight.stage = Stage::Ended;
            let response = response.map_err(|error| classify(error, client, send_state))?;
            client.status().last_heard = Instant::now();
            if response.status() == StatusCode::MISDIRECTED_REQUEST {
                client.retire();
            }
            in_flight.stage = Stage::ReadingBody(response);
        }
        if let Stage::ReadingBody(response) = &mut in_flight.stage
            && Reply::receive(response, &mut progress.reply).await?
        {
            in_flight.stage = Stage::Ended;
        }
        Ok(())
    }
}

/// Why a request got no reply.
fn classify(error: reqwest::Error, client: &ClientState, send_state: &SendState) -> Error {
    let (is_connect, error) = (error.is_connect(), Error::from(error));
    if !client.is_http2() {
        error
    } else if is_connect {
        // An HTTP/2 client never dials a second time.
        error.into_kind(Kind::ConnectionClosed)
    } else if error.kind == Kind::Interrupted && send_state.withdraw() {
        error.into_kind(Kind::Refused)
    } else {
        error
    }
}
