//! Runs a call that has an idempotency key at most once, and replays its response.

mod record;

use std::{pin::pin, time::Duration};

use prost::Message;
use tokio::time::sleep_until;

use self::record::{Record, RecordCipher};
use super::{
    Service,
    operation::{LOOK_FIRST, Operation},
};
use crate::{
    access::RequestedChanges,
    call::{Call, CallError, NewValue},
    crypto::sha256,
    store::{self, FinalAction, Reservation, Reserved, StoreError},
    wait::Interruption,
};

/// The early answer waits this long, so that a call which has sent nothing can fail by itself.
const OVERDUE_AFTER: Duration = Duration::from_millis(2);

pub async fn run_once<R: Operation>(
    request: &R,
    changes: &RequestedChanges<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<R::Response, CallError> {
    let caller = call.caller.as_ref().map_or("", |caller| &caller.name);
    let cipher = RecordCipher::new(request.idempotency_key(), caller).ok_or_else(unsealed)?;
    let mut record = Record { request: fingerprint(request), response: None };
    let reservation = match reserve(&cipher, &record, service, call).await? {
        Lookup::Reserved(reservation) => reservation,
        Lookup::EarlierCall(stored) => {
            let response = stored.and_then(|bytes| R::Response::decode(&*bytes).ok());
            let mut response =
                response.ok_or(CallError::KeyInDoubt(request.recovery().unwrap_or(LOOK_FIRST)))?;
            call.audit.replayed = true;
            request.replay(&mut response, &mut call.audit);
            return Ok(response);
        }
    };

    let result = run_past_the_deadline(request, changes, service, call).await;
    let action = match &result {
        Ok(response) => {
            record.response = Some(response.encode_to_vec());
            cipher.seal(&record).map_or(FinalAction::Keep, FinalAction::Replace)
        }
        Err(error) if call.doubt_after(error).may_be_applied() && request.recovery().is_some() => {
            FinalAction::Keep
        }
        Err(_) => FinalAction::Forget,
    };
    if let (FinalAction::Replace(_), NewValue::Received) = (&action, &call.new_value) {
        call.new_value = NewValue::Stored(reservation.loss());
    }
    // The store finishes this in the background if the wait is cut short.
    let _ = service.wait_for(reservation.end(action), &call.context.waiter).await;
    result
}

fn unsealed() -> StoreError {
    StoreError::Down(store::Cause::new("a record cannot be encrypted"))
}

enum Lookup {
    /// No earlier call used the idempotency key, so this one may run.
    Reserved(Reservation),
    /// The earlier call's response, if it left one that can be read.
    EarlierCall(Option<Vec<u8>>),
}

async fn reserve(
    cipher: &RecordCipher,
    ours: &Record,
    service: &Service,
    call: &Call,
) -> Result<Lookup, CallError> {
    let Service { store, idempotency_window: window, .. } = service;
    let request_id = call.logged_request_id();
    let waiter = &call.context.waiter;
    loop {
        let sealed = cipher.seal(ours).ok_or_else(unsealed)?;
        let reserving = store.reserve(cipher.name, sealed, *window, request_id);
        let found = match service.ask_store(reserving, waiter).await? {
            Reserved::Ours(reservation) => return Ok(Lookup::Reserved(reservation)),
            Reserved::Taken(found) => found,
        };
        let charge = &call.context.reply_charge;
        if charge.raise_for_reply(found.len()).is_err() {
            // A refusal could be taken to mean that the earlier call did nothing. So this one waits for
            // room, and leaves the record in the store meanwhile.
            let room = pin!(charge.wait_for_reply(found.len()));
            drop(found);
            waiter.until(waiter.deadline, room).await.map_err(|cause| match cause {
                Interruption::Deadline => CallError::NoRoomForReplay,
                cause => CallError::Interrupted(cause),
            })?;
            continue;
        }
        match cipher.open(&mut found.clone()) {
            Some(theirs) if theirs.request != ours.request => return Err(CallError::KeyReused),
            Some(Record { response: None, .. }) => {
                let original_call = store.wait_for_original_call(cipher.name, found, *window);
                let has_record_changed = service.wait_for(original_call, waiter).await??;
                if !has_record_changed {
                    return Ok(Lookup::EarlierCall(None));
                }
            }
            theirs => return Ok(Lookup::EarlierCall(theirs.and_then(|theirs| theirs.response))),
        }
    }
}

/// Executes the request. If Authlete has not replied by the deadline, the caller
/// gets an early answer, and the reply is still awaited so that it can be stored.
async fn run_past_the_deadline<R: Operation>(
    request: &R,
    changes: &RequestedChanges<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<R::Response, CallError> {
    call.context.write_outlives_deadline = true;
    let due = call.context.waiter.deadline + OVERDUE_AFTER;
    let copy = call.clone();
    let mut work = pin!(request.run(changes, service, call));
    tokio::select! {
        biased;
        result = &mut work => return result,
        () = sleep_until(due) => {}
    }
    copy.answer_early(CallError::StillRunning);
    work.await
}

/// A hash of what the request asks for. prost writes fields in the
/// order of their numbers, so every release computes the same hash.
fn fingerprint<R: Operation>(request: &R) -> [u8; 32] {
    let mut request = request.clone();
    request.clear_confirmations();
    sha256([<&str>::from(R::METHOD).as_bytes(), b"\0", &request.encode_to_vec()].concat())
}
