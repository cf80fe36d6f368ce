//! The connections to Authlete.
//!
//! reqwest keeps one HTTP/2 connection for a client, whose stream limit would
//! queue calls. So there are several clients, called lanes, opened as they fill.

mod lane;
mod limit;
mod send_state;
mod settings;
mod warm;

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use http::Version;

use self::lane::Lane;
pub use self::{
    send_state::SendState,
    settings::{ClientSettings, Protocol, is_loopback},
};
use super::{Error, Kind, receive::Reply};

/// The most requests on one HTTP/2 connection, unless the server allows fewer.
/// It is the least limit that RFC 9113 recommends.
const STREAMS: usize = 100;

pub struct Transport {
    settings: ClientSettings,
    /// Never empty.
    lanes: Mutex<Vec<Arc<Lane>>>,
    /// Whether the latest reply came over HTTP/2; before the first, whether it may.
    is_multiplexed: AtomicBool,
    /// The most requests on one HTTP/2 connection.
    streams: AtomicUsize,
}

/// A request's place on a lane.
struct Seat(Arc<Lane>);

impl Transport {
    pub fn new(settings: ClientSettings) -> reqwest::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            lanes: Mutex::new(vec![Lane::new(&settings)?]),
            is_multiplexed: AtomicBool::new(settings.protocol == Protocol::Auto),
            streams: AtomicUsize::new(STREAMS),
            settings,
        }))
    }

    pub(super) fn base(&self) -> &reqwest::Url {
        &self.settings.base
    }

    /// Sends `request`, whose body `send_state` guards, and fills `received`.
    pub(super) async fn fetch(
        &self,
        request: reqwest::Request,
        send_state: &SendState,
        received: &mut Option<Reply>,
    ) -> Result<(), Error> {
        let is_multiplexed = self.is_multiplexed.load(Relaxed);
        let seat = self.seat(is_multiplexed)?;
        let lane = &seat.0;
        if is_multiplexed && lane.is_dialing() {
            Box::pin(lane.dialed()).await;
        }
        // With no body to hold back, it has to count as sent from here on.
        if request.body().is_none() && !send_state.mark_sent() {
            return Err(Kind::Abandoned.into());
        }
        let response =
            lane.http.execute(request).await.map_err(|error| match Error::from(error) {
                // The connection was retired under it.
                error
                    if is_multiplexed
                        && error.kind == Kind::Interrupted
                        && send_state.withdraw() =>
                {
                    error.into_kind(Kind::Refused)
                }
                error => error,
            })?;
        self.learn(response.version());
        Reply::receive(response, received).await
    }

    fn seat(&self, is_multiplexed: bool) -> reqwest::Result<Seat> {
        let room = if is_multiplexed { self.streams.load(Relaxed) } else { usize::MAX };
        let mut lanes = self.lanes();
        let lane = match lanes.iter().find(|lane| lane.in_flight.load(Relaxed) < room) {
            Some(lane) => lane,
            None => lanes.push_mut(Lane::new(&self.settings)?),
        };
        Ok(Seat::on(lane))
    }

    fn learn(&self, version: Version) {
        self.is_multiplexed.store(version == Version::HTTP_2, Relaxed);
    }

    fn lanes(&self) -> MutexGuard<'_, Vec<Arc<Lane>>> {
        self.lanes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Seat {
    fn on(lane: &Arc<Lane>) -> Self {
        lane.in_flight.fetch_add(1, Relaxed);
        Self(Arc::clone(lane))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}
