//! How long a call may wait, and whether the server has room for it to.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::poll_immediate;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

/// A wait this short needs no permit, because it is likely to be one round trip to the store.
const SHORT_WAIT: Duration = Duration::from_millis(20);

/// Why a call had to stop waiting.
#[derive(Clone, Copy, PartialEq)]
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
    permits: Semaphore,
    /// Cancelled when the process is about to exit, and every call must answer now.
    cutoff: CancellationToken,
}

impl WaitingRoom {
    pub fn new(capacity: usize, cutoff: CancellationToken) -> Arc<Self> {
        Arc::new(Self { permits: Semaphore::new(capacity), cutoff })
    }
}

/// Ends one call's waits when its deadline passes, its caller goes or the server stops.
#[derive(Clone)]
pub struct Waiter {
    pub started: Instant,
    pub deadline: Instant,
    /// Cancelled when the caller has gone.
    pub caller_gone: CancellationToken,
    room: Arc<WaitingRoom>,
}

impl Waiter {
    pub fn new(time_allowed: Duration, room: Arc<WaitingRoom>) -> Self {
        let started = Instant::now();
        Self {
            started,
            deadline: started + time_allowed,
            caller_gone: CancellationToken::new(),
            room,
        }
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// Fails if the call should start nothing more.
    pub fn check(&self) -> Result<(), Interruption> {
        if self.caller_gone.is_cancelled() {
            Err(Interruption::CallerGone)
        } else if self.time_left().is_zero() {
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
        event: impl Future<Output = T>,
    ) -> Result<T, Interruption> {
        unless(event, self.time_is_up(time)).await
    }

    /// Waits for `event` until `time`, unless the caller goes first.
    pub async fn until<T>(
        &self,
        time: Instant,
        event: impl Future<Output = T>,
    ) -> Result<T, Interruption> {
        let interruption = async {
            tokio::select! {
                biased;
                cause = self.time_is_up(time) => cause,
                () = self.caller_gone.cancelled() => Interruption::CallerGone,
            }
        };
        unless(event, interruption).await
    }

    async fn time_is_up(&self, time: Instant) -> Interruption {
        tokio::select! {
            biased;
            () = sleep_until(time) => Interruption::Deadline,
            () = self.room.cutoff.cancelled() => Interruption::Shutdown,
        }
    }

    /// Waits for `event` until the deadline, unless the caller goes first.
    pub async fn wait<T>(&self, event: impl Future<Output = T>) -> Result<T, Interruption> {
        self.until(self.deadline, event).await
    }

    /// Like `wait`, for an `event` that depends on other calls. A long wait needs a permit.
    pub async fn queue<T>(
        &self,
        event: impl Future<Output = T>,
    ) -> Result<Result<T, NoRoom>, Interruption> {
        let mut event = pin!(event);
        if let Some(value) = poll_immediate(&mut event).await {
            return Ok(Ok(value));
        }
        let queued = async {
            if let Ok(value) = timeout(SHORT_WAIT, &mut event).await {
                return Ok(value);
            }
            let _permit = self.room.permits.try_acquire().map_err(|_| NoRoom)?;
            Ok(event.await)
        };
        self.wait(Box::pin(queued)).await
    }

    /// Sleeps in the waiting room. If the sleep is interrupted, `check` says so next.
    pub async fn pause(&self, duration: Duration) -> Result<(), NoRoom> {
        let _permit = self.room.permits.try_acquire().map_err(|_| NoRoom)?;
        let _ = self.wait(Box::pin(sleep(duration))).await;
        Ok(())
    }
}

/// `interruption` is not polled if `event` is ready at once, so it then costs no timer.
async fn unless<T>(
    event: impl Future<Output = T>,
    interruption: impl Future<Output = Interruption>,
) -> Result<T, Interruption> {
    tokio::select! {
        biased;
        value = event => Ok(value),
        cause = interruption => Err(cause),
    }
}
