//! Counts a large response against the memory budget while its caller has not read it.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::time::timeout_at;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::body::Body;

use crate::{authlete::CallContext, task};

/// A piece of a response, which the connection keeps until the caller has room for it.
struct Piece {
    data: Bytes,
    _unwritten: Arc<DropGuard>,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Keeps the charge for the call's replies until all of `body` has been written. The charge ends at the
/// deadline in any case, or one frozen client could shut out everybody's large calls.
pub fn keep_charged(body: Body, context: &CallContext) -> Body {
    if context.reply_charge.bytes() == 0 {
        return body;
    }
    let written = CancellationToken::new();
    let unwritten = Arc::new(written.clone().drop_guard());
    let (charge, deadline) = (Arc::clone(&context.reply_charge), context.waiter.deadline);
    task::spawn_isolated(async move {
        let _ = timeout_at(deadline, written.cancelled()).await;
        drop(charge);
    });
    let attach = move |data| Bytes::from_owner(Piece { data, _unwritten: Arc::clone(&unwritten) });
    Body::new(body.map_frame(move |frame| frame.map_data(&attach)))
}
