//! The locks that keep updates of one token from undoing each other.

use std::{sync::Arc, time::Duration};

use authlete_grpc::v1::TokenUpdateRequest;
use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::selectors;
use crate::{
    authlete::{AuthleteRequest, Doubt, Object, Precondition, Sent},
    call::{Call, CallError},
    crypto::sha256,
    service::{SHORTEST_STORE_SILENCE, Service},
    store::{Key, Lock, Mode},
};

/// How long a lock lingers after a call whose write may still be on its way. That write
/// would undo an edit that read the token too early.
const LINGER: Duration = Duration::from_secs(2);

/// How long a call that has already been answered waits for the store to confirm its locks.
const LATE_CONFIRMATION: Duration = Duration::from_secs(2);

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

/// The locks that one call holds on its token. Dropping this releases them, or lets them linger if a
/// write may still land.
pub struct TokenLocks<'a> {
    service: &'a Service,
    held: Vec<Lock>,
    doubt: Doubt,
}

impl<'a> TokenLocks<'a> {
    pub fn new(service: &'a Service) -> Self {
        Self { service, held: Vec::new(), doubt: Doubt::None }
    }

    /// Waits for the lock of `key`.
    pub async fn acquire(&mut self, key: Key, mode: Mode, call: &Call) -> Result<(), CallError> {
        self.held.push(match self.service.store.try_lock(key, mode) {
            Some(lock) => lock,
            // Boxed, so that a call which does not wait does not carry this state.
            None => Box::pin(wait_in_queue(key, mode, self.service, call)).await?,
        });
        Ok(())
    }

    /// Releases every lock but the first that was acquired.
    pub fn keep_only_first(&mut self) {
        self.held.truncate(1);
    }

    /// Proves that the locks have held since they were granted. Returns a check that
    /// they are still valid, which the transport runs just before it sends the write.
    pub async fn confirm(&self, call: &Call) -> Result<Precondition, CallError> {
        self.service.ask_store(try_join_all(self.held.iter().map(Lock::confirm)), call).await?;
        let checks: Vec<_> = self.held.iter().filter_map(Lock::validity_check).collect();
        Ok(Arc::new(move || checks.iter().all(|is_held| is_held())))
    }

    /// Sends the write that the locks protect.
    pub async fn write<T>(
        &mut self,
        request: &AuthleteRequest,
        call: &mut Call,
        read: impl Fn(&Object) -> T,
    ) -> Sent<T> {
        // This stays so if sending panics.
        self.doubt = Doubt::MayStillLand;
        let sent = self.service.send(request, call, read).await;
        self.doubt = sent.report.doubt;
        sent
    }

    /// Whether the store proves that the locks held until the reply to the write. A caller
    /// that is still waiting is not kept past its deadline for that.
    pub async fn held_throughout(&self, call: &Call) -> bool {
        let waiter = &call.context.waiter;
        let is_answered = call.context.write_outlives_deadline && waiter.time_left().is_zero();
        let end = if is_answered { Instant::now() + LATE_CONFIRMATION } else { waiter.deadline };
        let proof = try_join_all(self.held.iter().map(Lock::confirm));
        matches!(waiter.regardless_of_caller(end, proof).await, Ok(Ok(_)))
    }
}

impl Drop for TokenLocks<'_> {
    fn drop(&mut self) {
        if self.doubt.may_still_land() {
            self.held.drain(..).for_each(|lock| self.service.store.release_after(lock, LINGER));
        }
    }
}

async fn wait_in_queue(
    key: Key,
    mode: Mode,
    service: &Service,
    call: &Call,
) -> Result<Lock, CallError> {
    // A whole-set update goes ahead if the store is down, so it saves half its time for the write.
    let max_wait = match mode {
        Mode::Shared => (call.context.waiter.time_left() / 2).max(SHORTEST_STORE_SILENCE),
        Mode::Exclusive => Duration::MAX,
    };
    let mut lock = service.ask_store(service.store.lock(key, mode, max_wait), call).await?;
    service.wait_for(lock.granted(), call).await??;
    Ok(lock)
}
