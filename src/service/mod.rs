//! `TokenService`. Every RPC takes the one path in `Service::process`.

mod audit;
mod convert;
mod create;
mod delete;
mod details;
mod follow_up;
mod get;
mod hint;
mod idempotency;
mod list;
mod operation;
mod revoke;
mod update;
mod validate;
mod warning;

mod generated {
    include!(concat!(env!("OUT_DIR"), "/server/authlete.token.v1.rs"));
}

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use authlete_grpc::v1::*;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::Full;
use tonic::{Request, Response, Status, body::Body};
use tower::Service as _;

pub use self::generated::token_service_server::SERVICE_NAME as NAME;
pub use self::update::{KnownIds, ReadTrust};
use self::{
    generated::token_service_server::{TokenService, TokenServiceServer},
    operation::Operation,
};
use crate::{
    access::Unidentified,
    authlete::{self, AuthleteError, AuthleteRequest, Kind, Object, Report, Sent},
    call::{Admission, Call, CallError, HasNewValue, NewValue, Violations, catch_panic},
    redact,
    store::{Store, StoreError},
    wait::{Interruption, NoRoom, Waiter},
};

/// The store counts as down only if it was given at least this long to answer.
const SHORTEST_STORE_SILENCE: Duration = Duration::from_millis(100);

pub struct Service {
    pub authlete: Arc<authlete::Client>,
    pub admission: Arc<Admission>,
    pub store: Store,
    pub known_ids: KnownIds,
    pub read_trust: ReadTrust,
    pub idempotency_window: Duration,
}

/// The service, together with the one call that it is to handle.
struct Handler {
    service: Arc<Service>,
    call: Arc<Call>,
}

type RpcResult<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl TokenService for Handler {
    async fn update(&self, request: Request<TokenUpdateRequest>) -> RpcResult<TokenUpdateResponse> {
        self.answer(request.get_ref()).await
    }

    async fn get(&self, request: Request<TokenGetRequest>) -> RpcResult<TokenGetResponse> {
        self.answer(request.get_ref()).await
    }

    async fn list(&self, request: Request<TokenListRequest>) -> RpcResult<TokenListResponse> {
        self.answer(request.get_ref()).await
    }

    async fn revoke(&self, request: Request<TokenRevokeRequest>) -> RpcResult<TokenRevokeResponse> {
        self.answer(request.get_ref()).await
    }

    async fn delete(&self, request: Request<TokenDeleteRequest>) -> RpcResult<TokenDeleteResponse> {
        self.answer(request.get_ref()).await
    }

    async fn create(&self, request: Request<TokenCreateRequest>) -> RpcResult<TokenCreateResponse> {
        self.answer(request.get_ref()).await
    }
}

impl Handler {
    async fn answer<R: Operation>(&self, request: &R) -> RpcResult<R::Response> {
        // A method must change its call, but tonic only lends the handler. So the call goes on as a
        // copy, and the original is used again only if this never runs.
        let mut call = Call::clone(&self.call);
        let result = catch_panic(pin!(self.service.process(request, &mut call))).await.flatten();
        let response = result.map_err(|error| call.fail(error))?;
        call.succeed(R::warnings(&response));
        let mut response = Response::new(response);
        let replays_new_value = call.audit.replayed && request.recovery().is_some();
        if replays_new_value || !matches!(call.new_value, NewValue::None) {
            response.extensions_mut().insert(HasNewValue);
        }
        Ok(response)
    }
}

impl Service {
    /// Has tonic's generated server decode the message of `call`, and pass it to the handler.
    pub fn handle(
        self: Arc<Self>,
        call: Arc<Call>,
        request: http::Request<Full<Bytes>>,
    ) -> BoxFuture<'static, Result<http::Response<Body>, Infallible>> {
        // tower asks for `poll_ready` before `call`, but the generated server is always ready.
        TokenServiceServer::new(Handler { service: self, call }).call(request)
    }

    async fn process<R: Operation>(
        &self,
        request: &R,
        call: &mut Call,
    ) -> Result<R::Response, CallError> {
        // The audit line says what was asked for, even if the call is refused.
        let changes = request.requested_changes(call.now);
        let secrets = request.secrets();
        let values = changes.property_values();
        call.redact_request_id_if(|id| redact::holds_secret(id, &secrets));
        audit::request(request, &changes, &secrets, &values, &mut call.audit);
        request.audit_request(call.now, &mut call.audit);

        let caller = call.caller.as_ref().ok_or(Unidentified::Nothing)?;
        self.admission.access.require_enabled(R::METHOD)?;
        // A caller that may not use the method is told that, and not what is wrong with its request.
        if caller.may_call(R::METHOD) {
            let mut violations = Violations::default();
            request.validate(call.now, &mut violations);
            violations.into_result().map_err(CallError::Invalid)?;
        }
        caller.permit(R::METHOD, &changes, &secrets)?;

        let result = match request.idempotency_key() {
            "" => request.run(&changes, self, call).await,
            // Boxed, so that other calls do not carry this one's state.
            _ => Box::pin(idempotency::run_once(request, &changes, self, call)).await,
        };
        let mut response = result.map_err(|error| add_hint(error, request.identifier()))?;
        R::withhold(&mut response, call.caller.as_ref().ok_or(Unidentified::Nothing)?);
        Ok(response)
    }

    /// Takes the turn for `request` in advance, so that the call holds no lock while it waits for one.
    async fn take_turn(
        &self,
        request: &AuthleteRequest,
        call: &mut Call,
    ) -> Result<(), AuthleteError> {
        let Sent { result, report } = self.authlete.wait_for_turn(request, &call.context).await;
        call.record(&report);
        call.context.turn = Some(result?);
        Ok(())
    }

    /// Sends a request. One that is not safe to repeat is logged first, in case the process dies.
    async fn send<T>(
        &self,
        request: &AuthleteRequest,
        call: &mut Call,
        read: impl Fn(&Object) -> T,
    ) -> Sent<T> {
        if !request.is_repeatable() {
            // After a crash, a request that was still waiting for its turn must not look lost.
            if let Err(error) = self.take_turn(request, call).await {
                return Sent { result: Err(error), report: Report::default() };
            }
            call.log_sending();
            // This stays so if sending panics.
            call.new_value = NewValue::InDoubt;
        }
        let sent = self.authlete.send(request, &call.context, read).await;
        call.context.turn = None;
        call.record(&sent.report);
        if !request.is_repeatable() {
            call.new_value = match sent.result {
                Ok(_) => NewValue::Received,
                Err(_) if sent.report.doubt.may_be_applied() => NewValue::InDoubt,
                Err(_) => NewValue::None,
            };
        }
        sent
    }

    /// Waits for a lock or an idempotency key that another call has.
    async fn wait_for<T>(
        &self,
        event: impl Future<Output = T>,
        waiter: &Waiter,
    ) -> Result<T, CallError> {
        match waiter.queue(pin!(event)).await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(NoRoom)) | Err(Interruption::Deadline) => Err(CallError::TokenBusy),
            Err(interruption) => Err(CallError::Interrupted(interruption)),
        }
    }

    /// Waits for an answer from the store. If none comes, the store is down, not busy.
    async fn ask_store<T>(
        &self,
        answer: impl Future<Output = Result<T, StoreError>>,
        waiter: &Waiter,
    ) -> Result<T, CallError> {
        let had_time = waiter.time_left() >= SHORTEST_STORE_SILENCE;
        match waiter.until(waiter.deadline, pin!(answer)).await {
            Ok(answer) => Ok(answer?),
            Err(Interruption::Deadline) if had_time => Err(StoreError::NoAnswer.into()),
            Err(interruption) => Err(CallError::Interrupted(interruption)),
        }
    }
}

/// Adds to "no such token" a guess at how the identifier was mis-pasted.
fn add_hint(error: CallError, identifier: Option<&str>) -> CallError {
    match (error, identifier.and_then(hint::for_identifier)) {
        (CallError::Authlete(cause), Some(hint)) if cause.kind == Kind::NotFound => {
            CallError::NotFoundWithHint(cause, hint)
        }
        (error, _) => error,
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;
    use tonic_types::StatusExt;

    use super::*;
    use crate::{
        access::{Access, Peer, RequestedChanges},
        authlete::{Protocol, tests::client_of},
        method::Method,
        telemetry::{Metrics, Sink},
    };

    /// No input makes a real method panic, so this request stands in for one.
    impl Operation for () {
        const METHOD: Method = Method::Update;
        type Response = ();

        fn identifier(&self) -> Option<&str> {
            Some("a token")
        }

        fn requested_changes(&self, _: i64) -> RequestedChanges<'_> {
            RequestedChanges::default()
        }

        fn validate(&self, _: i64, _: &mut Violations) {}

        #[expect(clippy::panic)]
        async fn run(
            &self,
            _: &RequestedChanges<'_>,
            _: &Service,
            _: &mut Call,
        ) -> Result<(), CallError> {
            tokio::task::yield_now().await;
            panic!("in a library")
        }
    }

    /// The handler of an anonymous call whose deadline is `timeout` away.
    async fn handler(sink: &Arc<Sink>, timeout: Duration) -> Handler {
        let metrics = Arc::new(Metrics::new(sink));
        let access = Arc::new(Access {
            methods: vec![Method::Update],
            policy: None,
            verifies_certificates: false,
            limiter: Default::default(),
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let service = Arc::new(Service {
            authlete: client_of(&listener, "http", Protocol::Http1).into(),
            admission: Admission::new(
                access,
                Arc::clone(&metrics),
                Arc::clone(sink),
                None,
                timeout,
                1,
            )
            .into(),
            store: Store::in_memory(&metrics),
            known_ids: KnownIds::default(),
            read_trust: ReadTrust::new(Arc::clone(&metrics)),
            idempotency_window: timeout,
        });
        let peer = Peer::new(([127, 0, 0, 1], 1).into(), &[], None);
        let headers = Default::default();
        let mut call = Call::begin(&service.admission, Method::Update, &headers, peer.into());
        assert!(call.identify(&headers).is_ok());
        Handler { service, call: call.into() }
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_store_is_blamed_only_if_it_was_given_100_ms() {
        for (millis, is_blamed) in [(99, false), (100, true)] {
            let Handler { service, call } =
                handler(&Arc::default(), Duration::from_millis(millis)).await;
            let error = service
                .ask_store::<()>(std::future::pending(), &call.context.waiter)
                .await
                .unwrap_err();
            assert_eq!(matches!(error, CallError::Store(_)), is_blamed, "{error}");
        }
    }

    #[tokio::test]
    async fn a_panic_in_a_method_is_internal_and_audited() {
        let sink = Arc::default();
        let status = handler(&sink, Duration::from_secs(10)).await.answer(&()).await.unwrap_err();
        let info = status.get_details_error_info().unwrap();
        assert_eq!((status.code(), &*info.reason), (tonic::Code::Internal, "SERVER_ERROR"));
        for field in [r#"code="INTERNAL""#, "may_be_applied=true", " token="] {
            assert!(sink.pending().contains(field), "{field}");
        }
    }
}
