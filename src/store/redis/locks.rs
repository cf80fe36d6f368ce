//! Distributed locks. Each lock is a queue in Redis. Each entry in the queue has a lease, so that a
//! dead replica's entry expires by itself.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::cluster_routing::Slot;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    Redis,
    link::{Link, Recovery},
    script::{Script, ScriptCall},
    shards::slot_of,
    timing::{LEASE, RENEWAL_INTERVAL},
};
use crate::{
    clock::millis,
    store::{Key, Mode, StoreError},
    task,
};

static LOCK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lock.lua")));
static UNLOCK: LazyLock<Script> = LazyLock::new(|| {
    Script::new("for _, key in ipairs(KEYS) do redis.call('ZREM', key, ARGV[1]) end")
});

/// A waiter sleeps between polls for one step per conflicting entry ahead of it. The step grows
/// with the time already waited, so that a slow holder does not cause hundreds of polls.
const SHORTEST_STEP: Duration = Duration::from_millis(1);
const LONGEST_STEP: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A call's entry in a lock's queue, which is removed when this is dropped.
pub struct RedisLock {
    entry: Arc<QueueEntry>,
    /// The number of conflicting entries ahead of this one at the last poll.
    ahead: u32,
    /// How much longer the lock had to wait for a recovery period, at the last poll.
    recovery_left: Duration,
    /// From this time on, a recovery period no longer delays the lock. `None` means never.
    ignore_recovery_after: Option<Instant>,
    _unlock: DropGuard,
}

pub(super) struct QueueEntry {
    link: Arc<Link>,
    keys: [String; 3],
    slot: Slot,
    id: String,
    mode: Mode,
    holding: Mutex<Holding>,
}

#[derive(Default)]
struct Holding {
    /// The earliest time at which the lease can expire, or `None` until the lock is granted.
    held_until: Option<Instant>,
    /// Set when a renewal fails to prove that the lock was held continuously. It is never cleared.
    is_lost: bool,
    /// Whether the holder may have sent a write, which others must still wait for.
    may_be_writing: bool,
}

/// What the script does if Redis does not have the entry.
#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(super) enum IfMissing {
    Back,
    Front,
    Fail,
}

impl Redis {
    /// The lock waits at most `max_recovery_wait` for a recovery period to end.
    pub(in crate::store) async fn lock(
        &self,
        key: Key,
        mode: Mode,
        max_recovery_wait: Duration,
    ) -> Result<RedisLock, StoreError> {
        // Fail early if the store is down, so that no task starts to renew or remove an entry
        // that was never added.
        self.link.session(slot_of(key), Recovery::Ignore).await?;
        let entry = Arc::new(QueueEntry::new(self, key, mode));
        let dropped = CancellationToken::new();
        let renewing = Arc::clone(&entry).renew_until(dropped.clone());
        let renewing = self.exiting.clone().run_until_cancelled_owned(renewing);
        task::spawn_in(&self.tasks, "renewing a lock", renewing);
        let mut lock = RedisLock {
            entry,
            ahead: 0,
            recovery_left: Duration::ZERO,
            ignore_recovery_after: Instant::now().checked_add(max_recovery_wait),
            _unlock: dropped.drop_guard(),
        };
        lock.poll().await?;
        Ok(lock)
    }
}

impl RedisLock {
    pub async fn granted(&mut self) -> Result<(), StoreError> {
        let started = Instant::now();
        while self.entry.holding.lock().held_until.is_none() {
            let step = (started.elapsed() / 100).clamp(SHORTEST_STEP, LONGEST_STEP);
            let pause = step.saturating_mul(self.ahead).max(self.recovery_left);
            sleep(pause.min(LONGEST_PAUSE)).await;
            self.poll().await?;
        }
        Ok(())
    }

    /// Joins the queue or renews the entry, and takes the lock if no conflicting entry is ahead.
    async fn poll(&mut self) -> Result<(), StoreError> {
        let QueueEntry { link, mode, .. } = &*self.entry;
        let sent = Instant::now();
        // A call joins the queue even during a recovery period. Only the grant waits for its end.
        let (ahead, session) =
            link.run(&self.entry.lock_script(IfMissing::Back), Recovery::Ignore).await?;
        self.ahead = ahead;
        let end = session.recovery_ends_at;
        self.recovery_left = self.ignore_recovery_after.map_or(end, |time| time.min(end)) - sent;
        if ahead == 0 && self.recovery_left.is_zero() {
            let mut holding = self.entry.holding.lock();
            holding.held_until = Some(sent + LEASE);
            // The holder of a shared lock writes at once, without calling `confirm`.
            holding.may_be_writing = *mode == Mode::Shared;
        }
        Ok(())
    }

    pub async fn confirm(&self) -> Result<(), StoreError> {
        self.entry.renew().await?;
        self.entry.holding.lock().may_be_writing = true;
        Ok(())
    }

    pub fn validity_check(&self) -> impl Fn() -> bool + Send + Sync + use<> {
        let entry = Arc::clone(&self.entry);
        move || {
            let holding = entry.holding.lock();
            !holding.is_lost && holding.held_until.is_some_and(|until| Instant::now() < until)
        }
    }
}

fn key_names(link: &Link, key: Key) -> [String; 3] {
    // "turn" is the word for a lock in version 1 of the key layout.
    link.key_names("turn", key, ["queue", "exclusives", "leases"])
}

/// Renews a lock that nobody holds. That stores nothing and works on a full server, but it counts as
/// a write. So it fails on a server that is read-only, has paused writes or cannot run our scripts.
pub(super) fn probe_script(link: &Link, key: Key) -> ScriptCall {
    ScriptCall::new(&LOCK, &key_names(link, key), ("probe", 0, 0, <&str>::from(IfMissing::Fail)))
}

impl QueueEntry {
    pub(super) fn new(redis: &Redis, key: Key, mode: Mode) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self {
            link: Arc::clone(&redis.link),
            keys: key_names(&redis.link, key),
            slot: slot_of(key),
            id: format!("{}:{}", redis.replica_id, COUNT.fetch_add(1, Relaxed)),
            mode,
            holding: Mutex::default(),
        }
    }

    pub(super) fn lock_script(&self, if_missing: IfMissing) -> ScriptCall {
        let is_exclusive = self.mode == Mode::Exclusive;
        let arguments = (&self.id, millis(LEASE), is_exclusive, <&str>::from(if_missing));
        ScriptCall::new(&LOCK, &self.keys, arguments)
    }

    pub(super) fn unlock_script(&self) -> ScriptCall {
        ScriptCall::new(&UNLOCK, &self.keys, &self.id)
    }

    /// Renews a holder's lease. It fails unless the lock has been held continuously.
    async fn renew(&self) -> Result<(), StoreError> {
        if self.holding.lock().is_lost {
            return Err(StoreError::LockLost);
        }
        let sent = Instant::now();
        let ahead =
            self.link.run::<i64>(&self.lock_script(IfMissing::Fail), Recovery::Ignore).await;
        // Another task may have found the lock lost meanwhile, and restored the entry.
        let mut holding = self.holding.lock();
        holding.is_lost |= !matches!(ahead, Ok((0, _)));
        if holding.is_lost {
            return Err(ahead.err().map_or(StoreError::LockLost, StoreError::from));
        }
        holding.held_until = holding.held_until.max(Some(sent + LEASE));
        Ok(())
    }

    /// Renews a holder's lease until `dropped` is cancelled, and then removes the entry. A waiter's
    /// lease is renewed by its polls instead.
    async fn renew_until(self: Arc<Self>, dropped: CancellationToken) {
        let Self { link, slot, .. } = &*self;
        let mut seen = link.current(*slot);
        loop {
            let due = link.wait_for_new_session(*slot, seen.as_ref(), RENEWAL_INTERVAL);
            if dropped.run_until_cancelled(due).await.is_none() {
                break;
            }
            seen = link.current(*slot);
            let is_granted = self.holding.lock().held_until.is_some();
            if is_granted && self.renew().await.is_err() && self.holding.lock().may_be_writing {
                // Put the entry back at the front, so that the next edit does not read the token
                // before this holder's write is applied. The holder still treats the lock as lost.
                let _ = link.run::<()>(&self.lock_script(IfMissing::Front), Recovery::Ignore).await;
            }
        }
        // Stop retrying after `LEASE`, because by then the entry has expired by itself.
        let _ =
            timeout(LEASE, link.run_until_done::<()>(|| self.unlock_script(), *slot, None)).await;
    }
}
