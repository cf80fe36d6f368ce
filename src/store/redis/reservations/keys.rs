//! The Redis keys of one reservation, and the scripts that change them.
//!
//! | Redis key | Value |
//! |---|---|
//! | `record` | The encrypted record. It has no response until the call stores one. |
//! | `lease` | Empty. It exists while the call runs, and during a grace period after it lapses. |
//! | `status:ID` | `ended` or `lapsed`. |
//!
//! The status `ended` says that the reservation ended with no response, so that a late script does
//! not revive it. The status `lapsed` says that a repeat of the call has found the lease expired.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::cluster_routing::Slot;

use crate::{
    clock::millis,
    crypto::sha256,
    store::{
        FinalAction, Key,
        redis::{
            link::Link,
            script::{Script, ScriptCall, ScriptKeys},
            shards::slot_of,
            timing::LEASE,
        },
    },
};

static RESERVE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("reserve.lua")));
static AMEND: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("amend.lua")));
static POLL: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("poll.lua")));

/// How long a repeated call waits for the response of a replica whose lease has expired. `LEASE`
/// plus this time must stay below the default deadline.
const GRACE: Duration = Duration::from_secs(3);

pub struct RecordKeys {
    link: Arc<Link>,
    /// The names of the Redis keys are made from this each time, as they would take more memory than a response.
    key: Key,
    pub slot: Slot,
    /// The record with which the idempotency key was reserved. It is unique to this reservation.
    pub record: Vec<u8>,
    pub window: Duration,
}

/// The time to live of each Redis key. Zero deletes that Redis key.
struct Ttls {
    record: Duration,
    lease: Duration,
    status: Duration,
}

const GONE: Ttls = Ttls { record: Duration::ZERO, lease: Duration::ZERO, status: Duration::ZERO };

impl RecordKeys {
    pub fn new(link: &Arc<Link>, key: Key, record: Vec<u8>, window: Duration) -> Self {
        Self { link: Arc::clone(link), key, slot: slot_of(key), record, window }
    }

    fn names(&self) -> ScriptKeys {
        let mut id = hex::encode(sha256(&self.record));
        id.truncate(16);
        self.link.keys("call", self.key, &["record", "lease", &format!("status:{id}")])
    }

    pub fn reserve_script(&self) -> ScriptCall {
        let arguments = (&self.record, millis(self.window + LEASE), millis(LEASE));
        ScriptCall::new(&RESERVE, &self.names(), arguments)
    }

    pub fn poll_script(&self) -> ScriptCall {
        let arguments = (&self.record, millis(GRACE), millis(self.window + LEASE));
        ScriptCall::new(&POLL, &self.names(), arguments)
    }

    pub fn renew_script(&self) -> ScriptCall {
        self.amend(&self.record, Ttls { record: self.window + LEASE, lease: LEASE, ..GONE })
    }

    /// The script call that stores `action`. The Redis keys that remain expire after `time_left`.
    ///
    /// Freeing an idempotency key normally deletes all three Redis keys. If an earlier script
    /// `may_arrive_late`, the status is set to `ended` so that the late script does nothing.
    pub fn end_script(
        &self,
        action: &FinalAction,
        time_left: Duration,
        may_arrive_late: bool,
    ) -> ScriptCall {
        match action {
            FinalAction::Keep => {
                self.amend(&self.record, Ttls { record: time_left, status: time_left, ..GONE })
            }
            FinalAction::Replace(record) => self.amend(record, Ttls { record: time_left, ..GONE }),
            FinalAction::Forget if may_arrive_late => {
                self.amend(&[], Ttls { status: time_left, ..GONE })
            }
            FinalAction::Forget => self.amend(&[], GONE),
        }
    }

    fn amend(&self, record: &[u8], ttls: Ttls) -> ScriptCall {
        let ttls = [ttls.record, ttls.lease, ttls.status].map(millis);
        ScriptCall::new(&AMEND, &self.names(), (&self.record, record, &ttls))
    }
}
