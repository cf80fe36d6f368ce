//! Finds room for a reply in the memory budget. While a reply waits for room, the rest of it stays
//! with its sender.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, timeout};

use crate::{
    authlete::{
        context::{CallContext, Stage},
        rules::Effect,
    },
    budget::{Charge, OverBudget},
};

/// Servers often close a connection that has taken no data for 30 s.
const LONGEST_WAIT_OF_NEW_VALUE: Duration = Duration::from_secs(20);

pub struct Room<'a> {
    pub charge: &'a Charge,
    when_full: WhenFull,
    has_waited: AtomicBool,
}

/// What becomes of a reply that the budget has no room for.
#[derive(Clone, Copy)]
pub enum WhenFull {
    Refuse,
    Wait,
    /// It waits for half of the time until this deadline, and is then read in any case.
    ReadBefore(Instant),
}

impl<'a> Room<'a> {
    pub fn new(charge: &'a Charge, when_full: WhenFull) -> Self {
        Self { charge, when_full, has_waited: false.into() }
    }

    pub fn for_request(effect: &Effect, context: &'a CallContext) -> Self {
        let when_full = match effect {
            Effect::Reads if context.stage != Stage::Begun => WhenFull::Refuse,
            // A write's reply says what was applied, and a read in begun work may follow a write.
            Effect::Reads | Effect::Repeatable => WhenFull::Wait,
            // This reply has the only copy of a new value.
            Effect::Once(_) => WhenFull::ReadBefore(context.waiter.deadline),
        };
        Self::new(&context.reply_charge, when_full)
    }

    pub fn has_waited(&self) -> bool {
        self.has_waited.load(Relaxed)
    }

    /// Makes room for a reply that has at least `length` bytes, and at most `longest`.
    pub async fn make(&self, length: usize, longest: usize) -> Result<(), OverBudget> {
        match self.charge.raise_for_reply(length) {
            Ok(()) => Ok(()),
            // Boxed, so that a reply which fits does not carry this state.
            Err(OverBudget) => Box::pin(self.wait(longest)).await,
        }
    }

    async fn wait(&self, length: usize) -> Result<(), OverBudget> {
        self.has_waited.store(true, Relaxed);
        let reserving = self.charge.reserve_for_reply(length);
        match self.when_full {
            WhenFull::Refuse => return Err(OverBudget),
            WhenFull::Wait => reserving.await,
            WhenFull::ReadBefore(deadline) => {
                let patience = LONGEST_WAIT_OF_NEW_VALUE.min((deadline - Instant::now()) / 2);
                if timeout(patience, reserving).await.is_err() {
                    self.charge.overdraw_for_reply(length);
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{authlete::reply::MAX_REPLY_BYTES, budget::MemoryBudget};

    #[tokio::test(start_paused = true)]
    async fn a_new_value_waits_for_half_of_its_time_and_at_most_20_s() {
        let budget = MemoryBudget::new();
        let other = budget.open_charge();
        other.reserve_for_reply(1 << 30).await;
        other.overdraw_for_reply(1 << 30);
        for (time_left, waited) in [(0, 0), (10, 5), (38, 19), (3600, 20)] {
            let started = Instant::now();
            let when_full = WhenFull::ReadBefore(started + Duration::from_secs(time_left));
            let charge = budget.open_charge();
            let room = Room::new(&charge, when_full);
            room.make(MAX_REPLY_BYTES, MAX_REPLY_BYTES).await.unwrap();
            assert_eq!(started.elapsed().as_secs(), waited);
            assert!(room.charge.bytes() > MAX_REPLY_BYTES);
        }
    }
}
