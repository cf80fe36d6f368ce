//! A reply from Authlete. This file receives it, `room.rs` finds memory for it, `decode.rs` undoes any
//! compression, and `interpret.rs` decides what it means. A complete JSON body is used even if its
//! stream then fails.

mod decode;
mod interpret;
mod retry_after;
mod room;
mod scrub;

use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

use encoding_rs::UTF_8;
use http::{HeaderName, HeaderValue, StatusCode, header::CONTENT_ENCODING};
use tokio::time::sleep;

pub use self::{
    decode::MAX_REPLY_BYTES,
    room::{Room, WhenFull},
};
use super::{
    error::{AuthleteError, Kind},
    json::Object,
};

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
        let status = response.status();
        let headers = response.headers();
        let encoding = headers.get(CONTENT_ENCODING).and_then(|value| value.to_str().ok());
        Self {
            status,
            wait: (!status.is_success())
                .then(|| retry_after::requested(status, headers, SystemTime::now()))
                .flatten(),
            follow_up: headers.get(const { HeaderName::from_static("sandbox-follow-up") }).cloned(),
            encoding: encoding.unwrap_or_default().to_ascii_lowercase(),
            body: Vec::new(),
        }
    }

    /// Adds the rest of the body. Returns false if it stopped early, because the rest cannot matter.
    pub async fn read_body(
        &mut self,
        response: &mut reqwest::Response,
        room: &Room<'_>,
    ) -> Result<bool, AuthleteError> {
        loop {
            // `content_length` is what has yet to arrive, so a reply that cannot fit is not even begun.
            let rest = response.content_length().map(|rest| rest.min(MAX_REPLY_BYTES as u64));
            let length = MAX_REPLY_BYTES.min(self.body.len() + rest.unwrap_or_default() as usize);
            let is_exact = rest.is_some() && self.encoding.is_empty();
            if room.make(length, if is_exact { length } else { MAX_REPLY_BYTES }).await.is_err() {
                return self.give_up(Kind::OverBudget.into());
            }
            let stalled = async {
                sleep(STALL).await;
                self.is_usable() || self.is_error_page()
            };
            let chunk = tokio::select! {
                biased;
                chunk = response.chunk() => chunk,
                true = stalled => return Ok(false),
            };
            // The server has started to reply, so even REFUSED_STREAM cannot prove that it did nothing.
            let chunk = chunk
                .map_err(|error| AuthleteError::from(error).into_kind(Kind::ServerOrNetwork))?;
            let Some(chunk) = chunk else { break };
            if self.body.len() + chunk.len() > MAX_REPLY_BYTES {
                return self.give_up(AuthleteError::new(Kind::BadResponse, "it is over 4 MiB"));
            }
            self.body.reserve(length.saturating_sub(self.body.len()));
            self.body.extend_from_slice(&chunk);
        }
        let length = self.content().len();
        if room.make(length, length).await.is_err() {
            return self.give_up(Kind::OverBudget.into());
        }
        room.charge.settle_for_reply(length);
        Ok(true)
    }

    /// Drops a body that is over the limit, or that the memory budget has no room for.
    fn give_up(&mut self, error: AuthleteError) -> Result<bool, AuthleteError> {
        self.body = Vec::new();
        // Authlete's failures are short, so this one is a proxy's page, whose status says all that it can.
        if self.status.is_success() { Err(error) } else { Ok(false) }
    }

    /// Whether the reply can be interpreted even if no more of its body arrives.
    pub fn is_usable(&self) -> bool {
        // With any other status, the result code can change the reason, as to "no such token".
        matches!(self.status.as_u16(), 401 | 421 | 429)
            || Object::parse_start(&UTF_8.decode(&self.content()).0).is_some()
    }

    pub fn bytes_received(&self) -> usize {
        self.body.len()
    }

    /// Adds to `error` this reply's status, and the wait that it asks for.
    pub fn annotate(&self, mut error: AuthleteError) -> AuthleteError {
        error.status = Some(self.status.as_u16());
        error.wait = self.wait;
        error
    }

    fn is_error_page(&self) -> bool {
        !self.status.is_success() && self.content().trim_ascii_start().starts_with(b"<")
    }

    pub fn content(&self) -> Cow<'_, [u8]> {
        decode::decompress(&self.body, &self.encoding)
    }
}
