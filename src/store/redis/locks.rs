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
use tokio::time::{Instant, sleep, timeout};
use tokio_util::{
    future::FutureExt,
    sync::{CancellationToken, DropGuard},
};

use super::{
    Redis,
    link::{Link, Recovery},
    script::{Script, ScriptCall, ScriptKeys},
    timing::{LEASE, RENEWAL_INTERVAL, WRITE_MEMORY},
};
use crate::{
    clock::millis,
    store::{Key, LockKey, Mode, StoreError},
    task,
};

static LOCK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lock.lua")));
static HELD: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("held.lua")));
static UNLOCK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("unlock.lua")));

/// A waiter sleeps between polls for one step per conflicting entry ahead of it. The step grows
/// with the time already waited, so that a slow holder does not cause hundreds of polls.
const SHORTEST_STEP: Duration = Duration::from_millis(1);
const LONGEST_STEP: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A call's entry in a lock's queue, which is removed when this is dropped.
pub struct RedisLock {
    entry: Arc<QueueEntry>,
    /// The number of conflicting entries ahead of this one at the last poll.
    pub ahead: u32,
    /// How much longer the lock had to wait for a recovery period, at the last poll.
    recovery_left: Duration,
    /// From this time on, a recovery period no longer delays the lock. `None` means never.
    ignore_recovery_after: Option<Instant>,
    /// The latest time at which an earlier, conflicting holder may have written. It is known once the
    /// lock is granted.
    pub last_conflicting_write: Option<Instant>,
    /// Until this time, the primary may have missed writes.
    pub blind_until: Option<Instant>,
    _unlock: DropGuard,
}

pub(super) struct QueueEntry {
    link: Arc<Link>,
    keys: ScriptKeys,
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
        key: LockKey,
        mode: Mode,
        max_recovery_wait: Duration,
    ) -> Result<RedisLock, StoreError> {
        let entry = Arc::new(QueueEntry::new(self, key, mode));
        // Fail early if the store is down, so that no task starts to renew or remove an entry
        // that was never added.
        self.link.session(entry.keys.slot, Recovery::Ignore).await?;
        let dropped = CancellationToken::new();
        let renewing = Arc::clone(&entry).renew_until(dropped.clone());
        let renewing = renewing.with_cancellation_token_owned(self.exiting.clone());
        task::spawn_in(&self.tasks, "renewing a lock", renewing);
        let mut lock = RedisLock {
            entry,
            ahead: 0,
            recovery_left: Duration::ZERO,
            ignore_recovery_after: Instant::now().checked_add(max_recovery_wait),
            last_conflicting_write: None,
            blind_until: None,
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
        let link = &self.entry.link;
        let sent = Instant::now();
        // A call joins the queue even during a recovery period. Only the grant waits for its end.
        let ((ahead, micros_since_write), session) =
            link.run(&self.entry.lock_script(IfMissing::Back), Recovery::Ignore).await?;
        // Whoever was ahead counts as a writer, because a server of version 0.1 records no writes.
        let has_waited = std::mem::replace(&mut self.ahead, ahead) > 0;
        let since_write = Duration::from_micros(if has_waited { 0 } else { micros_since_write });
        let end = session.recovery_ends_at;
        self.recovery_left = self.ignore_recovery_after.map_or(end, |time| time.min(end)) - sent;
        if ahead == 0 && self.recovery_left.is_zero() {
            self.entry.holding.lock().held_until = Some(sent + LEASE);
            self.last_conflicting_write = Instant::now().checked_sub(since_write);
            self.blind_until = Some(end);
        }
        Ok(())
    }

    pub async fn confirm(&self) -> Result<(), StoreError> {
        // The renewal must record the write that follows it, in case this server then dies.
        let was_writing = std::mem::replace(&mut self.entry.holding.lock().may_be_writing, true);
        let renewed = self.entry.renew().await;
        self.entry.holding.lock().may_be_writing = was_writing || renewed.is_ok();
        renewed
    }

    pub async fn has_held(&self) -> bool {
        let entry = &self.entry;
        let proof = entry.link.run(&entry.held_script(), Recovery::Ignore).await;
        // A renewal may have found the lock lost, and restored the entry.
        matches!(proof, Ok((true, _))) && !entry.holding.lock().is_lost
    }

    pub fn validity_check(&self) -> impl Fn() -> bool + Send + Sync + use<> {
        let entry = Arc::clone(&self.entry);
        move || {
            let holding = entry.holding.lock();
            !holding.is_lost && holding.held_until.is_some_and(|until| Instant::now() < until)
        }
    }
}

fn keys_of(link: &Link, key: LockKey) -> ScriptKeys {
    let all @ [without_writes @ .., _] = &["queue", "exclusives", "leases", "writes"];
    // "turn" is the word for a lock in version 1 of the key layout.
    link.keys("turn", key.hash, if key.records_writes { all } else { without_writes })
}

/// Renews a lock that nobody holds. That stores nothing and works on a full server, but it counts as
/// a write. So it fails on a server that is read-only, has paused writes or cannot run our scripts.
pub(super) fn probe_script(link: &Link, key: Key) -> ScriptCall {
    let keys = keys_of(link, LockKey { hash: key, records_writes: false });
    ScriptCall::new(&LOCK, &keys, ("probe", 0, "", <&str>::from(IfMissing::Fail), false, 0))
}

impl QueueEntry {
    pub(super) fn new(redis: &Redis, key: LockKey, mode: Mode) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self {
            link: Arc::clone(&redis.link),
            keys: keys_of(&redis.link, key),
            id: format!("{}:{}", redis.replica_id, COUNT.fetch_add(1, Relaxed)),
            mode,
            // A shared lock is taken just before its write or just after it, with no `confirm`.
            holding: Holding { may_be_writing: mode == Mode::Shared, ..Holding::default() }.into(),
        }
    }

    pub(super) fn lock_script(&self, if_missing: IfMissing) -> ScriptCall {
        let mode = <&str>::from(self.mode);
        let may_be_writing = self.holding.lock().may_be_writing;
        let if_missing = <&str>::from(if_missing);
        let arguments =
            (&self.id, millis(LEASE), mode, if_missing, may_be_writing, millis(WRITE_MEMORY));
        ScriptCall::new(&LOCK, &self.keys, arguments)
    }

    pub(super) fn held_script(&self) -> ScriptCall {
        ScriptCall::new(&HELD, &self.keys, &self.id)
    }

    pub(super) fn unlock_script(&self) -> ScriptCall {
        let mode = <&str>::from(self.mode);
        let may_have_written = self.holding.lock().may_be_writing;
        ScriptCall::new(
            &UNLOCK,
            &self.keys,
            (&self.id, mode, may_have_written, millis(WRITE_MEMORY)),
        )
    }

    /// Renews a holder's lease. It fails unless the lock has been held continuously.
    async fn renew(&self) -> Result<(), StoreError> {
        if self.holding.lock().is_lost {
            return Err(StoreError::LockLost);
        }
        let sent = Instant::now();
        let ahead =
            self.link.run::<(i64, u64)>(&self.lock_script(IfMissing::Fail), Recovery::Ignore).await;
        // Another task may have found the lock lost meanwhile, and restored the entry.
        let mut holding = self.holding.lock();
        holding.is_lost |= !matches!(ahead, Ok(((0, _), _)));
        if holding.is_lost {
            return Err(ahead.err().map_or(StoreError::LockLost, StoreError::from));
        }
        holding.held_until = holding.held_until.max(Some(sent + LEASE));
        Ok(())
    }

    /// Renews a holder's lease until `dropped` is cancelled, and then removes the entry. A waiter's
    /// lease is renewed by its polls instead.
    async fn renew_until(self: Arc<Self>, dropped: CancellationToken) {
        let Self { link, keys: ScriptKeys { slot, .. }, .. } = &*self;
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
