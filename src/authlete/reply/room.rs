//! Finds room for a reply in the memory budget. While a reply waits for room, the rest of it stays
//! with its sender.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::Instant;

use crate::{
    authlete::{
        context::{CallContext, Stage},
        rules::Effect,
    },
    budget::{Charge, OverBudget},
};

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
    /// It may wait, but is read in any case, well before this deadline.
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
        match self.when_full {
            WhenFull::Refuse => return Err(OverBudget),
            WhenFull::Wait => self.charge.wait_for_reply(length).await,
            WhenFull::ReadBefore(deadline) => {
                self.charge.wait_for_new_value(length, patience(deadline - Instant::now())).await;
            }
        }
        Ok(())
    }
}

/// How long a new token value may wait. Servers often close a connection that has taken no data for 30 s.
fn patience(time_left: Duration) -> Duration {
    (time_left / 2).min(Duration::from_secs(20))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_value_waits_for_half_of_its_time_and_at_most_20_s() {
        let waits =
            [0, 10, 38, 3600].map(|seconds| patience(Duration::from_secs(seconds)).as_secs());
        assert_eq!(waits, [0, 5, 19, 20]);
    }
}
