//! The id that follows a call through the logs of its caller, this server and Authlete.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::text::is_printable_ascii;

/// Every answer has this header. `serve` takes an error without it for tonic's own.
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_REQUEST_ID_BYTES: usize = 128;

/// The caller's id if it is short and printable, else a new one.
pub fn request_id(headers: &HeaderMap) -> HeaderValue {
    let usable = |id: &&HeaderValue| {
        (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()) && is_printable_ascii(id.as_bytes())
    };
    let mut id = headers.get(REQUEST_ID).filter(usable).cloned().unwrap_or_else(|| {
        let mut digits = [b'0'; 16];
        let _ = hex::encode_to_slice(fastrand::u64(..).to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).unwrap_or_else(|_| fastrand::u64(..).into())
    });
    // An id never recurs, so this keeps it out of HTTP/2's header tables, where it would only cost time.
    id.set_sensitive(true);
    id
}
