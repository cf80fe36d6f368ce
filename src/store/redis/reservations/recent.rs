//! The final actions of the last moments, which are kept in case Redis loses them.
//!
//! They wait in one list, and not each in its task, because a task takes many times their size. When the
//! list is full the oldest make way, because a failover is most likely to lose the newest.

use std::{collections::VecDeque, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};

use super::keeper::Keeper;
use crate::{
    store::{
        FinalAction,
        redis::{Redis, timing::RECENT},
    },
    task,
};

const CAPACITY: usize = 32 * 1024 * 1024;

/// The memory that a kept action may take besides its response.
const OVERHEAD_BYTES: usize = 1280;

/// How many actions are stored again at once. Each needs a task for that.
const RESTORED_AT_ONCE: usize = 1024;

/// How often the memory of actions that are no longer recent is freed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A final action that Redis has confirmed.
pub struct Kept {
    pub keeper: Keeper,
    pub action: FinalAction,
    /// When its Redis keys expire.
    pub expiry: Instant,
    /// The session that stored it, and when.
    pub session_id: u64,
    pub stored_at: Instant,
}

impl Kept {
    fn size(&self) -> usize {
        OVERHEAD_BYTES + self.action.record_size()
    }

    /// Whether the session that stored it has ended, so that Redis may have lost it.
    fn may_be_lost(&self) -> bool {
        self.keeper.current_session_id() != Some(self.session_id)
    }
}

#[derive(Default)]
pub struct RecentActions {
    list: Mutex<List>,
    /// Notified when an action is added whose session has already ended.
    added_late: Notify,
}

#[derive(Default)]
struct List {
    /// The oldest is first. Each is boxed, because restoring moves them all through further lists.
    actions: VecDeque<Box<Kept>>,
    bytes: usize,
}

impl List {
    fn remove_oldest_while(&mut self, must_go: impl Fn(&Kept, usize) -> bool) {
        while let Some(oldest) = self.actions.pop_front_if(|oldest| must_go(oldest, self.bytes)) {
            self.bytes -= oldest.size();
        }
    }

    fn take_those_that_may_be_lost(&mut self) -> VecDeque<Box<Kept>> {
        let (lost, safe): (VecDeque<_>, _) =
            self.actions.drain(..).partition(|kept| kept.may_be_lost());
        self.actions = safe;
        self.bytes -= lost.iter().map(|kept| kept.size()).sum::<usize>();
        lost
    }
}

impl RecentActions {
    pub fn add(&self, kept: Kept) {
        let mut list = self.list.lock();
        if kept.may_be_lost() {
            self.added_late.notify_one();
        }
        list.bytes += kept.size();
        list.actions.push_back(kept.into());
        list.remove_oldest_while(|_, bytes| bytes > CAPACITY);
    }
}

/// Stores each recent action again when its session is replaced, until the server shuts down.
pub async fn restore_what_may_be_lost(redis: Redis) {
    let Redis { link, recent, flushing, .. } = &redis;
    let mut shards = link.shards.subscribe();
    // These wait for their shard, for as long as their idempotency window lasts.
    let mut waiting = Vec::new();
    loop {
        let has_changed = tokio::select! {
            _ = shards.changed() => true,
            () = recent.added_late.notified() => true,
            () = flushing.cancelled() => true,
            () = sleep(SWEEP_INTERVAL) => false,
        };
        let is_last_round = flushing.is_cancelled();
        let now = Instant::now();
        {
            let mut list = recent.list.lock();
            list.remove_oldest_while(|kept, _| kept.expiry.min(kept.stored_at + RECENT) <= now);
            if has_changed {
                waiting.extend(list.take_those_that_may_be_lost());
            }
        }
        // One that can wait no longer is started too, so that its keeper reports the loss.
        let is_due = |kept: &mut Box<Kept>| {
            is_last_round || kept.expiry <= now || kept.keeper.current_session_id().is_some()
        };
        let mut due = Vec::from_iter(waiting.extract_if(.., is_due));
        while !due.is_empty() {
            let newest = due.drain(due.len().saturating_sub(RESTORED_AT_ONCE)..);
            join_all(newest.map(|kept| start_storing(*kept, &redis))).await;
        }
        if is_last_round {
            return;
        }
    }
}

/// The result completes once the first try has ended.
fn start_storing(
    Kept { keeper, action, expiry, .. }: Kept,
    redis: &Redis,
) -> oneshot::Receiver<()> {
    let (first_try, has_tried) = oneshot::channel();
    let storing = keeper.store_and_keep(action, expiry, Some(first_try));
    task::spawn_in(&redis.tasks, "restoring a call's outcome", storing);
    has_tried
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        reload::Watched,
        store::redis::{Address, RedisSettings, reservations::RecordKeys},
        telemetry::{Metrics, Sink},
    };

    #[tokio::test]
    async fn exactly_32_mib_are_kept_and_the_oldest_make_way() {
        let closed = tokio::net::TcpSocket::new_v4().unwrap();
        closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = Address::parse(&format!("redis://{}", closed.local_addr().unwrap()), &[]);
        let settings =
            RedisSettings { address: Watched::fixed(address.unwrap()), sentinel_password: None };
        let redis = Redis::open(settings, "1000", Arc::new(Metrics::new(&Sink::default())));
        let recent = RecentActions::default();
        let add = |session_id, bytes: usize| {
            let keys = RecordKeys::new(&redis.link, [0; 32], Vec::new(), RECENT);
            let keeper = Keeper::new(redis.clone(), keys, String::new());
            let action = FinalAction::Replace(vec![0; bytes - OVERHEAD_BYTES]);
            let now = Instant::now();
            recent.add(Kept { keeper, action, expiry: now, session_id, stored_at: now });
        };
        let oldest = || recent.list.lock().actions.front().unwrap().session_id;
        // These are 15 s of small responses, at 1,000 a second.
        let small = OVERHEAD_BYTES + 300;
        (0..15_000).for_each(|number| add(number, small));
        add(15_000, 32 * 1024 * 1024 - 15_000 * small);
        assert_eq!(oldest(), 0);
        add(15_001, OVERHEAD_BYTES);
        assert_eq!(oldest(), 1);
    }
}
