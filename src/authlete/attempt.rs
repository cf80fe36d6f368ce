//! One attempt at Authlete: it gets a connection, sends the request and waits for the reply.

use std::{pin::pin, sync::Arc, time::Duration};

use http::StatusCode;
use tokio::time::Instant;

use super::{
    Client, Context, Credential, Error, Kind, Object, Request, Upstream,
    reply::{Meaning, Reply},
    retry::FREE_CONNECTIONS,
    rules::Effect,
    transport::{Acquired, ClientState, Exchange, Pending},
};
use crate::wait::Interruption;

/// Ends an attempt that hangs, however distant the deadline is.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a reply is still awaited once the caller has gone, so that the
/// audit line can say what became of the request.
const GONE_CALLER_GRACE: Duration = Duration::from_secs(2);

/// What happened in one attempt.
pub(super) struct Attempt {
    pub reply: Result<Reply, Error>,
    was_sent: bool,
    /// How many connections the request has opened, or got HTTP 421 on, in all its attempts.
    pub connections_used: u32,
    /// The pooled client that was given the request.
    pub client: Option<Arc<ClientState>>,
}

impl Client {
    /// Makes one attempt, unless it has no connection by `send_by`. `head` builds the HTTP request
    /// without its body, and `used_before` is `connections_used` of the previous attempt.
    pub(super) async fn attempt(
        &self,
        request: &Request,
        head: impl Fn() -> Result<reqwest::Request, Error>,
        context: &Context,
        send_by: Instant,
        used_before: u32,
    ) -> Attempt {
        let (transport, waiter) = (&self.upstream.transport, &context.waiter);
        let mut used = used_before;
        // Every attempt may open at least one new connection.
        let connection_limit = FREE_CONNECTIONS.max(used_before + 1);
        // This loops only while the request has certainly not been sent.
        loop {
            let may_hedge = used == 0;
            let acquiring = pin!(transport.acquire(request.is_repeatable(), may_hedge));
            let Acquired { permit, connections_opened } =
                waiter.until(send_by, acquiring).await.unwrap_or_else(|cause| Acquired {
                    permit: Err(unsent(cause, context)),
                    connections_opened: 0,
                });
            used += connections_opened;
            let client = permit.as_ref().ok().map(|permit| Arc::clone(permit.state()));
            let (mut reply, was_sent) = match permit.and_then(|permit| Ok((permit, head()?))) {
                Ok((permit, head)) => {
                    let precondition = request.precondition.as_ref();
                    let mut exchange = transport.start(permit, head, request.body(), precondition);
                    let ended = await_reply(&mut exchange, request, context, send_by).await;
                    let was_sent = !exchange.try_withdraw();
                    (exchange.into_reply(ended), was_sent)
                }
                Err(error) => (Err(error), false),
            };

            match reply.as_ref().map(|reply| reply.status).map_err(|error| error.kind) {
                // A 421 counts as one connection, even if that came from the pool.
                Ok(StatusCode::MISDIRECTED_REQUEST) => used = used.max(used_before + 1),
                Err(Kind::ConnectionClosed) if used < connection_limit => continue,
                Err(Kind::ConnectionClosed) => {
                    reply = reply.map_err(|error| error.into_kind(Kind::NotProcessed))
                }
                Err(Kind::Unreachable) => {
                    match waiter.until(send_by, Box::pin(transport.finish_slow_look_up())).await {
                        Ok(true) => continue,
                        Ok(false) => {}
                        Err(cause) => reply = Err(unsent(cause, context)),
                    }
                }
                _ => {}
            }
            return Attempt { reply, was_sent, connections_used: used, client };
        }
    }
}

impl Attempt {
    /// Passes the body of a successful reply to `read`. An error says whether the request may have
    /// been applied all the same.
    pub fn interpret<T>(
        &self,
        request: &Request,
        upstream: &Upstream,
        credential: &Credential,
        read: impl Fn(&Object) -> T,
    ) -> Meaning<T> {
        let mut meaning = match &self.reply {
            Ok(reply) => reply.interpret(request, credential, read),
            Err(error) => Meaning { result: Err(error.clone()), result_code: None },
        };
        if let Err(error) = &mut meaning.result {
            if !self.was_sent && !request.meets_precondition() {
                *error = Kind::PreconditionFailed.into();
            } else if self.was_sent && error.kind.leaves_doubt() {
                error.in_doubt = request.rules.effect != Effect::Reads;
                error.recovery = request.rules.recovery();
            }
            error.suspect = upstream.suspect_of(error.kind).map(Into::into);
        }
        meaning
    }
}

/// Receives the reply, for as long as the attempt may last.
async fn await_reply(
    exchange: &mut Exchange<'_, impl Pending>,
    request: &Request,
    context: &Context,
    send_by: Instant,
) -> Result<(), Error> {
    let (waiter, timeout_at) = (&context.waiter, Instant::now() + ATTEMPT_TIMEOUT);
    let received = waiter.until(timeout_at.min(send_by), pin!(exchange.receive())).await;
    let interruption = match received {
        Ok(ended) => return ended,
        Err(cause) if exchange.try_withdraw() && Instant::now() < timeout_at => {
            return Err(unsent(cause, context));
        }
        Err(cause) => cause,
    };

    // A request that has been sent is worth a longer wait, because only its reply says what it did.
    let grace_end = Instant::now() + GONE_CALLER_GRACE;
    let (wait_until, cause) = match interruption {
        _ if context.outlives_deadline && request.rules.effect != Effect::Reads => {
            (timeout_at, Interruption::Deadline)
        }
        Interruption::CallerGone if grace_end < waiter.deadline => (grace_end, interruption),
        _ => (waiter.deadline, Interruption::Deadline),
    };
    let receiving = Box::pin(exchange.receive());
    match waiter.regardless_of_caller(wait_until.min(timeout_at), receiving).await {
        Ok(ended) => ended,
        Err(Interruption::Shutdown) => Err(Interruption::Shutdown.into()),
        Err(_) if timeout_at <= Instant::now() => {
            Err(Error::new(Kind::ServerOrNetwork, "no reply in 60 s"))
        }
        Err(_) => Err(cause.into()),
    }
}

/// The error of a request whose wait ended before it could be sent.
fn unsent(cause: Interruption, context: &Context) -> Error {
    match cause {
        Interruption::Deadline if !context.waiter.time_left().is_zero() => Kind::TooLate.into(),
        cause => cause.into(),
    }
}
