//! How long a call may wait, and whether the server has room for it to.

use std::{
    future::{pending, poll_fn},
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

/// A wait this short needs no permit, because it is likely to be one round trip to the store.
const SHORT_WAIT: Duration = Duration::from_millis(20);

/// Why a call had to stop waiting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Interruption {
    Deadline,
    CallerGone,
    Shutdown,
}

/// The waiting room is full.
pub struct NoRoom;

/// Limits how many calls may wait for a lock, a retry or a rate limit, so that
/// they cannot take every slot from the calls that are ready to run.
pub struct WaitingRoom {
    permits: Arc<Semaphore>,
    /// The queue for Authlete's rate limit may take only this many of `permits`, so that it leaves
    /// some for locks.
    queue_share: Arc<Semaphore>,
    /// Further places for that queue alone, so that calls which wait for locks cannot shut it.
    queue_reserve: Arc<Semaphore>,
    /// Cancelled when the process is about to exit, and every call must answer now.
    cutoff: CancellationToken,
}

impl WaitingRoom {
    pub fn new(capacity: usize, cutoff: CancellationToken) -> Arc<Self> {
        let [permits, queue_share, queue_reserve] =
            [capacity, (capacity * 3).div_ceil(4), capacity / 14]
                .map(|count| Semaphore::new(count).into());
        Arc::new(Self { permits, queue_share, queue_reserve, cutoff })
    }
}

/// A place in the queue for Authlete's rate limit, which is free again once this is dropped.
pub struct Place {
    _permits: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

/// Whether a call's caller has gone.
///
/// Setting it wakes nobody. That is not needed, because the call is then moved to a task of its own,
/// which polls it.
#[derive(Clone, Default)]
pub struct CallerGone(Arc<AtomicBool>);

impl CallerGone {
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// Ends one call's waits when its deadline passes, its caller goes or the server stops.
///
/// Each `event` is pinned by whoever waits for it, so that a call's future holds it only once.
#[derive(Clone)]
pub struct Waiter {
    pub started: Instant,
    pub deadline: Instant,
    pub caller_gone: CallerGone,
    room: Arc<WaitingRoom>,
}

impl Waiter {
    pub fn new(time_allowed: Duration, room: Arc<WaitingRoom>) -> Self {
        let started = Instant::now();
        Self { started, deadline: started + time_allowed, caller_gone: CallerGone::default(), room }
    }

    /// A copy whose waits go on when the caller has gone.
    pub fn outliving_caller(&self) -> Self {
        Self { caller_gone: CallerGone::default(), ..self.clone() }
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// Fails if the call should start nothing more at the time `now`.
    pub fn check(&self, now: Instant) -> Result<(), Interruption> {
        if self.caller_gone.is_set() {
            Err(Interruption::CallerGone)
        } else if self.deadline <= now {
            Err(Interruption::Deadline)
        } else if self.room.cutoff.is_cancelled() {
            Err(Interruption::Shutdown)
        } else {
            Ok(())
        }
    }

    /// Waits for `event` until `time`, whether or not the caller is still there.
    pub async fn regardless_of_caller<T>(
        &self,
        time: Instant,
        event: impl Future<Output = T> + Unpin,
    ) -> Result<T, Interruption> {
        // These are async blocks so that an event which is ready at once costs no timer.
        tokio::select! {
            biased;
            value = event => Ok(value),
            () = async { sleep_until(time).await } => Err(Interruption::Deadline),
            () = async { self.room.cutoff.cancelled().await } => Err(Interruption::Shutdown),
        }
    }

    /// Waits for `event` until `time`, unless the caller goes first.
    pub async fn until<T>(
        &self,
        time: Instant,
        event: impl Future<Output = T> + Unpin,
    ) -> Result<T, Interruption> {
        let mut waiting = pin!(self.regardless_of_caller(time, event));
        poll_fn(|context| match waiting.as_mut().poll(context) {
            Poll::Pending if self.caller_gone.is_set() => {
                Poll::Ready(Err(Interruption::CallerGone))
            }
            poll => poll,
        })
        .await
    }

    /// Waits until the deadline for an `event` that depends on other calls. A long wait needs a permit.
    pub async fn queue<T>(
        &self,
        mut event: impl Future<Output = T> + Unpin,
    ) -> Result<Result<T, NoRoom>, Interruption> {
        let queued = pin!(async {
            if let Ok(value) = timeout(SHORT_WAIT, &mut event).await {
                return Ok(value);
            }
            let _permit = self.room.permits.try_acquire().map_err(|_| NoRoom)?;
            Ok(event.await)
        });
        self.until(self.deadline, queued).await
    }

    pub fn place_in_queue(&self) -> Option<Place> {
        let WaitingRoom { permits, queue_share, queue_reserve, .. } = &*self.room;
        let take = |semaphore: &Arc<Semaphore>| Arc::clone(semaphore).try_acquire_owned().ok();
        let reserved = take(queue_reserve).map(|permit| (permit, None));
        let _permits = reserved.or_else(|| Some((take(queue_share)?, Some(take(permits)?))))?;
        Some(Place { _permits })
    }

    /// Sleeps in the waiting room. If the sleep is interrupted, `check` says so next.
    pub async fn pause(&self, duration: Duration) -> Result<(), NoRoom> {
        let _permit = self.room.permits.try_acquire().map_err(|_| NoRoom)?;
        let _ = self.until(self.deadline.min(Instant::now() + duration), pending::<()>()).await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    fn waiter(capacity: usize) -> Waiter {
        Waiter::new(Duration::from_secs(10), WaitingRoom::new(capacity, CancellationToken::new()))
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_ends_at_the_deadline_or_at_once_if_the_caller_goes_or_the_server_stops() {
        for (cause, seconds) in [
            (Interruption::Deadline, 10),
            (Interruption::CallerGone, 0),
            (Interruption::Shutdown, 0),
        ] {
            let waiter = waiter(1);
            assert!(waiter.check(Instant::now()).is_ok());
            match cause {
                Interruption::Deadline => {}
                Interruption::CallerGone => waiter.caller_gone.set(),
                Interruption::Shutdown => waiter.room.cutoff.cancel(),
            }
            assert!(waiter.queue(pin!(sleep(Duration::from_secs(60)))).await.err() == Some(cause));
            assert!(waiter.pause(Duration::from_secs(60)).await.is_ok());
            assert_eq!(waiter.started.elapsed().as_secs(), seconds);
            assert!(waiter.check(Instant::now()) == Err(cause));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_queue_and_other_waits_cannot_shut_each_other_out() {
        let waiter = waiter(896);
        let places = || Vec::from_iter(std::iter::from_fn(|| waiter.place_in_queue()));
        let permits = || waiter.room.permits.available_permits();
        let queued = places();
        assert_eq!((queued.len(), permits()), (736, 224));
        drop(queued);
        let _others = waiter.room.permits.try_acquire_many(896).unwrap();
        assert_eq!(places().len(), 64);
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_waiting_room_refuses_only_long_waits() {
        for (capacity, millis, is_allowed) in [(0, 10, true), (0, 100, false), (1, 100, true)] {
            let waiter = waiter(capacity);
            // The second round needs the permit that the first one gave back.
            for _ in 0..2 {
                let result = waiter.queue(pin!(sleep(Duration::from_millis(millis)))).await;
                assert_eq!(result.ok().map(|room| room.is_ok()), Some(is_allowed));
            }
        }
    }
}
