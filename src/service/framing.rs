//! gRPC messages to and from HTTP/2 bodies, with tonic's codec.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Response, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use prost::Message;
use tokio::time::{timeout, timeout_at};
use tonic::{
    Code, Status, Streaming,
    body::Body,
    codec::{BufferSettings, EncodeBody},
    codegen::tokio_stream,
    metadata::GRPC_CONTENT_TYPE,
};
use tonic_prost::{ProstDecoder, ProstEncoder};

use super::{Call, error::Error};
use crate::body::{ReadError, read_limited};

const MAX_MESSAGE_BYTES: usize = 256 * 1024;
const MAX_BODY_BYTES: usize = MAX_MESSAGE_BYTES + PREFIX_BYTES;
const PREFIX_BYTES: usize = 5;

/// How long a request may take to arrive, however distant its deadline is.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

const DISCARD_TIMEOUT: Duration = Duration::from_millis(250);

pub fn refuse_compression(headers: &HeaderMap) -> Result<(), Error> {
    match headers.get(const { HeaderName::from_static("grpc-encoding") }) {
        Some(encoding) if encoding != "identity" => Err(Error::Compressed),
        _ => Ok(()),
    }
}

/// Reads the whole body before decoding it. A decoded message can be many times
/// its encoded size, and must not be held while a slow caller ends its stream.
pub async fn decode<M: Message + Default + 'static>(
    body: Incoming,
    call: &Call,
) -> Result<M, Error> {
    let limit = call.exchange.deadline.min(call.started + READ_TIMEOUT);
    let bytes = match timeout_at(limit, read_limited(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => bytes,
        Ok(Err(ReadError::TooLarge)) => return Err(Error::TooLarge),
        Ok(Err(ReadError::Cut(_))) => return Err(Error::Abandoned),
        Err(_) => return Err(Error::SlowRequest),
    };
    let decoder = ProstDecoder::new(buffer_of(bytes.len()));
    let mut messages =
        Streaming::new_request(decoder, Full::new(bytes), None, Some(MAX_MESSAGE_BYTES));
    match (messages.message().await, messages.message().await) {
        (Ok(Some(message)), Ok(None)) => Ok(message),
        (Err(status), _) if status.code() == Code::OutOfRange => Err(Error::TooLarge),
        // prost names the field at fault, never its value.
        (Err(status), _) => Err(Error::Malformed(status.message().into())),
        _ => Err(Error::Malformed("the call must hold exactly one message".into())),
    }
}

/// Reads a refused call's body and keeps none of it. h2 counts data that comes
/// after an answer as errors, and enough of those end the whole connection.
pub async fn discard(body: Incoming) {
    let mut body = Limited::new(body, MAX_BODY_BYTES);
    let _ = timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
}

pub fn encode<M: Message + 'static>(message: M) -> Response<Body> {
    let encoder = ProstEncoder::new(buffer_of(PREFIX_BYTES + message.encoded_len()));
    let body = EncodeBody::new_server(
        encoder,
        tokio_stream::once(Ok(message)),
        None,
        Default::default(),
        None,
    );
    let mut response = Response::new(Body::new(body));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

pub fn encode_status(status: Status) -> Response<Body> {
    let mut response = status.into_http();
    response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("identity"));
    response
}

/// tonic's default is 8 KiB for every message.
fn buffer_of(bytes: usize) -> BufferSettings {
    BufferSettings::new(bytes, 32 * 1024)
}
