//! Receives a request's message, and checks and inflates it before tonic decodes it.

use std::{io::Read, pin::pin, time::Duration};

use bytes::Bytes;
use flate2::bufread::GzDecoder;
use http::{HeaderMap, HeaderName};
use http_body::Body;
use http_body_util::{BodyExt, Limited};
use tokio::time::timeout;

use super::error::CallError;
use crate::{
    budget::Charge,
    wait::{Interruption, Waiter},
};

pub const MAX_REQUEST_BYTES: usize = 256 * 1024;

/// gzip makes a message that does not shrink a little longer.
const MAX_BODY_BYTES: usize = PREFIX_BYTES + MAX_REQUEST_BYTES + 1024;

/// gRPC puts a flag for compression, and the length, before each message.
const PREFIX_BYTES: usize = 5;

/// How long a request may take to arrive, however distant its deadline is.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

const DISCARD_TIMEOUT: Duration = Duration::from_millis(250);

/// Whether the call says that it may use gzip.
pub fn announces_gzip(headers: &HeaderMap) -> Result<bool, CallError> {
    match headers.get(const { HeaderName::from_static("grpc-encoding") }) {
        Some(encoding) if encoding == "gzip" => Ok(true),
        Some(encoding) if encoding != "identity" => Err(CallError::UnknownCompression),
        _ => Ok(false),
    }
}

/// Reads the whole body, and returns it uncompressed. A decoded message can be many
/// times its encoded size, and must not be held while a slow caller ends its stream.
pub async fn receive(
    body: &mut (impl Body<Data = Bytes> + Unpin),
    allows_gzip: bool,
    charge: &Charge,
    waiter: &Waiter,
) -> Result<Bytes, CallError> {
    let limit = waiter.deadline.min(waiter.started + READ_TIMEOUT);
    let mut frame = match waiter.regardless_of_caller(limit, pin!(read(body, charge))).await {
        Ok(frame) => frame?,
        Err(Interruption::Deadline) => return Err(CallError::SlowRequest),
        Err(interruption) => return Err(CallError::Interrupted(interruption)),
    };
    let malformed = |cause: &str| Err(CallError::Malformed(cause.into()));
    // tonic would act on the first of two messages, and drop the second.
    let (flag, message) = match frame.split_first_chunk::<PREFIX_BYTES>() {
        Some(([flag, length @ ..], message)) => match u32::from_be_bytes(*length) as usize {
            length if length > MAX_BODY_BYTES => return Err(CallError::TooLarge),
            length if length == message.len() => (*flag, message),
            _ => return malformed("the call must hold exactly one message, whole"),
        },
        None => return malformed("the call must hold exactly one message, whole"),
    };
    match flag {
        0 => {}
        1 if allows_gzip => frame = inflate(message)?,
        _ => {
            return malformed(
                "the message is marked as compressed, but `grpc-encoding` is not gzip",
            );
        }
    }
    let message = frame.get(PREFIX_BYTES..).unwrap_or_default();
    if message.len() > MAX_REQUEST_BYTES {
        return Err(CallError::TooLarge);
    }
    charge.raise_for(message)?;
    Ok(frame.into())
}

async fn read(
    body: &mut (impl Body<Data = Bytes> + Unpin),
    charge: &Charge,
) -> Result<Vec<u8>, CallError> {
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(CallError::TooLarge);
    }
    // Each frame is copied: a kept one would pin its connection's read buffer.
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        if let Ok(data) =
            frame.map_err(|_| CallError::Interrupted(Interruption::CallerGone))?.into_data()
        {
            if data.len() > MAX_BODY_BYTES - whole.len() {
                return Err(CallError::TooLarge);
            }
            whole.extend_from_slice(&data);
            charge.raise_to(whole.capacity())?;
        }
    }
    Ok(whole)
}

/// Returns the message with a new prefix. It stops one byte past the limit.
fn inflate(compressed: &[u8]) -> Result<Vec<u8>, CallError> {
    let mut frame = vec![0; PREFIX_BYTES];
    let mut decoder = GzDecoder::new(compressed).take(MAX_REQUEST_BYTES as u64 + 1);
    let length = decoder
        .read_to_end(&mut frame)
        .map_err(|_| CallError::Malformed("its gzip data is broken".into()))?;
    // A second gzip member could hold more fields, and the call must not run without them.
    if length <= MAX_REQUEST_BYTES && !decoder.get_ref().get_ref().is_empty() {
        return Err(CallError::Malformed("more data follows the end of its gzip stream".into()));
    }
    frame.splice(1..PREFIX_BYTES, (length as u32).to_be_bytes());
    Ok(frame)
}

/// Reads a refused request's body and keeps none of it. h2 counts data that comes
/// after an answer as errors, and enough of those end the whole connection.
/// Each piece is shown to `inspect`.
pub async fn discard(
    body: impl Body<Data = Bytes, Error: Into<tower::BoxError>> + Unpin,
    mut inspect: impl FnMut(&[u8]),
) {
    let mut body = Limited::new(body, MAX_BODY_BYTES);
    let reading = async {
        while let Some(Ok(frame)) = body.frame().await {
            inspect(frame.data_ref().map_or(&[], |data| data));
        }
    };
    let _ = timeout(DISCARD_TIMEOUT, reading).await;
}

#[cfg(test)]
mod tests {
    use http_body_util::Full;

    use super::*;
    use crate::budget::MemoryBudget;

    #[tokio::test]
    async fn a_body_is_charged_while_it_arrives() {
        let budget = MemoryBudget::new();
        let others: Vec<_> = (0..400).map(|_| budget.open_charge()).collect();
        assert!(others.iter().any(|charge| charge.raise_to(576 * 1024).is_err()));
        for (bytes, is_refused) in [(2000, false), (200_000, true)] {
            let mut body = Full::new(Bytes::from(vec![0_u8; bytes]));
            let result = read(&mut body, &budget.open_charge()).await;
            assert_eq!(matches!(result, Err(CallError::OverBudget)), is_refused);
        }
    }
}
