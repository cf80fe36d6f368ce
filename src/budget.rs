//! Bounds the memory that the calls in flight can take together.
//!
//! A message of many tiny items takes far more than its own size once it is decoded and translated,
//! so each request is charged an estimate before it is decoded. Authlete's replies are charged as they
//! arrive, and that charge lasts until the caller has read the response, or its deadline has passed.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use prost::encoding::{WireType, decode_key, decode_varint};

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

#[derive(Clone, Default)]
pub struct MemoryBudget {
    used: Arc<AtomicUsize>,
}

/// The part of the budget for one call's request, or for its replies. It is given back when this is dropped.
pub struct Charge {
    budget: MemoryBudget,
    bytes: AtomicUsize,
}

/// The budget has no room.
#[derive(Debug)]
pub struct OverBudget;

impl MemoryBudget {
    pub fn open_charge(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0.into() }
    }
}

impl Charge {
    /// What is charged beyond the allowance.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Raises the total to `bytes`, or fails if the budget has no room.
    pub fn raise_to(&self, bytes: usize) -> Result<(), OverBudget> {
        self.raise_within(bytes, limit_for(bytes))
    }

    /// Raises the total to what a reply of `length` bytes will need. A reply that `must_be_read` is
    /// charged even beyond the budget, so that other calls give way to it.
    pub fn raise_for_reply(&self, length: usize, must_be_read: bool) -> Result<(), OverBudget> {
        let bytes = length * COST_PER_REPLY_BYTE;
        self.raise_within(
            bytes,
            if must_be_read { usize::MAX } else { limit_for(bytes) - KEPT_FOR_REQUESTS },
        )
    }

    fn raise_within(&self, bytes: usize, limit: usize) -> Result<(), OverBudget> {
        let extra = bytes.saturating_sub(ALLOWANCE + self.bytes());
        if extra > 0 {
            let add = |used: usize| Some(used + extra).filter(|used| *used <= limit);
            self.budget.used.try_update(Relaxed, Relaxed, add).map_err(|_| OverBudget)?;
            self.bytes.fetch_add(extra, Relaxed);
        }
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
        if self.bytes() > 0 {
            self.budget.used.fetch_sub(self.bytes(), Relaxed);
        }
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
        let budget = MemoryBudget::default();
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
        let budget = MemoryBudget::default();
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
}
