//! A request's message, before tonic decodes it.

use std::{mem, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Body;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use tokio::time::{timeout, timeout_at};
use tonic::{Code, Status};

use super::{Call, Error};

pub const MAX_MESSAGE_BYTES: usize = 256 * 1024;

/// Where tonic stops reading and inflating. It has one limit for both, and gzip
/// makes a message that does not shrink a little longer.
pub const MAX_FRAME_BYTES: usize = MAX_MESSAGE_BYTES + 1024;

const MAX_BODY_BYTES: usize = MAX_FRAME_BYTES + PREFIX_BYTES;
const PREFIX_BYTES: usize = 5;

/// How long a request may take to arrive, however distant its deadline is.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

const DISCARD_TIMEOUT: Duration = Duration::from_millis(250);

const ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");

/// Drops the headers that tonic does not need. Each pins its connection's read buffer.
pub fn keep_only_encoding(headers: &mut HeaderMap) {
    if mem::take(headers).get(ENCODING).is_some_and(|encoding| encoding == "gzip") {
        headers.insert(ENCODING, HeaderValue::from_static("gzip"));
    }
}

pub fn check_encoding(headers: &HeaderMap) -> Result<(), Error> {
    match headers.get(ENCODING) {
        Some(encoding) if encoding != "identity" && encoding != "gzip" => {
            Err(Error::UnknownCompression)
        }
        _ => Ok(()),
    }
}

/// Reads the whole body. A decoded message can be many times its encoded size,
/// and must not be held while a slow caller ends its stream.
pub async fn receive(body: Incoming, call: &Call) -> Result<Bytes, Error> {
    let limit = call.exchange.deadline.min(call.started + READ_TIMEOUT);
    let bytes = timeout_at(limit, read(body)).await.map_err(|_| Error::SlowRequest)??;
    // tonic would act on the first of two messages, and drop the second.
    if bytes.is_empty() || has_more_than_one(&bytes) {
        return Err(Error::Malformed("the call must hold exactly one message".into()));
    }
    Ok(bytes.into())
}

async fn read(mut body: Incoming) -> Result<Vec<u8>, Error> {
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(Error::TooLarge);
    }
    // Each frame is copied: a kept one would pin its connection's read buffer.
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        if let Ok(data) = frame.map_err(|_| Error::Abandoned)?.into_data() {
            if data.len() > MAX_BODY_BYTES - whole.len() {
                return Err(Error::TooLarge);
            }
            whole.extend_from_slice(&data);
        }
    }
    Ok(whole)
}

fn has_more_than_one(body: &[u8]) -> bool {
    body.split_first_chunk::<PREFIX_BYTES>().is_some_and(|([_flag, length @ ..], rest)| {
        rest.len() > u32::from_be_bytes(*length) as usize
    })
}

/// Why tonic did not decode a message. It calls most causes INTERNAL, though
/// they are the caller's.
pub fn undecodable(status: &Status) -> Error {
    match status.code() {
        Code::OutOfRange | Code::ResourceExhausted => Error::TooLarge,
        // prost names the field at fault, never its value.
        _ => Error::Malformed(status.message().into()),
    }
}

/// Reads a refused request's body and keeps none of it. h2 counts data that comes
/// after an answer as errors, and enough of those end the whole connection.
pub async fn discard(body: Incoming) {
    let mut body = Limited::new(body, MAX_BODY_BYTES);
    let _ = timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
}
