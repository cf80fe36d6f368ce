//! Reads an HTTP body without letting the peer choose how much memory it takes.

use bytes::Bytes;
use http_body::Body;
use http_body_util::BodyExt;

pub enum ReadError<E> {
    TooLarge,
    Cut(E),
}

/// Reads a whole body, and stops as soon as it is known to exceed `limit`.
pub async fn read_limited<B>(mut body: B, limit: usize) -> Result<Bytes, ReadError<B::Error>>
where
    B: Body<Data = Bytes> + Unpin,
{
    if body.size_hint().lower() > limit as u64 {
        return Err(ReadError::TooLarge);
    }
    // Each frame is copied: a kept one would pin its connection's read buffer.
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        if let Ok(data) = frame.map_err(ReadError::Cut)?.into_data() {
            if data.len() > limit - whole.len() {
                return Err(ReadError::TooLarge);
            }
            whole.extend_from_slice(&data);
        }
    }
    Ok(whole.into())
}
