//! Knows for certain whether a request's body has left.
//!
//! reqwest's errors do not tell: "connection closed before message completed"
//! also comes after the server has read a whole POST. But Authlete cannot apply
//! a body that the connection never asked us for.

use std::{
    io,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::state::ClientState;
use crate::authlete::request::Precondition;

/// What became of a body. The first to decide that wins: the connection, or the call.
#[derive(Clone, Default)]
pub struct SendState(Arc<OnceLock<Fate>>);

#[derive(PartialEq)]
enum Fate {
    Sent,
    Withdrawn,
}

impl SendState {
    /// A body that is sent only if it is not withdrawn first, and if
    /// `precondition` still holds once a connection is ready to take it.
    pub(super) fn guard(
        &self,
        bytes: &Bytes,
        precondition: Option<&Precondition>,
        client: &Arc<ClientState>,
    ) -> reqwest::Body {
        reqwest::Body::wrap(GuardedBody {
            bytes: Some(bytes.clone()),
            send_state: self.clone(),
            precondition: precondition.cloned(),
            client: Arc::clone(client),
        })
    }

    /// Returns true if the body has not been sent, and now never will be.
    pub fn try_withdraw(&self) -> bool {
        *self.0.get_or_init(|| Fate::Withdrawn) == Fate::Withdrawn
    }

    /// Returns true unless the body was withdrawn.
    pub fn mark_sent(&self) -> bool {
        *self.0.get_or_init(|| Fate::Sent) == Fate::Sent
    }
}

struct GuardedBody {
    bytes: Option<Bytes>,
    send_state: SendState,
    precondition: Option<Precondition>,
    client: Arc<ClientState>,
}

impl http_body::Body for GuardedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.precondition.as_ref().is_some_and(|holds| !holds()) {
            self.send_state.try_withdraw();
        }
        Poll::Ready(self.bytes.take().map(|bytes| match self.send_state.mark_sent() {
            true => Ok(Frame::data(bytes)),
            false => {
                // This resets the stream. Retiring the client keeps such resets from adding up.
                if self.client.is_http2() {
                    self.client.retire();
                }
                Err(io::Error::other("the request was withdrawn"))
            }
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.bytes.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes.as_ref().map_or(0, |bytes| bytes.len() as u64))
    }
}
