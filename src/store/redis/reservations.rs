//! Reservations among replicas: a record, and beside it a lease while its call runs.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{sync::oneshot, time::sleep};

use super::{
    Cause, LEASE, RENEWAL_INTERVAL, Redis,
    connection::{Script, ScriptCall},
    link::Link,
    millis, slot_of,
};
use crate::store::{Ending, Error, Found, Key};

static RESERVE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("reserve.lua")));
static AMEND: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("amend.lua")));
static IS_RUNNING: LazyLock<Script> =
    LazyLock::new(|| Script::new("return redis.call('EXISTS', KEYS[1])"));

const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Tells its keeper how it ends, with a channel that closes once that has been tried.
pub struct Reservation(oneshot::Sender<(Ending, oneshot::Sender<()>)>);

struct Keeper {
    link: Arc<Link>,
    keys: [String; 2],
    record: Vec<u8>,
    window: Duration,
    /// The call has heard of its reservation, and so may have acted on it.
    is_taken: Arc<AtomicBool>,
}

impl Redis {
    pub(in crate::store) async fn reserve(
        &self,
        key: Key,
        record: Vec<u8>,
        window: Duration,
    ) -> Result<Result<Reservation, Found>, Error> {
        let recovery = self.link.session(slot_of(key)).await?.recovery_left();
        if !recovery.is_zero() {
            sleep(recovery).await;
        }
        let is_taken = Arc::new(AtomicBool::new(false));
        let keeper = Keeper {
            link: Arc::clone(&self.link),
            keys: self.reservation_names(key),
            record,
            window,
            is_taken: Arc::clone(&is_taken),
        };
        let (report, outcome) = oneshot::channel();
        self.tasks.spawn(keeper.run(report));
        let outcome = outcome.await.map_err(|_| Error::Down(Cause::new("it has stopped")))?;
        is_taken.store(true, SeqCst);
        outcome
    }

    pub(in crate::store) async fn ended(&self, key: Key) -> Result<(), Error> {
        let [_, lease] = self.reservation_names(key);
        let mut pause = SHORTEST_PAUSE;
        while self
            .link
            .run(&ScriptCall::new(&IS_RUNNING, std::slice::from_ref(&lease), None::<u8>))
            .await?
        {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
        Ok(())
    }

    fn reservation_names(&self, key: Key) -> [String; 2] {
        self.link.key_names("call", key, ["record", "lease"])
    }
}

impl Reservation {
    pub async fn end(self, ending: Ending) {
        let (tried, has_tried) = oneshot::channel();
        let _ = self.0.send((ending, tried));
        let _ = has_tried.await;
    }
}

impl Keeper {
    /// A reservation's whole life. It is a task of its own, so that a call which stops
    /// waiting leaves no reservation behind that nobody will end.
    async fn run(self, report: oneshot::Sender<Result<Result<Reservation, Found>, Error>>) {
        let reservation = ScriptCall::new(
            &RESERVE,
            &self.keys,
            (&self.record, millis(self.window + LEASE), millis(LEASE)),
        );
        let slot = reservation.slot;
        let (end, mut ended) = oneshot::channel();
        match self.link.run::<Option<(Vec<u8>, bool)>>(&reservation).await {
            Ok(None) => drop(report.send(Ok(Ok(Reservation(end))))),
            Ok(Some((record, is_running))) => {
                return drop(report.send(Ok(Err(Found { record, is_running }))));
            }
            Err(error) => {
                drop(report.send(Err(error)));
                // Only the reply may have been lost.
                return self.insist(&Ending::Forget, slot).await;
            }
        }

        let (ending, tried) = loop {
            let seen = self.link.current(slot);
            tokio::select! {
                biased;
                end = &mut ended => break end.ok().unzip(),
                _ = self.link.changed(slot, seen.as_ref(), RENEWAL_INTERVAL) => {}
            }
            // A failure is logged, and the next renewal puts the reservation back.
            let _ =
                self.link.run::<()>(&self.amend(&self.record, self.window + LEASE, LEASE)).await;
        };
        let untold = if self.is_taken.load(SeqCst) { Ending::Keep } else { Ending::Forget };
        let ending = ending.unwrap_or(untold);
        let first_try = self.link.run::<()>(&self.ending(&ending)).await;
        drop(tried);
        if first_try.is_err() {
            self.insist(&ending, slot).await;
        }
    }

    async fn insist(&self, ending: &Ending, slot: redis::cluster_routing::Slot) {
        let _ = tokio::time::timeout(LEASE, self.link.run_until_done(|| self.ending(ending), slot))
            .await;
    }

    fn ending(&self, ending: &Ending) -> ScriptCall {
        match ending {
            Ending::Keep => self.amend(&self.record, self.window, Duration::ZERO),
            Ending::Replace(record) => self.amend(record, self.window, Duration::ZERO),
            Ending::Forget => self.amend(&[], Duration::ZERO, Duration::ZERO),
        }
    }

    fn amend(&self, record: &[u8], record_time: Duration, lease_time: Duration) -> ScriptCall {
        ScriptCall::new(
            &AMEND,
            &self.keys,
            (&self.record, record, millis(record_time), millis(lease_time)),
        )
    }
}
