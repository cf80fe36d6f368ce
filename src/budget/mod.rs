//! Bounds the memory that the calls in flight can take together.
//!
//! A message of many tiny items takes far more than its own size once it is decoded and translated,
//! so each request is charged an estimate before it is decoded. Authlete's replies are charged as they
//! arrive, and that charge lasts until the caller has read the response.
//!
//! Where the budget has no room, a request or a read is refused. The reply to a write must not be
//! dropped, so it waits for a part of a separate reserve.

mod reserve;

use std::{
    mem,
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
    sync::{OwnedSemaphorePermit, watch},
    time::timeout,
};

use self::reserve::Reserve;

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

/// The size of each reserve.
const RESERVE: usize = 48 * MIB;

/// How often a reply that waits for a reserve tries the budget again, which also reports the shortage.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct MemoryBudget {
    used: AtomicUsize,
    for_writes: Reserve,
    /// New token values have their own, so that they never wait behind other writes.
    for_new_values: Reserve,
    /// Changes whenever a call finds no room.
    shortages: watch::Sender<()>,
}

/// The part of the budget for one call's request, or for its replies. It is given back when this is dropped.
pub struct Charge {
    budget: Arc<MemoryBudget>,
    bytes: AtomicUsize,
    /// A part of a reserve, which covers a whole reply in place of `bytes`.
    reserved: Mutex<Option<OwnedSemaphorePermit>>,
}

/// The budget has no room.
#[derive(Debug)]
pub struct OverBudget;

impl MemoryBudget {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            used: 0.into(),
            for_writes: Reserve::new(RESERVE),
            for_new_values: Reserve::new(RESERVE),
            shortages: watch::Sender::new(()),
        })
    }

    pub fn open_charge(self: &Arc<Self>) -> Charge {
        Charge { budget: Arc::clone(self), bytes: 0.into(), reserved: Mutex::default() }
    }
}

impl Charge {
    /// What is charged beyond the allowance.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed) + self.reserved_bytes()
    }

    /// Raises the total to `bytes`, or fails if the budget has no room.
    pub fn raise_to(&self, bytes: usize) -> Result<(), OverBudget> {
        self.raise_within(bytes, limit_for(bytes))
    }

    /// Raises the total to what a reply of `length` bytes will need, or fails if the budget has no room.
    pub fn raise_for_reply(&self, length: usize) -> Result<(), OverBudget> {
        let bytes = length * COST_PER_REPLY_BYTE;
        if bytes <= ALLOWANCE || length <= self.reserved_bytes() {
            return Ok(());
        }
        self.raise_within(bytes, limit_for(bytes) - KEPT_FOR_REQUESTS)
    }

    /// Waits until there is room for a write's reply of `length` bytes.
    pub async fn wait_for_reply(&self, length: usize) {
        self.wait_in_line(&self.budget.for_writes, length, || true).await;
    }

    /// Waits until there is room for a reply that has a new token value, but only while its line moves,
    /// and for at most `patience`. Then it is charged beyond the budget, so that other calls give way.
    pub async fn wait_for_new_value(&self, length: usize, patience: Duration) {
        let reserve = &self.budget.for_new_values;
        let mut grants = reserve.grants();
        let is_moving = || {
            let earlier = mem::replace(&mut grants, reserve.grants());
            grants > earlier
        };
        if timeout(patience, self.wait_in_line(reserve, length, is_moving)).await != Ok(true) {
            let _ = self.raise_within(length * COST_PER_REPLY_BYTE, usize::MAX);
        }
    }

    /// Waits for room in `reserve` or in the budget. Returns false if `keep_waiting`, which is asked at
    /// every retry, ends the wait first.
    async fn wait_in_line(
        &self,
        reserve: &Reserve,
        length: usize,
        mut keep_waiting: impl FnMut() -> bool,
    ) -> bool {
        // Two calls that kept an earlier part of a reserve could wait for each other.
        drop(self.reserved.lock().take());
        let mut taking = pin!(reserve.take(length));
        loop {
            if let Ok(part) = timeout(RETRY_INTERVAL, &mut taking).await {
                *self.reserved.lock() = part;
                self.lower_to(0);
                return true;
            } else if self.raise_for_reply(length).is_ok() {
                return true;
            } else if !keep_waiting() {
                return false;
            }
        }
    }

    /// Gives back what a reply has proved not to need, now that its `length` is known.
    pub fn settle_for_reply(&self, length: usize) {
        self.lower_to((length * COST_PER_REPLY_BYTE).saturating_sub(ALLOWANCE));
        if let Some(reserved) = &mut *self.reserved.lock() {
            drop(reserved.split(reserved.num_permits().saturating_sub(length)));
        }
    }

    fn reserved_bytes(&self) -> usize {
        self.reserved.lock().as_ref().map_or(0, OwnedSemaphorePermit::num_permits)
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
        let extra @ 1.. = bytes.saturating_sub(ALLOWANCE + self.bytes.load(Relaxed)) else {
            return Ok(());
        };
        let add = |used: usize| Some(used + extra).filter(|used| *used <= limit);
        if self.budget.used.try_update(Relaxed, Relaxed, add).is_err() {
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

    /// A budget with no room, and the charge that fills it.
    fn spent() -> (Arc<MemoryBudget>, Charge) {
        let budget = MemoryBudget::new();
        let charge = budget.open_charge();
        charge.raise_within(BUDGET, usize::MAX).unwrap();
        (budget, charge)
    }

    #[tokio::test]
    async fn writes_share_a_reserve_of_48_mib_and_give_back_what_they_do_not_need() {
        let (budget, _filling) = spent();
        let charges: Vec<_> = (0..13).map(|_| budget.open_charge()).collect();
        let fits = |charge: &Charge, length| charge.wait_for_reply(length).now_or_never().is_some();
        assert!(charges[..12].iter().all(|charge| fits(charge, 4 * MIB)));
        assert!(!fits(&charges[12], 1));
        charges[0].settle_for_reply(MIB);
        assert!(!fits(&charges[12], 3 * MIB + 1));
        // A second reply of the same call does not wait for the first one's part.
        assert!(fits(&charges[12], 3 * MIB) && fits(&charges[12], 3 * MIB));
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_that_waits_for_a_reserve_takes_room_in_the_budget_if_that_comes_first() {
        let budget = MemoryBudget::new();
        let [frozen, waiting] = [(); 2].map(|()| budget.open_charge());
        frozen.wait_for_reply(RESERVE).await;
        timeout(RETRY_INTERVAL * 2, waiting.wait_for_reply(4 * MIB)).await.unwrap();
        waiting.settle_for_reply(MIB);
        assert_eq!(budget.used.load(Relaxed), 4 * MIB - ALLOWANCE);
    }

    #[tokio::test(start_paused = true)]
    async fn new_values_have_48_mib_of_their_own_and_wait_only_while_their_line_moves() {
        let (budget, _filling) = spent();
        let writes = budget.open_charge();
        writes.wait_for_reply(RESERVE).await;
        // Each reply has `length` bytes, and its caller reads the response after `millis`.
        let waits = async |length, millis| {
            let started = tokio::time::Instant::now();
            let call = async || {
                let charge = budget.open_charge();
                charge.wait_for_new_value(length, Duration::from_millis(2500)).await;
                let waited = started.elapsed().as_millis();
                assert!(charge.raise_for_reply(length).is_ok());
                tokio::time::sleep(Duration::from_millis(millis)).await;
                waited
            };
            futures_util::future::join_all([(); 5].map(|()| call())).await
        };
        assert_eq!(waits(48 * MIB, 700).await, [0, 700, 1400, 2100, 2500]);
        assert_eq!(waits(24 * MIB, 60_000).await, [0, 0, 1000, 1000, 1000]);
        assert_eq!(waits(24 * MIB + 1, 60_000).await, [0, 1000, 1000, 1000, 1000]);
    }
}
