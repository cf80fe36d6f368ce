//! Locks among replicas: a queue for each key, in which every place is a lease.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    LEASE, RENEWAL_INTERVAL, Redis,
    connection::{Script, ScriptCall},
    link::Link,
    millis, slot_of, unique_id,
};
use crate::store::{Error, Key, Mode};

static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lock.lua")));
static LEAVE: LazyLock<Script> = LazyLock::new(|| {
    Script::new("for _, key in ipairs(KEYS) do redis.call('ZREM', key, ARGV[1]) end")
});

/// A waiter asks again after this for each one in its way. The step grows with
/// the wait, so that a slow holder is not asked after hundreds of times.
const SHORTEST_STEP: Duration = Duration::from_millis(1);
const LONGEST_STEP: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A place in a key's queue, which is left when this is dropped.
pub struct Lock {
    place: Arc<Place>,
    _leave: DropGuard,
}

struct Place {
    link: Arc<Link>,
    keys: [String; 3],
    id: String,
    mode: Mode,
    is_held: AtomicBool,
    lost: CancellationToken,
}

impl Redis {
    pub(in crate::store) async fn lock(&self, key: Key, mode: Mode) -> Result<Lock, Error> {
        // While the store is down, there is no place to keep or to leave.
        let session = self.link.session(slot_of(key)).await?;
        let place = Arc::new(Place {
            link: Arc::clone(&self.link),
            keys: self.link.key_names("turn", key, ["queue", "exclusives", "leases"]),
            id: unique_id()?,
            mode,
            is_held: AtomicBool::new(false),
            lost: CancellationToken::new(),
        });
        let left = CancellationToken::new();
        self.keepers.spawn(Arc::clone(&place).keep(left.clone()));
        let lock = Lock { place, _leave: left.drop_guard() };

        let started = Instant::now();
        loop {
            let recovery =
                if mode == Mode::Exclusive { session.recovery_left() } else { Duration::ZERO };
            let ahead = lock.place.renew().await?;
            if ahead == 0 && recovery.is_zero() {
                lock.place.is_held.store(true, Relaxed);
                return Ok(lock);
            }
            let step = (started.elapsed() / 100).clamp(SHORTEST_STEP, LONGEST_STEP);
            let pause = step.saturating_mul(ahead.try_into().unwrap_or(u32::MAX));
            sleep(pause.max(recovery).min(LONGEST_PAUSE)).await;
        }
    }
}

impl Lock {
    pub async fn confirm(&self) -> Result<CancellationToken, Error> {
        let lost = &self.place.lost;
        match self.place.renew().await? {
            0 if !lost.is_cancelled() => Ok(lost.clone()),
            _ => Err(Error::LockLost),
        }
    }
}

impl Place {
    async fn renew(&self) -> Result<i64, Error> {
        let arguments =
            (&self.id, millis(LEASE), self.mode == Mode::Exclusive, self.is_held.load(Relaxed));
        self.link.run(&ScriptCall::new(&TAKE, &self.keys, arguments)).await
    }

    /// Renews the lease of a holder until it has `left`. A waiter's asking renews its own.
    async fn keep(self: Arc<Self>, left: CancellationToken) {
        let leave = || ScriptCall::new(&LEAVE, &self.keys, &self.id);
        let slot = leave().slot;
        while left
            .run_until_cancelled(self.link.changed(
                slot,
                self.link.current(slot).as_ref(),
                RENEWAL_INTERVAL,
            ))
            .await
            .is_some()
        {
            if self.is_held.load(Relaxed) && !matches!(self.renew().await, Ok(0)) {
                self.lost.cancel();
            }
        }
        let _ = tokio::time::timeout(LEASE, self.link.run_until_done(leave, slot)).await;
    }
}
