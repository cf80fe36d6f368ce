//! Receives a reply. One that arrived whole is kept, however it ends.

use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

use http::{StatusCode, header::CONTENT_ENCODING};
use tokio::time::timeout;

use super::{
    Error, Kind, Object,
    encoding::{self, MAX_REPLY_BYTES},
    wait,
};

/// The silence after which a body that is whole is no longer expected to end.
const STALL: Duration = Duration::from_millis(500);

pub struct Reply {
    pub status: StatusCode,
    /// The wait that a failure asks for.
    pub wait: Option<Duration>,
    pub encoding: String,
    pub body: Vec<u8>,
}

impl Reply {
    /// Fills `received` as the reply comes, so that it outlasts this future.
    pub async fn receive(
        mut response: reqwest::Response,
        received: &mut Option<Self>,
    ) -> Result<(), Error> {
        let (status, headers) = (response.status(), response.headers());
        let encodings =
            headers.get_all(CONTENT_ENCODING).iter().filter_map(|value| value.to_str().ok());
        let reply = received.insert(Self {
            status,
            wait: (!status.is_success())
                .then(|| wait::requested(status, headers, SystemTime::now()))
                .flatten(),
            encoding: encodings.collect::<Vec<_>>().join(","),
            body: Vec::new(),
        });
        loop {
            let chunk = match timeout(STALL, response.chunk()).await {
                Ok(chunk) => chunk,
                Err(_) if reply.says_enough() => return Ok(()),
                Err(_) => response.chunk().await,
            };
            // Once a reply has begun, no reset means that the request was not processed.
            let chunk = chunk.map_err(|error| Error::from(error).into_kind(Kind::Interrupted))?;
            let Some(chunk) = chunk else { return Ok(()) };
            if chunk.len() > MAX_REPLY_BYTES - reply.body.len() {
                reply.body.clear();
                return Err(Error::new(Kind::BadResponse, "it is over 4 MiB"));
            }
            reply.body.extend_from_slice(&chunk);
        }
    }

    /// Whether a reply that did not end as HTTP prescribes can be used. A
    /// failure's status says enough without its body.
    pub fn says_enough(&self) -> bool {
        !self.status.is_success()
            || Object::parse_start(&String::from_utf8_lossy(&self.content())).is_some()
    }

    pub fn content(&self) -> Cow<'_, [u8]> {
        encoding::decode(&self.body, &self.encoding)
    }
}
