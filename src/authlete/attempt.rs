//! One attempt at Authlete: it gets a connection, sends the request and waits for the reply.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    Client,
    context::{CallContext, Report},
    error::{AuthleteError, Kind},
    head::Secrets,
    json::Object,
    reply::Room,
    request::AuthleteRequest,
    retry::{self, Next, Used},
    rules::Effect,
    transport::{Acquired, ClientState, Exchange, Pending},
};
use crate::{telemetry::Span, wait::Interruption};

/// Ends an attempt that hangs, however distant the deadline is.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a reply is still awaited once the caller has gone, so that the
/// audit line can say what became of the request.
const GONE_CALLER_GRACE: Duration = Duration::from_secs(2);

/// What happened in one attempt.
pub(super) struct Attempt<T> {
    pub result: Result<T, AuthleteError>,
    pub report: Report,
    /// How many connections it opened. An HTTP 421 counts as one, even if that came from the pool.
    pub new_connections: u32,
    /// The pooled client that was given the request, and the secrets that went with it.
    pub client: Option<Arc<ClientState>>,
    pub secrets: Secrets,
}

impl<T> Attempt<T> {
    /// What follows this attempt. It also adds to what the request has `used`.
    pub fn next(&self, used: &mut Used, max_attempts: u32) -> Next {
        let Err(error) = &self.result else { return Next::Stop };
        let (next, now_used) =
            retry::decide(error, self.new_connections, *used, max_attempts, fastrand::f32());
        *used = now_used;
        next
    }
}

impl Client {
    /// Makes one attempt, unless it has no connection by `send_by`, and passes the body of a successful
    /// reply to `read`. With `may_hedge`, a second connection is opened if the first is slow.
    pub(super) async fn attempt<T>(
        &self,
        request: &AuthleteRequest,
        context: &CallContext,
        span: &Span,
        send_by: Instant,
        may_hedge: bool,
        read: impl Fn(&Object) -> T,
    ) -> Attempt<T> {
        let upstream = &self.upstream;
        let secrets = self.upstream.secrets();
        let acquiring = pin!(upstream.transport.acquire(request.is_repeatable(), may_hedge));
        let Acquired { permit, connections_opened } =
            context.waiter.until(send_by, acquiring).await.unwrap_or_else(|cause| Acquired {
                permit: Err(unsent(cause, context)),
                connections_opened: 0,
            });
        let client = permit.as_ref().ok().map(|permit| Arc::clone(permit.state()));

        let head = upstream.head(request, &secrets, &context.request_id, span);
        let (reply, was_sent) = match permit.and_then(|permit| Ok((permit, head?))) {
            Ok((permit, head)) => {
                let precondition = request.precondition.as_ref();
                let mut exchange =
                    upstream.transport.start(permit, head, request.body(), precondition);
                let ended = await_reply(&mut exchange, request, context, send_by).await;
                let was_sent = !exchange.try_withdraw();
                (exchange.into_reply(ended), was_sent)
            }
            Err(error) => (Err(error), false),
        };

        let mut report = Report::default();
        let result = match reply {
            Ok(reply) => {
                span.set("http.response.status_code", i64::from(reply.status.as_u16()));
                let (result, result_code) = reply.interpret(request, &secrets.credential, read);
                report.result_code = result_code;
                report.follow_up = reply.follow_up;
                result
            }
            Err(error) if error.kind == Kind::Unreachable => {
                let look_up = Box::pin(upstream.transport.settings.resolver.finish_slow_look_up());
                match context.waiter.until(send_by, look_up).await {
                    Ok(true) => Err(Kind::SlowLookUp.into()),
                    Ok(false) => Err(error),
                    Err(cause) => Err(unsent(cause, context)),
                }
            }
            Err(error) => Err(error),
        };
        let result = result.map_err(|error| self.explain(error, request, was_sent));
        let error = result.as_ref().err();
        if was_sent && request.rules.effect != Effect::Reads {
            report.doubt = error.map(AuthleteError::doubt).unwrap_or_default();
        }
        let is_misdirected = error.is_some_and(|error| error.status == Some(421));
        let new_connections = connections_opened.max(is_misdirected.into());
        Attempt { result, report, new_connections, client, secrets }
    }

    /// Adds to an attempt's error how to recover from it, and any likely cause.
    fn explain(
        &self,
        mut error: AuthleteError,
        request: &AuthleteRequest,
        was_sent: bool,
    ) -> AuthleteError {
        if !was_sent && !request.meets_precondition() {
            return Kind::PreconditionFailed.into();
        } else if was_sent && error.doubt().may_be_applied() {
            error.recovery = request.rules.recovery();
        }
        error.suspect = self.upstream.suspect_of(error.kind).map(Into::into);
        error
    }
}

/// Receives the reply, for as long as the attempt may last.
async fn await_reply(
    exchange: &mut Exchange<'_, impl Pending>,
    request: &AuthleteRequest,
    context: &CallContext,
    send_by: Instant,
) -> Result<(), AuthleteError> {
    let waiter = &context.waiter;
    let room = Room::for_request(&request.rules.effect, context);
    let timeout_at = Instant::now() + ATTEMPT_TIMEOUT;
    let received = waiter.until(timeout_at.min(send_by), pin!(exchange.receive(&room))).await;
    let interruption = match received {
        Ok(ended) => return ended,
        Err(cause) if exchange.try_withdraw() && Instant::now() < timeout_at => {
            return Err(unsent(cause, context));
        }
        Err(cause) => cause,
    };

    // A request that has been sent is worth a longer wait, because only its reply says what it did.
    let outlives_deadline =
        context.write_outlives_deadline && request.rules.effect != Effect::Reads;
    let grace_end = Instant::now() + GONE_CALLER_GRACE;
    let (wait_until, cause) = match interruption {
        _ if outlives_deadline => (timeout_at, Interruption::Deadline),
        Interruption::CallerGone if grace_end < waiter.deadline => (grace_end, interruption),
        _ => (waiter.deadline, Interruption::Deadline),
    };
    let receiving = Box::pin(exchange.receive(&room));
    match waiter.regardless_of_caller(wait_until.min(timeout_at), receiving).await {
        Ok(ended) => ended,
        Err(Interruption::Shutdown) => Err(Kind::Stopping.into()),
        Err(_) if timeout_at <= Instant::now() => {
            Err(AuthleteError::new(Kind::ServerOrNetwork, "no reply in 60 s"))
        }
        Err(_) if room.has_waited() => Err(AuthleteError::new(
            cause.into(),
            "its reply had begun, but had to wait because too many large replies were in flight",
        )),
        Err(_) => Err(Kind::from(cause).into()),
    }
}

/// The error of a request whose wait ended before it could be sent.
fn unsent(cause: Interruption, context: &CallContext) -> AuthleteError {
    match cause {
        Interruption::Deadline if !context.waiter.time_left().is_zero() => Kind::TooLate.into(),
        cause => Kind::from(cause).into(),
    }
}
