//! Lets a call outlive its caller, and answer that caller before it ends.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use http::Response;
use tokio::runtime::Handle;
use tonic::{Status, body::Body};

use crate::wait::CallerGone;

/// The future of a call. If hyper drops it unfinished, the call continues in its own task.
///
/// hyper drops it when the caller disconnects or has had an early answer, but a write
/// that was sent still needs its audit line. Other calls do not pay for a second task.
pub struct Detached {
    pub(super) call: Option<BoxFuture<'static, Response<Body>>>,
    /// Only the call itself sets this, while it is being polled, so nothing needs to be woken.
    pub(super) early_answer: Arc<OnceLock<Status>>,
    pub(super) caller_gone: CallerGone,
}

impl Future for Detached {
    type Output = Result<Response<Body>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // The call is taken out while it is polled, so that it is not spawned after a panic.
        let Some(mut call) = self.call.take() else { return Poll::Pending };
        let response = call.poll_unpin(context);
        if response.is_pending() {
            self.call = Some(call);
        }
        match self.early_answer.get() {
            Some(status) => Poll::Ready(Ok(status.clone().into_http())),
            None => response.map(Ok),
        }
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        if let Some(call) = self.call.take()
            && let Ok(runtime) = Handle::try_current()
        {
            self.caller_gone.set();
            // This does not go through `task`, because a call catches and reports its own panic.
            #[expect(clippy::disallowed_methods, reason = "a call catches its own panics")]
            runtime.spawn(call);
        }
    }
}
