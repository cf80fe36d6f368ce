//! Lets a call outlive its caller.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use http::Response;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tonic::{Status, body::Body};

/// Set by a call, while it is polled, that wants its caller answered before it ends.
pub type Dismissed = Arc<OnceLock<Status>>;

/// A call that, if it is dropped unfinished, cancels `gone` and goes on in a
/// task of its own.
///
/// hyper drops a handler when its caller goes away, and a write that was sent
/// must still end in an audit line. Other calls pay for no second task.
pub struct Detached {
    future: Option<Pin<Box<dyn Future<Output = Response<Body>> + Send>>>,
    gone: CancellationToken,
    dismissed: Dismissed,
}

impl Detached {
    pub fn new(
        gone: CancellationToken,
        dismissed: Dismissed,
        future: impl Future<Output = Response<Body>> + Send + 'static,
    ) -> Self {
        Self { future: Some(Box::pin(future)), gone, dismissed }
    }
}

impl Future for Detached {
    type Output = Result<Response<Body>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // While it is polled it is not in `self`, so after a panic it is not spawned.
        let Some(mut future) = self.future.take() else { return Poll::Pending };
        let Poll::Ready(response) = future.as_mut().poll(context) else {
            self.future = Some(future);
            // Once it has an answer, hyper drops this, which lets the call go on.
            return self
                .dismissed
                .get()
                .map_or(Poll::Pending, |status| Poll::Ready(Ok(status.clone().into_http())));
        };
        Poll::Ready(Ok(response))
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        if let Some(future) = self.future.take()
            && let Ok(runtime) = Handle::try_current()
        {
            self.gone.cancel();
            runtime.spawn(future);
        }
    }
}
