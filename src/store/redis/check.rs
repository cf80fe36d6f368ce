//! The store tests of the `check` command. They run on every shard, with random Redis keys.

use std::time::Duration;

use super::{
    Redis,
    cause::Cause,
    link::Recovery,
    locks::{IfMissing, QueueEntry},
    reservations::RecordKeys,
    shards::{ShardState, slot_of},
};
use crate::store::{FinalAction, Key, LockKey, Mode, StoreError};

/// How long the check's Redis keys remain after it ends.
const WINDOW: Duration = Duration::from_secs(1);

impl Redis {
    /// Fails if the store cannot be used, and logs a warning if it is unsafe or cannot be verified.
    pub async fn check(&self) -> Result<(), StoreError> {
        let keys = self.key_on_each_shard().await?;
        for key in &keys {
            self.check_scripts(*key).await?;
        }
        for key in keys {
            let session = self.link.session(slot_of(key), Recovery::Ignore).await?;
            let policy = session.info("memory", "maxmemory_policy").await;
            match policy.map_err(|error| Cause::of(&error, &session.address.login).text) {
                Ok(Some(policy)) if policy == "noeviction" => continue,
                Ok(Some(policy)) => tracing::warn!(
                    policy,
                    "the store may evict an idempotency key, whose call could then run twice; set \
                     its maxmemory-policy to noeviction"
                ),
                unreadable => tracing::warn!(
                    cause = unreadable.err(),
                    "could not tell whether the store's maxmemory-policy is noeviction, because INFO \
                     does not show it; check that by hand, and give the user +info, which the metric \
                     store_info needs too"
                ),
            }
            // One warning is enough.
            break;
        }
        Ok(())
    }

    async fn key_on_each_shard(&self) -> Result<Vec<Key>, StoreError> {
        let mut shards = self.link.shards.subscribe();
        let _ = shards.wait_for(|all| !matches!(all.fallback_state, ShardState::Starting)).await;
        let shards = shards.borrow();
        match shards.gap() {
            Some(cause) => Err(StoreError::Down(cause.clone())),
            None => Ok(shards.key_on_each_primary()),
        }
    }

    /// Runs every script that the server uses, in a way that exercises every Redis command in them.
    async fn check_scripts(&self, key: Key) -> Result<(), StoreError> {
        // Recording a write needs no further command, and would leave a Redis key for a minute.
        let entry =
            QueueEntry::new(self, LockKey { hash: key, records_writes: false }, Mode::Exclusive);
        for if_missing in [IfMissing::Back, IfMissing::Fail] {
            let script = entry.lock_script(if_missing);
            let ((ahead, _), _) = self.link.run::<(i64, u64)>(&script, Recovery::Ignore).await?;
            expect_stored(ahead == 0)?;
        }
        expect_stored(self.link.run(&entry.held_script(), Recovery::Ignore).await?.0)?;
        let record = RecordKeys::new(&self.link, key, b"check".into(), WINDOW);
        let steps = [
            (entry.unlock_script(), None),
            (record.reserve_script(), None),
            (record.renew_script(), None),
            (record.poll_script(), Some("running")),
            (record.end_script(&FinalAction::Replace(b"checked".into()), WINDOW, false), None),
            (record.reserve_script(), Some("checked")),
        ];
        for (script, expected) in steps {
            let (reply, _) = self.link.run::<Option<String>>(&script, Recovery::Ignore).await?;
            expect_stored(reply.as_deref() == expected)?;
        }
        // Scripts that Redis already has do not prove that the user is allowed to load them.
        let script = entry.unlock_script();
        let session = self.link.session(slot_of(key), Recovery::Ignore).await?;
        let loaded = script.load_and_run(&session.connection).await;
        loaded.map_err(|error| StoreError::Down(Cause::of(&error, &session.address.login)))
    }
}

fn expect_stored(is_stored: bool) -> Result<(), StoreError> {
    is_stored.then_some(()).ok_or_else(|| {
        StoreError::Down(Cause {
            text: "it lost a Redis key that it had just stored".into(),
            advice: "Give it more memory, and set its maxmemory-policy to noeviction.",
        })
    })
}
