//! The locks that keep updates of one token from undoing each other.

use std::{sync::Arc, time::Duration};

use authlete_grpc::v1::TokenUpdateRequest;
use futures_util::future::try_join_all;
use tokio::time::Instant;

use crate::{
    authlete::{self, Kind, Precondition},
    call::{Call, Error},
    crypto::sha256,
    service::{SHORTEST_STORE_SILENCE, Service, update::selectors},
    store::{Key, Lock, Mode},
};

/// How long a lock outlasts a write that its deadline cut short. Authlete is
/// likely still working on it, and the next edit must not read too early.
const SETTLING_TIME: Duration = Duration::from_secs(2);

/// The names of the selectors, as they go into lock keys. Replicas of every release must agree on these.
const KINDS: [&str; 5] =
    [ACCESS_TOKEN, "access_token_hash", "refresh_token", "refresh_token_hash", TOKEN_ID];
const ACCESS_TOKEN: &str = "access_token";
const TOKEN_ID: &str = "token_id";

/// The lock key of the token as `request` names it.
pub fn by_name(request: &TokenUpdateRequest) -> Key {
    let named = KINDS.into_iter().zip(selectors(request)).find(|(_, value)| !value.is_empty());
    let (kind, value) = named.unwrap_or_default();
    key(kind, value)
}

pub fn by_value(access_token: &str) -> Key {
    key(ACCESS_TOKEN, access_token)
}

/// `None` for a token with no id, as on API v2.
pub fn by_id(token_id: &str) -> Option<Key> {
    (!token_id.is_empty()).then(|| key(TOKEN_ID, token_id))
}

fn key(kind: &str, value: &str) -> Key {
    sha256([kind, "\0", value].concat())
}

/// Waits for the lock of `key`.
pub async fn acquire(key: Key, mode: Mode, service: &Service, call: &Call) -> Result<Lock, Error> {
    match service.store.try_lock(key, mode) {
        Some(lock) => Ok(lock),
        // Boxed, so that a call which does not wait does not carry this state.
        None => Box::pin(wait_in_queue(key, mode, service, call)).await,
    }
}

async fn wait_in_queue(
    key: Key,
    mode: Mode,
    service: &Service,
    call: &Call,
) -> Result<Lock, Error> {
    // A whole-set update goes ahead if the store is down, so it saves half its time for the write.
    let max_wait = match mode {
        Mode::Shared => (call.context.waiter.time_left() / 2).max(SHORTEST_STORE_SILENCE),
        Mode::Exclusive => Duration::MAX,
    };
    let mut lock = service.ask_store(service.store.lock(key, mode, max_wait), call).await?;
    service.wait_for(lock.granted(), call).await??;
    Ok(lock)
}

/// Proves that `locks` have held since they were granted. Returns a check that
/// they are still valid, which the transport runs just before it sends the write.
pub async fn confirm(
    locks: &[Lock],
    service: &Service,
    call: &Call,
) -> Result<Precondition, Error> {
    service.ask_store(try_join_all(locks.iter().map(Lock::confirm)), call).await?;
    let tests: Vec<_> = locks.iter().filter_map(Lock::validity_check).collect();
    Ok(Arc::new(move || tests.iter().all(|is_held| is_held())))
}

/// Whether the store proves that `locks` held until the write's reply. A caller
/// that is still waiting is not kept past its deadline for that.
pub async fn held_throughout(locks: &[Lock], call: &Call) -> bool {
    let waiter = &call.context.waiter;
    let is_answered = call.context.outlives_deadline && waiter.time_left().is_zero();
    let end = if is_answered { Instant::now() + SETTLING_TIME } else { waiter.deadline };
    let proof = try_join_all(locks.iter().map(Lock::confirm));
    matches!(waiter.regardless_of_caller(end, proof).await, Ok(Ok(_)))
}

/// Releases `locks` now, or after `SETTLING_TIME` if the write ran out of time and is in doubt.
pub fn release(
    locks: impl IntoIterator<Item = Lock>,
    error: Option<&authlete::Error>,
    call: &Call,
) {
    if call.report.in_doubt && error.is_some_and(|error| error.kind == Kind::Deadline) {
        locks.into_iter().for_each(|lock| lock.release_after(SETTLING_TIME));
    }
}
