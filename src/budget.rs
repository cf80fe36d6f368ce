//! Bounds the memory that the calls in flight can take together.
//!
//! A message of many tiny items takes far more than its own size once it is decoded and translated,
//! so each request is charged an estimate before it is decoded. Authlete's replies are charged as they
//! arrive, and that charge lasts until the caller has read the response.
//!
//! Where the budget has no room, a request or a read is refused. The reply to a write must not be
//! dropped, so it waits for a part of a separate reserve. It takes all that it can need in one step.
//! Otherwise many replies, each half read, could wait for each other.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use prost::encoding::{WireType, decode_key, decode_varint};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::timeout,
};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The memory that a call may use outside the budget, for its request and again for its replies.
/// `--max-in-flight` bounds the sum of these. A call that stays within it is never refused because
/// other calls are large.
const ALLOWANCE: usize = 64 * KIB;

/// The most that all calls together may take beyond their allowances.
const BUDGET: usize = 160 * MIB;

/// A call whose charge is over `LARGE` leaves this much of the budget to smaller ones.
const KEPT_FOR_SMALLER: usize = 32 * MIB;
const LARGE: usize = MIB;

/// A byte is copied several times, and takes up to six in JSON, both on its way
/// to Authlete and in the reply that echoes it.
const COST_PER_BYTE: usize = 24;

/// What a string or a message takes besides its bytes, in all the forms that it passes through.
const COST_PER_ITEM: usize = 512;

/// No request nests its messages deeper than this.
const MAX_DEPTH: usize = 3;

/// A byte of a reply is held as JSON, as a message and as a response. An edit also sends it back.
const COST_PER_REPLY_BYTE: usize = 4;

/// Replies leave this much more of the budget free, so that a flood of reads refuses no write.
const KEPT_FOR_REQUESTS: usize = 32 * MIB;

/// The memory for replies that must be read, and that the budget has no room for.
const RESERVE: usize = 64 * MIB;

/// How often a reply that waits for the reserve tries the budget again, which also reports the shortage.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct MemoryBudget {
    used: AtomicUsize,
    /// One permit for each byte.
    reserve: Arc<Semaphore>,
    /// Changes whenever a call finds no room.
    shortages: watch::Sender<()>,
}

/// The part of the budget for one call's request, or for its replies. It is given back when this is dropped.
pub struct Charge {
    budget: Arc<MemoryBudget>,
    bytes: AtomicUsize,
    reserved: Mutex<Option<OwnedSemaphorePermit>>,
}

/// The budget has no room.
#[derive(Debug)]
pub struct OverBudget;

impl MemoryBudget {
    pub fn new() -> Arc<Self> {
        let reserve = Semaphore::new(RESERVE).into();
        Arc::new(Self { used: 0.into(), reserve, shortages: watch::Sender::new(()) })
    }

    pub fn open_charge(self: &Arc<Self>) -> Charge {
        Charge { budget: Arc::clone(self), bytes: 0.into(), reserved: Mutex::default() }
    }
}

impl Charge {
    /// What is charged beyond the allowance.
    pub fn bytes(&self) -> usize {
        let reserved = self.reserved.lock().as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        self.bytes.load(Relaxed) + reserved
    }

    /// Raises the total to `bytes`, or fails if the budget has no room.
    pub fn raise_to(&self, bytes: usize) -> Result<(), OverBudget> {
        self.raise_within(bytes, limit_for(bytes))
    }

    /// Raises the total to what a reply of `length` bytes will need, or fails if the budget has no room.
    pub fn raise_for_reply(&self, length: usize) -> Result<(), OverBudget> {
        let bytes = length * COST_PER_REPLY_BYTE;
        self.raise_within(bytes, limit_for(bytes) - KEPT_FOR_REQUESTS)
    }

    /// Charges a reply even beyond the budget, so that other calls give way to it.
    pub fn overdraw_for_reply(&self, length: usize) {
        let _ = self.raise_within(length * COST_PER_REPLY_BYTE, usize::MAX);
    }

    /// Waits in line until the reserve, or else the budget, has room for a reply of `length` bytes.
    pub async fn reserve_for_reply(&self, length: usize) {
        // Two calls that kept an earlier part of the reserve could wait for each other.
        drop(self.reserved.lock().take());
        let bytes = self.missing_for_reply(length).min(RESERVE) as u32;
        let mut acquiring = pin!(Arc::clone(&self.budget.reserve).acquire_many_owned(bytes));
        loop {
            match timeout(RETRY_INTERVAL, &mut acquiring).await {
                Ok(permit) => return *self.reserved.lock() = permit.ok(),
                Err(_) if self.raise_for_reply(length).is_ok() => return,
                Err(_) => {}
            }
        }
    }

    /// Gives back what a reply has proved not to need, now that its `length` is known.
    pub fn settle_for_reply(&self, length: usize) {
        self.lower_to((length * COST_PER_REPLY_BYTE).saturating_sub(ALLOWANCE));
        if let Some(reserved) = &mut *self.reserved.lock() {
            let excess = reserved.num_permits().saturating_sub(self.missing_for_reply(length));
            drop(reserved.split(excess));
        }
    }

    /// What a reply of `length` bytes needs beyond the allowance and this charge's part of the budget.
    fn missing_for_reply(&self, length: usize) -> usize {
        (length * COST_PER_REPLY_BYTE).saturating_sub(ALLOWANCE + self.bytes.load(Relaxed))
    }

    /// Changes whenever a call finds no room, from now on.
    pub fn shortages(&self) -> watch::Receiver<()> {
        self.budget.shortages.subscribe()
    }

    /// Lowers this charge's part of the budget, if that is over `bytes`.
    fn lower_to(&self, bytes: usize) {
        if let excess @ 1.. = self.bytes.load(Relaxed).saturating_sub(bytes) {
            self.bytes.store(bytes, Relaxed);
            self.budget.used.fetch_sub(excess, Relaxed);
        }
    }

    fn raise_within(&self, bytes: usize, limit: usize) -> Result<(), OverBudget> {
        if bytes <= ALLOWANCE {
            return Ok(());
        }
        let extra = bytes.saturating_sub(ALLOWANCE + self.bytes());
        let add = |used: usize| Some(used + extra).filter(|used| *used <= limit);
        if extra > 0 && self.budget.used.try_update(Relaxed, Relaxed, add).is_err() {
            self.budget.shortages.send_replace(());
            return Err(OverBudget);
        }
        self.bytes.fetch_add(extra, Relaxed);
        Ok(())
    }

    /// Raises the total to what decoding and translating `message` will need.
    pub fn raise_for(&self, message: &[u8]) -> Result<(), OverBudget> {
        // An item takes at least two bytes, so a short message needs no count.
        if message.len() * (COST_PER_BYTE + COST_PER_ITEM / 2) <= ALLOWANCE {
            return Ok(());
        }
        self.raise_to(
            message.len() * COST_PER_BYTE + count_items(message, MAX_DEPTH) * COST_PER_ITEM,
        )
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.lower_to(0);
    }
}

fn limit_for(bytes: usize) -> usize {
    if bytes > LARGE { BUDGET - KEPT_FOR_SMALLER } else { BUDGET }
}

/// Counts the strings and messages in `message`. With no schema it also looks inside
/// strings, which can only raise the count. It stops where decoding would fail.
fn count_items(mut message: &[u8], depth: usize) -> usize {
    let mut count = 0;
    while let Ok((_, wire_type)) = decode_key(&mut message) {
        let length = match wire_type {
            WireType::Varint => decode_varint(&mut message).map(|_| 0),
            WireType::LengthDelimited => decode_varint(&mut message),
            WireType::SixtyFourBit => Ok(8),
            WireType::ThirtyTwoBit => Ok(4),
            WireType::StartGroup | WireType::EndGroup => Ok(0),
        };
        let length = length.ok().and_then(|length| usize::try_from(length).ok());
        let Some(value) = length.and_then(|length| message.split_off(..length)) else { break };
        if wire_type == WireType::LengthDelimited {
            count += 1 + if depth > 1 { count_items(value, depth - 1) } else { 0 };
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use authlete_grpc::v1::{AuthzDetails, AuthzDetailsElement, TokenUpdateRequest};
    use futures_util::FutureExt;
    use prost::Message;

    use super::*;
    use crate::call::MAX_REQUEST_BYTES;

    #[test]
    fn items_are_counted_at_every_depth_and_behind_unknown_fields() {
        let element = AuthzDetailsElement { actions: vec![String::new(); 4], ..Default::default() };
        let details = Some(AuthzDetails { elements: vec![element; 10], allow_empty: false });
        let request = TokenUpdateRequest { authorization_details: details, ..Default::default() };
        // Field 30 as a group, and field 31 as a fixed number.
        let unknown = [0xF3, 1, 0xF4, 1, 0xFD, 1, 0, 0, 0, 0];
        assert_eq!(count_items(&[&unknown[..], &request.encode_to_vec()].concat(), MAX_DEPTH), 51);
    }

    #[test]
    fn the_costliest_request_fits_alone_and_leaves_room_for_smaller_ones() {
        let budget = MemoryBudget::new();
        let costliest = [10, 0].repeat(MAX_REQUEST_BYTES / 2);
        let charges: Vec<_> = (0..200).map(|_| budget.open_charge()).collect();
        let granted = charges[..3].iter().filter_map(|charge| charge.raise_for(&costliest).ok());
        assert_eq!(granted.count(), 1);
        assert!(charges.iter().any(|charge| charge.raise_to(LARGE + 1).is_err()));
        assert!(budget.open_charge().raise_to(LARGE).is_ok());
        drop(charges);
        assert_eq!(budget.used.load(Relaxed), 0);
    }

    #[test]
    fn requests_over_about_2_kb_share_160_mib() {
        let budget = MemoryBudget::new();
        // The first 64 KiB of each charge are not counted, so each of these takes half a MiB.
        let charges: Vec<_> = (0..400).map(|_| budget.open_charge()).collect();
        let granted = charges.iter().filter_map(|charge| charge.raise_to(576 * 1024).ok());
        assert_eq!(granted.count(), 320);

        let fits = |bytes: usize| {
            let access_token = Some("t".repeat(bytes));
            let request = TokenUpdateRequest { access_token, ..Default::default() };
            budget.open_charge().raise_for(&request.encode_to_vec()).is_ok()
        };
        assert_eq!([fits(2000), fits(3000)], [true, false]);
        drop(charges);
        assert!(fits(3000));
    }

    #[tokio::test]
    async fn replies_share_a_reserve_of_64_mib_and_give_back_what_they_do_not_need() {
        let budget = MemoryBudget::new();
        let charges: Vec<_> = (0..5).map(|_| budget.open_charge()).collect();
        // Beyond its allowance, each of these takes 16 MiB.
        let length = 4 * MIB + 16 * KIB;
        let reserve = |charge: &Charge| charge.reserve_for_reply(length).now_or_never().is_some();
        assert_eq!(Vec::from_iter(charges.iter().map(reserve)), [true, true, true, true, false]);
        charges[0].settle_for_reply(16 * KIB + 1);
        assert!(!reserve(&charges[4]));
        charges[0].settle_for_reply(16 * KIB);
        assert!(reserve(&charges[4]));
        // A second reply of the same call does not wait for the first one's part.
        assert!(reserve(&charges[4]));
        drop(charges);
        assert_eq!(budget.reserve.available_permits(), RESERVE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_that_waits_for_the_reserve_takes_room_in_the_budget_if_that_comes_first() {
        let budget = MemoryBudget::new();
        let [frozen, waiting] = [(); 2].map(|()| budget.open_charge());
        frozen.reserve_for_reply(1 << 30).await;
        timeout(RETRY_INTERVAL * 2, waiting.reserve_for_reply(4 * MIB)).await.unwrap();
        waiting.settle_for_reply(MIB);
        assert_eq!(budget.used.load(Relaxed), 4 * MIB - ALLOWANCE);
    }
}
