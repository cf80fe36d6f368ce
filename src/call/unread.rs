//! Counts a large response against the memory budget while its caller has not read it.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use http::Response;
use http_body::{Body as _, Frame};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::{Status, body::Body};

use crate::{authlete::CallContext, task};

/// A caller is late once it has read nothing of a response for this long, or has not read all of it
/// `GRACE` after its deadline. The grace is for a response that is ready only just in time.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const GRACE: Duration = Duration::from_secs(1);

/// The connection is given a response in pieces of this size, because it cannot be made to drop one.
const PIECE_BYTES: usize = 16 * 1024;

/// Marks a response that has a new token value, and so is never dropped.
#[derive(Clone)]
pub struct HasNewValue;

struct Unread {
    /// `None` once the response has been dropped.
    rest: Arc<Mutex<Option<Rest>>>,
    _is_unwritten: DropGuard,
}

/// What the connection has not been given yet.
struct Rest {
    data: Bytes,
    body: Body,
    last_read: Instant,
}

/// Keeps the charge for the call's replies until `response` has been written. If its caller is late to
/// read it while memory is short, it is dropped. Otherwise one frozen client could shut out everybody's
/// large calls.
pub fn keep_charged(response: Response<Body>, context: &CallContext) -> Response<Body> {
    if context.reply_charge.bytes() == 0 || response.body().is_end_stream() {
        return response;
    }
    let may_drop = response.extensions().get::<HasNewValue>().is_none();
    let charge = Arc::clone(&context.reply_charge);
    let mut shortages = charge.shortages();
    let due = context.waiter.deadline + GRACE;
    response.map(|body| {
        let rest = Arc::new(Mutex::new(Some(Rest {
            data: Bytes::new(),
            body,
            last_read: Instant::now(),
        })));
        let written = CancellationToken::new();
        let unread =
            Unread { rest: Arc::clone(&rest), _is_unwritten: written.clone().drop_guard() };
        let release = async move {
            let late_at =
                || rest.lock().as_ref().map_or(due, |rest| due.min(rest.last_read + LONGEST_PAUSE));
            loop {
                sleep_until(late_at()).await;
                let _ = shortages.changed().await;
                if late_at() <= Instant::now() {
                    break;
                }
            }
            rest.lock().take_if(|_| may_drop);
            drop(charge);
        };
        task::spawn_isolated(async move {
            written.run_until_cancelled(release).await;
        });
        Body::new(unread)
    })
}

impl http_body::Body for Unread {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let mut rest = self.rest.lock();
        let Some(Rest { data, body, last_read }) = &mut *rest else {
            // The caller sees only that its stream is reset.
            return Poll::Ready(Some(Err(Status::internal("the response was not read in time"))));
        };
        *last_read = Instant::now();
        if data.is_empty() {
            match ready!(Pin::new(body).poll_frame(context)?).map(Frame::into_data) {
                Some(Ok(next)) => *data = next,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        // This is a copy, because a slice would keep the whole response in memory.
        let piece = Bytes::copy_from_slice(data.chunks(PIECE_BYTES).next().unwrap_or_default());
        data.advance(piece.len());
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::{BodyExt, Full};
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reader_is_late_after_a_pause_of_10_s_or_a_second_after_its_deadline() {
        // The columns are the deadline and each pause, in milliseconds, and whether all four pieces are read.
        for (deadline, pause, is_read) in
            [(60_000, 9_900, true), (60_000, 10_100, false), (0, 240, true), (0, 260, false)]
        {
            let context = CallContext::without_caller("id", Duration::from_millis(deadline));
            context.reply_charge.raise_for_reply(100_000).unwrap();
            let body = Body::new(Full::new(Bytes::from(vec![0; 4 * PIECE_BYTES])));
            let mut body = keep_charged(Response::new(body), &context).into_body();
            let mut pieces = 0;
            for _ in 0..4 {
                context.reply_charge.raise_to(usize::MAX / 2).unwrap_err();
                sleep(Duration::from_millis(pause)).await;
                pieces += usize::from(body.frame().await.unwrap().is_ok());
            }
            assert_eq!(pieces == 4, is_read, "{deadline} {pause}");
        }
    }
}
