//! A reply from Authlete. This file receives it, `decode.rs` undoes any compression, and
//! `interpret.rs` decides what it means. A complete JSON body is used even if its stream then fails.

pub mod code;
mod decode;
mod interpret;
mod json;
mod retry_after;
mod scrub;

use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

use http::{HeaderValue, StatusCode, header::CONTENT_ENCODING};
use tokio::time::sleep;

pub use self::{decode::MAX_REPLY_BYTES, interpret::Meaning, json::Object, scrub::SHARED_RUN};
use super::{Error, Kind, follow_up};

/// After this much silence, a body that is already usable is not awaited any longer.
const STALL: Duration = Duration::from_millis(500);

pub struct Reply {
    pub status: StatusCode,
    /// The wait that a failure asks for.
    pub wait: Option<Duration>,
    pub follow_up: Option<HeaderValue>,
    encoding: String,
    body: Vec<u8>,
}

impl Reply {
    /// A reply with the status and the headers of `response`, and no body yet.
    pub fn with_head_of(response: &reqwest::Response) -> Self {
        let (status, headers) = (response.status(), response.headers());
        let encodings =
            headers.get_all(CONTENT_ENCODING).iter().filter_map(|value| value.to_str().ok());
        Self {
            status,
            wait: (!status.is_success())
                .then(|| retry_after::requested(status, headers, SystemTime::now()))
                .flatten(),
            follow_up: follow_up::requested(headers),
            encoding: encodings.collect::<Vec<_>>().join(","),
            body: Vec::new(),
        }
    }

    /// Adds the rest of the body. Returns false if it stopped early, at a stall after a usable body.
    pub async fn read_body(&mut self, response: &mut reqwest::Response) -> Result<bool, Error> {
        loop {
            let stalled = async {
                sleep(STALL).await;
                self.has_usable_body()
            };
            let chunk = tokio::select! {
                biased;
                chunk = response.chunk() => chunk,
                true = stalled => return Ok(false),
            };
            // The server has started to reply, so even REFUSED_STREAM cannot prove that it did nothing.
            let chunk =
                chunk.map_err(|error| Error::from(error).into_kind(Kind::ServerOrNetwork))?;
            let Some(chunk) = chunk else { return Ok(true) };
            if chunk.len() > MAX_REPLY_BYTES - self.body.len() {
                self.body.clear();
                return Err(Error::new(Kind::BadResponse, "it is over 4 MiB"));
            }
            self.body.extend_from_slice(&chunk);
        }
    }

    /// Whether a reply that was cut, or ran out of time, can be used. For a failure,
    /// the HTTP status alone is enough.
    pub fn is_usable(&self) -> bool {
        !self.status.is_success() || self.has_usable_body()
    }

    /// Whether the body has a whole JSON object, or is a proxy's error page. A
    /// failure's JSON counts too, because its result code decides the reason.
    fn has_usable_body(&self) -> bool {
        let content = self.content();
        Object::parse_start(&String::from_utf8_lossy(&content)).is_some()
            || (!self.status.is_success() && content.trim_ascii_start().starts_with(b"<"))
    }

    pub fn content(&self) -> Cow<'_, [u8]> {
        decode::decode(&self.body, &self.encoding)
    }
}
