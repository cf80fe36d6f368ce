//! One reqwest client: a pool of HTTP/1.1 connections, or a single HTTP/2 one.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use tokio::{sync::Notify, time::sleep};
use tower::{Service, ServiceExt, layer::layer_fn};

use super::{ClientSettings, Protocol};

/// Lets hyper put a new connection into its pool.
const POOLING_TIME: Duration = Duration::from_millis(2);

pub struct Lane {
    pub http: reqwest::Client,
    pub in_flight: AtomicUsize,
    dials: Arc<Dials>,
}

#[derive(Default)]
struct Dials {
    under_way: AtomicUsize,
    last_failed: AtomicBool,
    ended: Notify,
}

impl Lane {
    pub fn new(settings: &ClientSettings) -> reqwest::Result<Arc<Self>> {
        let dials = Arc::new(Dials::default());
        let counted = Arc::clone(&dials);
        let layer = layer_fn(move |connector| Dialer(Arc::new((connector, Arc::clone(&counted)))));
        // A layer makes each request dearer, and HTTP/1.1 waits for no other request's dial.
        let http = match settings.protocol {
            Protocol::Auto => settings.client().connector_layer(layer).build()?,
            Protocol::Http1 => settings.client().build()?,
        };
        Ok(Arc::new(Self { http, in_flight: AtomicUsize::new(0), dials }))
    }

    pub fn is_dialing(&self) -> bool {
        self.dials.under_way.load(Relaxed) > 0
    }

    /// Waits for the connection that is being opened, if it is likely to come.
    /// hyper would open one for each request, and then drop all but the first.
    pub async fn dialed(&self) {
        let ended = self.dials.ended.notified();
        if self.is_dialing() && !self.dials.last_failed.load(Relaxed) {
            ended.await;
            sleep(POOLING_TIME).await;
        }
    }
}

/// reqwest's connector, watched. It is behind an `Arc` because reqwest clones
/// it several times for every request.
struct Dialer<S>(Arc<(S, Arc<Dials>)>);

impl<S> Clone for Dialer<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S, To> Service<To> for Dialer<S>
where
    S: Service<To, Future: Send> + Clone + Send + 'static,
    To: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<S::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, to: To) -> Self::Future {
        let (connector, dials) = (*self.0).clone();
        dials.under_way.fetch_add(1, Relaxed);
        let mut dial = Dial { dials, has_connected: false };
        Box::pin(async move { connector.oneshot(to).await.inspect(|_| dial.connected()) })
    }
}

/// Ends when it is dropped, as it is by a timeout.
struct Dial {
    dials: Arc<Dials>,
    has_connected: bool,
}

impl Dial {
    fn connected(&mut self) {
        self.has_connected = true;
    }
}

impl Drop for Dial {
    fn drop(&mut self) {
        self.dials.last_failed.store(!self.has_connected, Relaxed);
        self.dials.under_way.fetch_sub(1, Relaxed);
        self.dials.ended.notify_waiters();
    }
}
