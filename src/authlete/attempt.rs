//! One HTTP round trip to Authlete.

use std::{pin::pin, time::Duration};

use http::{
    HeaderName, HeaderValue,
    header::{ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_TYPE},
};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Client, Credential, Error, Exchange, Kind, Object, Request,
    request::Payload,
    rules::Effect,
    transport::{Outgoing, Progress, SendState},
};
use crate::telemetry::Span;

/// Ends an attempt that hangs, however distant the deadline is.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a reply is still awaited once the caller has gone, so that the
/// audit line can say what became of the request.
const ORPHAN_GRACE: Duration = Duration::from_secs(2);

const JSON: HeaderValue = HeaderValue::from_static("application/json");

impl Client {
    pub(super) async fn attempt<T>(
        &self,
        request: &Request,
        credential: &Credential,
        exchange: &mut Exchange,
        span: &Span,
        progress: &mut Progress,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, Error> {
        let send_state = SendState::default();
        exchange.result_code = None;
        let writes = request.rules.effect != Effect::Reads;
        let ended = {
            let outgoing = Outgoing {
                body: if let Payload::Json(body) = &request.payload { Some(body) } else { None },
                is_repeatable: request.is_repeatable(),
                precondition: exchange.precondition.as_ref(),
                send_state: &send_state,
            };
            let head = || self.build_head(request, credential, exchange, span);
            let fetch = pin!(self.upstream.transport.fetch(head, &outgoing, progress));
            self.within_limits(fetch, &send_state, exchange.outlives_deadline && writes, exchange)
                .await
        };
        let reply = match (progress.reply.take(), ended) {
            (Some(reply), Ok(())) => Ok(reply),
            (Some(reply), Err(_)) if reply.is_usable() => Ok(reply),
            (_, ended) => Err(ended.err().unwrap_or(Kind::Interrupted.into())),
        };
        if let Ok(reply) = &reply {
            span.set("http.response.status_code", i64::from(reply.status.as_u16()));
        }
        let result = reply.and_then(|reply| {
            reply.interpret(request, credential, &mut exchange.result_code, read)
        });
        result.map_err(|mut error| {
            let was_sent = !send_state.withdraw();
            if !was_sent && !exchange.meets_precondition() {
                return Kind::PreconditionFailed.into();
            } else if was_sent && error.kind.leaves_doubt() && writes {
                exchange.in_doubt = true;
                error.recovery = request.rules.recovery();
            }
            error
        })
    }

    fn build_head(
        &self,
        request: &Request,
        credential: &Credential,
        exchange: &Exchange,
        span: &Span,
    ) -> Result<reqwest::Request, Error> {
        let mut http = request.line(&self.upstream.endpoints);
        let headers = http.headers_mut();
        // reqwest and hyper add three more.
        headers.reserve(9);
        headers.insert(AUTHORIZATION, credential.header.clone());
        headers.insert(ACCEPT, JSON);
        headers.insert(ACCEPT_ENCODING, const { HeaderValue::from_static("identity") });
        headers
            .insert(const { HeaderName::from_static("request-id") }, exchange.request_id.clone());
        if request.serves_a_write && exchange.asks_for_sandbox_fault() {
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

    /// Runs `fetch` for as long as the attempt may last.
    async fn within_limits(
        &self,
        fetch: impl Future<Output = Result<(), Error>>,
        send_state: &SendState,
        outlives_deadline: bool,
        exchange: &Exchange,
    ) -> Result<(), Error> {
        let limit = Instant::now() + ATTEMPT_TIMEOUT;
        let expired = async {
            sleep_until(limit.min(exchange.deadline)).await;
            if exchange.deadline <= limit && (!outlives_deadline || send_state.withdraw()) {
                return Kind::Deadline.into();
            }
            sleep_until(limit).await;
            Error::new(Kind::Interrupted, "no reply in 60 s")
        };
        let orphaned = async {
            exchange.gone.cancelled().await;
            if !send_state.withdraw() {
                sleep(if outlives_deadline { ATTEMPT_TIMEOUT } else { ORPHAN_GRACE }).await;
            }
        };
        tokio::select! {
            biased;
            ended = fetch => ended,
            error = expired => Err(error),
            () = orphaned => Err(Kind::Abandoned.into()),
            () = self.cutoff.cancelled() => Err(Kind::Stopping.into()),
        }
    }
}
