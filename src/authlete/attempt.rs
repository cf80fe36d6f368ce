//! One HTTP round trip to Authlete.

use std::{pin::pin, time::Duration};

use http::{
    HeaderName, HeaderValue,
    header::{ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_TYPE},
};
use tokio::time::Instant;

use super::{
    Client, Context, Credential, Error, Kind, Object, Report, Request,
    request::Payload,
    rules::Effect,
    transport::{Outgoing, Progress, SendState},
};
use crate::{telemetry::Span, wait::Interruption};

/// Ends an attempt that hangs, however distant the deadline is.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a reply is still awaited once the caller has gone, so that the
/// audit line can say what became of the request.
const ORPHAN_GRACE: Duration = Duration::from_secs(2);

const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// What one attempt is made of.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub request: &'a Request,
    pub credential: &'a Credential,
    pub context: &'a Context,
    pub span: &'a Span,
    /// If the request is still waiting for a connection at this time, it is withdrawn.
    pub send_by: Instant,
}

impl Client {
    pub(super) async fn attempt<T>(
        &self,
        attempt: &Attempt<'_>,
        progress: &mut Progress,
        report: &mut Report,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, Error> {
        let Attempt { request, credential, span, .. } = *attempt;
        let send_state = SendState::default();
        report.result_code = None;
        let ended = {
            let outgoing = Outgoing {
                body: if let Payload::Json(body) = &request.payload { Some(body) } else { None },
                is_repeatable: request.is_repeatable(),
                precondition: request.precondition.as_ref(),
                send_state: &send_state,
            };
            let fetch = pin!(self.upstream.transport.fetch(
                || self.build_head(attempt),
                &outgoing,
                progress
            ));
            await_reply(fetch, attempt, &send_state).await
        };
        let reply = match (progress.reply.take(), ended) {
            (Some(reply), Ok(())) => Ok(reply),
            (Some(reply), Err(_)) if reply.is_usable() => Ok(reply),
            (_, ended) => Err(ended.err().unwrap_or(Kind::Interrupted.into())),
        };
        let result = reply.and_then(|reply| {
            span.set("http.response.status_code", i64::from(reply.status.as_u16()));
            reply.interpret(request, credential, &mut report.result_code, read)
        });
        result.map_err(|mut error| {
            let was_sent = !send_state.withdraw();
            if !was_sent && !request.meets_precondition() {
                return Kind::PreconditionFailed.into();
            } else if was_sent && error.kind.leaves_doubt() && request.rules.effect != Effect::Reads
            {
                report.in_doubt = true;
                error.recovery = request.rules.recovery();
            }
            error
        })
    }

    fn build_head(&self, attempt: &Attempt) -> Result<reqwest::Request, Error> {
        let Attempt { request, credential, context, span, .. } = *attempt;
        let mut http = request.line(&self.upstream.endpoints);
        let headers = http.headers_mut();
        // reqwest and hyper add three more.
        headers.reserve(9);
        headers.insert(AUTHORIZATION, credential.header.clone());
        headers.insert(ACCEPT, JSON);
        headers.insert(ACCEPT_ENCODING, const { HeaderValue::from_static("identity") });
        headers.insert(const { HeaderName::from_static("request-id") }, context.request_id.clone());
        if request.serves_a_write && context.asks_for_sandbox_fault() {
            headers.insert("sandbox-fault", HeaderValue::from_static("skip"));
        }
        span.propagate(headers);
        if let Payload::Json(_) = request.payload {
            headers.insert(CONTENT_TYPE, JSON);
        }
        if let Some(key) = &self.upstream.dpop_key {
            let proof = key.get().prove(&http, &credential.secret);
            let proof =
                proof.ok_or_else(|| Error::new(Kind::Misconfigured, "the DPoP key cannot sign"))?;
            http.headers_mut().insert("dpop", proof);
        }
        Ok(http)
    }
}

/// Runs `fetch` for as long as the attempt may last.
async fn await_reply(
    mut fetch: impl Future<Output = Result<(), Error>> + Unpin,
    Attempt { request, context, send_by, .. }: &Attempt<'_>,
    send_state: &SendState,
) -> Result<(), Error> {
    let (waiter, limit) = (&context.waiter, Instant::now() + ATTEMPT_TIMEOUT);
    let mut result = waiter.until(limit.min(*send_by), &mut fetch).await;

    // If the request was sent, its reply is worth a longer wait: it says whether the write happened.
    if let Err(first @ (Interruption::Deadline | Interruption::CallerGone)) = result
        && !send_state.withdraw()
    {
        let grace_end = Instant::now() + ORPHAN_GRACE;
        let (end, cause) = match first {
            _ if context.outlives_deadline && request.rules.effect != Effect::Reads => {
                (limit, Interruption::Deadline)
            }
            Interruption::CallerGone if grace_end < waiter.deadline => (grace_end, first),
            _ => (waiter.deadline, Interruption::Deadline),
        };
        let longer = Box::pin(waiter.regardless_of_caller(end.min(limit), fetch)).await;
        result = longer.map_err(|then| if then == Interruption::Deadline { cause } else { then });
    }
    match result {
        Ok(ended) => ended,
        Err(Interruption::Deadline) if limit <= Instant::now() => {
            Err(Error::new(Kind::Interrupted, "no reply in 60 s"))
        }
        Err(Interruption::Deadline) if !waiter.time_left().is_zero() => Err(Kind::TooLate.into()),
        Err(interruption) => Err(interruption.into()),
    }
}
