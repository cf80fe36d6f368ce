//! Reservations of idempotency keys in Redis. The call holds a `RedisReservation`, and a background
//! `Keeper` does the work, so that the work goes on even if the call is dropped.

mod keeper;
mod keys;
mod recent;

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use tokio::{
    sync::{oneshot, watch},
    time::sleep,
};

use self::keeper::{CallEnded, Keeper};
pub(super) use self::{
    keys::RecordKeys,
    recent::{RecentActions, restore_what_may_be_lost},
};
use super::{Redis, cause::Cause, link::Recovery, shards::slot_of};
use crate::{
    store::{FinalAction, Key, Reserved, StoreError},
    task,
};

/// The bounds of the interval at which a repeated call polls for the end of the original call.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Once this many bytes are waiting to be stored, new idempotency keys are refused. Dropping a
/// response instead would lose a token.
const MAX_UNSTORED_BYTES: usize = 64 * 1024 * 1024;

pub struct RedisReservation {
    /// The call's way to tell its keeper that it has ended. It is `None` once it has been used.
    to_keeper: Option<oneshot::Sender<CallEnded>>,
    /// Becomes true if the keeper gives up storing the call's outcome.
    pub is_lost: watch::Receiver<bool>,
}

impl Redis {
    pub(in crate::store) async fn reserve(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
        request_id: &str,
    ) -> Result<Reserved<RedisReservation>, StoreError> {
        // Wait here, so that a call which gives up meanwhile leaves no keeper behind.
        self.link.session(slot_of(key), Recovery::Await).await?;
        if self.unstored_bytes.load(SeqCst) >= MAX_UNSTORED_BYTES {
            return Err(StoreError::Down(Cause::new(
                "too many responses are waiting to be stored",
            )));
        }
        let keys = RecordKeys::new(&self.link, key, record, window);
        let (reply, reserved) = oneshot::channel();
        let keeper = Keeper::new(self.clone(), keys, request_id.into());
        let is_lost = keeper.is_lost.subscribe();
        task::spawn_in(&self.tasks, "keeping a reservation", keeper.run(reply));
        let reserved =
            reserved.await.map_err(|_| StoreError::Down(Cause::new("it has stopped")))??;
        Ok(reserved.map(|to_keeper| RedisReservation { to_keeper: Some(to_keeper), is_lost }))
    }

    pub(in crate::store) async fn wait_for_original_call(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<bool, StoreError> {
        let poll = RecordKeys::new(&self.link, key, record, window).poll_script();
        let mut pause = SHORTEST_PAUSE;
        loop {
            let (state, _): (String, _) = self.link.run(&poll, Recovery::Ignore).await?;
            if state != "running" {
                return Ok(state == "changed");
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

impl RedisReservation {
    pub async fn end(mut self, action: FinalAction) {
        let (first_try, has_tried) = oneshot::channel();
        self.tell_keeper(CallEnded { action, first_try: Some(first_try) });
        let _ = has_tried.await;
    }

    fn tell_keeper(&mut self, ended: CallEnded) {
        if let Some(to_keeper) = self.to_keeper.take() {
            let _ = to_keeper.send(ended);
        }
    }
}

impl Drop for RedisReservation {
    /// The call may have sent its request, so the idempotency key must stay taken.
    fn drop(&mut self) {
        self.tell_keeper(CallEnded { action: FinalAction::Keep, first_try: None });
    }
}
