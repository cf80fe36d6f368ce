//! The store tests of the `check` command. They run on every shard, with random Redis keys.

use std::time::Duration;

use super::{
    Cause, Redis,
    locks::{Entry, IfMissing},
    record_keys::RecordKeys,
    slot_of,
};
use crate::store::{Error, FinalAction, Key, Mode};

/// How long the check's Redis keys remain after it ends.
const WINDOW: Duration = Duration::from_secs(1);

impl Redis {
    /// Runs every script that the server uses, in a way that exercises every Redis command in them.
    pub async fn check(&self) -> Result<(), Error> {
        for key in self.link.key_on_each_shard().await {
            self.check_shard(key).await?;
        }
        Ok(())
    }

    async fn check_shard(&self, key: Key) -> Result<(), Error> {
        let session = self.link.session(slot_of(key)).await?;
        let entry = Entry::new(self, key, Mode::Exclusive);
        let record = RecordKeys::new(&self.link, key, b"check".into(), WINDOW);
        let steps = [
            (entry.lock(IfMissing::Back), Some("0")),
            (entry.lock(IfMissing::Fail), Some("0")),
            (entry.unlock(), None),
            (record.reserve(), None),
            (record.renew(), None),
            (record.poll(), Some("running")),
            (record.end(&FinalAction::Replace(b"checked".into()), WINDOW, false), None),
            (record.reserve(), Some("checked")),
        ];
        for (script, expected) in steps {
            // Always load the script, because running a cached one would not prove that the user
            // is allowed to load it.
            let reply: Option<String> = (session.load_and_run(&script).await)
                .map_err(|error| Error::Down(Cause::of(&error, &session.address)))?;
            if reply.as_deref() != expected {
                return Err(Error::Down(Cause {
                    text: "it lost a Redis key that it had just stored".into(),
                    advice: "Give it more memory, and set its maxmemory-policy to noeviction.",
                }));
            }
        }
        Ok(())
    }

    /// Returns the first `maxmemory-policy` other than `noeviction` that a shard reports.
    pub async fn evicting_policy(&self) -> Option<String> {
        for slot in self.link.key_on_each_shard().await.into_iter().map(slot_of) {
            let Ok(session) = self.link.session(slot).await else { continue };
            let info = session.connection.query(redis::cmd("INFO").arg("memory").take(), slot);
            let policy =
                info.await.ok().and_then(|info: redis::InfoDict| info.get("maxmemory_policy"));
            if policy.as_ref().is_some_and(|policy| policy != "noeviction") {
                return policy;
            }
        }
        None
    }
}
