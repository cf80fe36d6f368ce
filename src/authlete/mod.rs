//! The client of Authlete's REST API. It knows nothing of gRPC.

mod attempt;
mod breaker;
mod code;
mod context;
mod credential;
mod doubt;
mod dpop;
mod error;
mod head;
mod json;
mod last_moment;
mod pace;
mod reply;
mod request;
mod retry;
pub mod rules;
mod send;
mod transport;
pub mod wire;

use std::sync::Arc;

use reqwest::Url;
use tower::retry::budget::TpsBudget;

use self::{breaker::Breaker, last_moment::RoundTrip, pace::Pacer};
pub use self::{
    code::is_no_such_token,
    context::{CallContext, Report, Sent, Stage},
    credential::{Credential, Scheme},
    doubt::Doubt,
    dpop::DpopKey,
    error::{AuthleteError, Kind},
    json::Object,
    request::{AuthleteRequest, Precondition, encoded_length, endpoints},
    transport::{ClientSettings, Protocol, Transport, is_loopback},
};
use crate::{
    method::{Method, PerMethod},
    reload::Watched,
    telemetry::Metrics,
};

/// Where Authlete is, and how to reach it.
pub struct Upstream {
    pub transport: Arc<Transport>,
    pub endpoints: PerMethod<Url>,
    /// The service's id, or its API key.
    pub service: String,
    pub credential: Arc<Watched<Credential>>,
    pub dpop_key: Option<Arc<Watched<DpopKey>>>,
}

impl Upstream {
    /// What on this machine may be the cause of a failure of this kind.
    fn suspect_of(&self, kind: Kind) -> Option<String> {
        match kind {
            Kind::Unauthorized | Kind::AccessDenied | Kind::BadRequest
                if self.dpop_key.is_some() =>
            {
                Some(self.transport.clock_skew.fault()? + ", so its DPoP proofs may be refused")
            }
            Kind::Unreachable | Kind::Tls => {
                let (_, variable) = self.transport.settings.proxy.as_ref()?;
                Some(format!("the proxy in {variable} is in use"))
            }
            _ => None,
        }
    }
}

pub struct Client {
    pub upstream: Upstream,
    max_attempts: u32,
    guards: PerMethod<Guards>,
    pub pacer: Arc<Pacer>,
    metrics: Arc<Metrics>,
}

/// What holds back the requests to one of Authlete's endpoints when it is in trouble.
struct Guards {
    retry_budget: TpsBudget,
    round_trip: RoundTrip,
    breaker: Breaker,
}

impl Client {
    /// `ceiling` is the most requests that it may send in a second.
    pub fn new(
        upstream: Upstream,
        max_attempts: u32,
        ceiling: Option<f64>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let guards = PerMethod::new(|_| Guards {
            retry_budget: retry::budget(),
            round_trip: RoundTrip::default(),
            breaker: Breaker::default(),
        });
        Self { upstream, max_attempts, guards, pacer: Pacer::start(ceiling), metrics }
    }

    fn guards(&self, method: Method) -> &Guards {
        self.guards.get(method.endpoint())
    }

    pub fn endpoint(&self, method: Method) -> &Url {
        self.upstream.endpoints.get(method)
    }
}

#[cfg(test)]
pub mod tests {
    use std::{
        sync::{
            atomic::{AtomicUsize, Ordering::SeqCst},
            mpsc,
        },
        time::Duration,
    };

    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        sync::watch,
        time::{Instant, advance},
    };

    use super::*;
    use crate::telemetry::Sink;

    const HOUR: Duration = Duration::from_secs(3600);
    const SILENCE: &str = "";
    const OK: &str = "HTTP/1.1 200 X\r\ncontent-length: 35\r\n\r\n\
                      {\"action\":\"OK\",\"accessToken\":\"new\"}";
    const THROTTLED: &str = "HTTP/1.1 429 X\r\nretry-after: 9\r\ncontent-length: 0\r\n\r\n";

    /// A client of `listener` that makes one attempt.
    pub fn client_of(listener: &TcpListener, scheme: &str, protocol: Protocol) -> Client {
        let base = Url::parse(&format!("{scheme}://{}", listener.local_addr().unwrap())).unwrap();
        let root = rcgen::generate_simple_self_signed(vec!["localhost".to_owned()]).unwrap();
        let settings = ClientSettings::new(base.clone(), protocol, vec![root.cert.der().clone()]);
        let upstream = Upstream {
            transport: Transport::new(settings.unwrap()),
            endpoints: endpoints(&base, None),
            service: "1000".into(),
            credential: Watched::fixed(Credential::new(&Scheme::Bearer, "secret").unwrap()),
            dpop_key: None,
        };
        Client::new(upstream, 1, None, Arc::new(Metrics::new(&Sink::default())))
    }

    /// A client of an Authlete that gives every request `reply`, and the count of those requests.
    async fn answered_with(reply: &'static str) -> (Client, watch::Receiver<usize>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = client_of(&listener, "http", Protocol::Http1);
        let (counter, count) = watch::channel(0_usize);
        tokio::spawn(async move {
            while let Ok((mut socket, _)) = listener.accept().await {
                let counter = counter.clone();
                tokio::spawn(async move {
                    let mut request = Vec::<u8>::new();
                    while let Ok(1..) = socket.read_buf(&mut request).await {
                        if request.ends_with(b"}") {
                            request.clear();
                            counter.send_modify(|count| *count += 1);
                            let _ = socket.write_all(reply.as_bytes()).await;
                        }
                    }
                });
            }
        });
        (client, count)
    }

    /// A paused clock jumps ahead whenever the runtime waits for a socket, unless a blocking task is
    /// running. This runs one until the result is dropped.
    fn hold_the_clock() -> mpsc::Sender<()> {
        let (hold, released) = mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || released.recv_timeout(Duration::from_secs(60)));
        hold
    }

    fn request(kind: &str) -> AuthleteRequest {
        let update = wire::Update { access_token: Some("old"), ..Default::default() };
        match kind {
            "read" => AuthleteRequest::read(&update),
            "update" => AuthleteRequest::update(update),
            "edit" => AuthleteRequest::update(update)
                .map(|write| AuthleteRequest { precondition: Some(Arc::new(|| true)), ..write }),
            "rotation" => AuthleteRequest::update(wire::Update {
                access_token_value_updated: Some(true),
                ..update
            }),
            "create" => AuthleteRequest::create(wire::Create::default()),
            _ => unreachable!("{kind}"),
        }
        .unwrap()
    }

    /// The outcome of `request`, and whether it is in doubt.
    async fn outcome(
        client: &Client,
        request: &AuthleteRequest,
        context: &CallContext,
    ) -> (Result<(), Kind>, bool) {
        let Sent { result, report } = client.send(request, context, |_| ()).await;
        (result.map_err(|error| error.kind), report.doubt.may_be_applied())
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_is_awaited_for_as_long_as_it_is_wanted_and_at_most_60_s() {
        // The columns are the request, its deadline in seconds, whether it outlives the deadline,
        // whether its caller goes, and when and how it ends.
        for (kind, deadline, outlives_deadline, caller_goes, seconds, expected) in [
            ("read", 3600, false, false, 60, Kind::ServerOrNetwork),
            ("update", 3600, false, false, 60, Kind::ServerOrNetwork),
            ("rotation", 3600, false, false, 60, Kind::ServerOrNetwork),
            ("rotation", 10, false, false, 10, Kind::Deadline),
            ("rotation", 10, false, true, 2, Kind::CallerGone),
            ("rotation", 1, false, true, 1, Kind::Deadline),
            ("rotation", 10, true, false, 60, Kind::ServerOrNetwork),
            ("rotation", 10, true, true, 60, Kind::ServerOrNetwork),
            ("update", 10, true, false, 60, Kind::ServerOrNetwork),
            ("read", 10, true, false, 10, Kind::Deadline),
        ] {
            let row = format!("{kind} {deadline} {outlives_deadline} {caller_goes}");
            let hold = hold_the_clock();
            let (client, mut count) = answered_with(SILENCE).await;
            let mut context = CallContext::without_caller("id", Duration::from_secs(deadline));
            context.write_outlives_deadline = outlives_deadline;
            let request = request(kind);
            let started = Instant::now();
            let mut call = Box::pin(outcome(&client, &request, &context));
            tokio::select! {
                early = &mut call => unreachable!("{row}: {early:?}"),
                arrived = count.changed() => arrived.unwrap(),
            }
            if caller_goes {
                context.waiter.caller_gone.set();
            }
            drop(hold);
            assert_eq!(call.await, (Err(expected), kind != "read"), "{row}");
            let millis = started.elapsed().as_millis();
            assert!((seconds * 1000..seconds * 1000 + 50).contains(&millis), "{row}: {millis}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_attempt_gives_a_connection_3_s() {
        // Where HTTP/2 is possible, a second dial starts after half a second.
        for (protocol, latest) in [(Protocol::Http1, 3050), (Protocol::Auto, 3550)] {
            // It never answers the TLS handshake.
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let client = client_of(&listener, "https", protocol);
            let context = CallContext::without_caller("id", HOUR);
            let started = Instant::now();
            let ended = outcome(&client, &request("rotation"), &context).await;
            assert_eq!(ended, (Err(Kind::Unreachable), false));
            let millis = started.elapsed().as_millis();
            assert!((3000..latest).contains(&millis), "{millis}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_that_needs_its_reply_is_not_sent_in_the_last_250_ms_after_a_long_wait() {
        let _hold = hold_the_clock();
        for (kind, needs_reply) in [
            ("rotation", true),
            ("create", true),
            ("edit", true),
            ("update", false),
            ("read", false),
        ] {
            for (allowed, waited, is_late) in
                [(2000, 1749, false), (2000, 1751, true), (200, 49, false), (200, 51, true)]
            {
                let (client, count) = answered_with(OK).await;
                let context = CallContext::without_caller("id", Duration::from_millis(allowed));
                advance(Duration::from_millis(waited)).await;
                let (result, in_doubt) = outcome(&client, &request(kind), &context).await;
                let expected: (Result<(), Kind>, usize) =
                    if needs_reply && is_late { (Err(Kind::TooLate), 0) } else { (Ok(()), 1) };
                assert_eq!((result, *count.borrow()), expected, "{kind} {allowed} {waited}");
                assert!(!in_doubt);
            }
        }
    }

    #[tokio::test]
    async fn a_write_is_not_sent_if_its_precondition_fails_even_while_it_connects() {
        for checks_that_pass in [0, 1] {
            let (client, count) = answered_with(OK).await;
            let checks = AtomicUsize::new(0);
            let holds = move || checks.fetch_add(1, SeqCst) < checks_that_pass;
            let write =
                AuthleteRequest { precondition: Some(Arc::new(holds)), ..request("update") };
            let ended = outcome(&client, &write, &CallContext::without_caller("id", HOUR)).await;
            assert_eq!(ended, (Err(Kind::PreconditionFailed), false));
            assert_eq!(*count.borrow(), 0);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_429_holds_back_calls_and_probes_for_exactly_as_long_as_it_asks() {
        let _hold = hold_the_clock();
        let (client, count) = answered_with(THROTTLED).await;
        for (pause, requests) in [(0, 1), (8990, 1), (20, 2)] {
            advance(Duration::from_millis(pause)).await;
            let context = CallContext::without_caller("id", Duration::from_millis(5));
            let ended = outcome(&client, &request("update"), &context).await;
            assert_eq!(ended, (Err(Kind::RateLimited), false));
            let probed = client.probe(Method::Update, HOUR).await;
            assert_eq!(probed.unwrap_err().kind, Kind::RateLimited);
            assert_eq!(*count.borrow(), requests);
        }
    }
}
