//! Lets a call outlive its caller.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

/// A future that, if it is dropped unfinished, cancels `gone` and goes on in a
/// task of its own.
///
/// hyper drops a handler when its caller goes away, and a write that was sent
/// must still end in an audit line. Other calls pay for no second task.
pub struct Detached<T: Send + 'static> {
    future: Option<Pin<Box<dyn Future<Output = T> + Send>>>,
    gone: CancellationToken,
}

impl<T: Send> Detached<T> {
    pub fn new(gone: CancellationToken, future: impl Future<Output = T> + Send + 'static) -> Self {
        Self { future: Some(Box::pin(future)), gone }
    }
}

impl<T: Send> Future for Detached<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(future) = &mut self.future else { return Poll::Pending };
        let output = ready!(future.as_mut().poll(context));
        self.future = None;
        Poll::Ready(output)
    }
}

impl<T: Send> Drop for Detached<T> {
    fn drop(&mut self) {
        if let Some(future) = self.future.take()
            && let Ok(runtime) = Handle::try_current()
        {
            self.gone.cancel();
            runtime.spawn(future);
        }
    }
}
