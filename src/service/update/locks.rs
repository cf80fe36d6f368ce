//! The locks that keep updates of one token from undoing each other.

use std::{sync::Arc, time::Duration};

use authlete_grpc::v1::TokenUpdateRequest;
use futures_util::future::{join_all, try_join_all};
use tokio::time::Instant;

use super::selectors::{ACCESS_TOKEN, TOKEN_ID, selector};
use crate::{
    authlete::{AuthleteRequest, Doubt, Object, Precondition, Report, Sent},
    call::{Call, CallError},
    crypto::sha256,
    service::{SHORTEST_STORE_SILENCE, Service},
    store::{Lock, LockKey, Mode, Written},
    wait::Waiter,
};

/// How long a lock lingers after a call whose write may still be on its way. That write
/// would undo an edit that read the token too early.
const LINGER: Duration = Duration::from_secs(2);

/// How long a call that has already been answered waits for the store to confirm its locks.
const LATE_CONFIRMATION: Duration = Duration::from_secs(2);

/// The lock key of the token as `request` names it.
fn by_name(request: &TokenUpdateRequest) -> LockKey {
    let (kind, value) = selector(request).unwrap_or_default();
    key(kind, value)
}

pub fn by_value(access_token: &str) -> LockKey {
    key(ACCESS_TOKEN, access_token)
}

/// `None` for a token with no id, as on API v2.
pub fn by_id(token_id: &str) -> Option<LockKey> {
    (!token_id.is_empty()).then(|| key(TOKEN_ID, token_id))
}

/// Every call that writes a list locks the id in the end, so only that lock records writes.
fn key(kind: &str, value: &str) -> LockKey {
    LockKey { hash: sha256([kind, "\0", value].concat()), records_writes: kind == TOKEN_ID }
}

/// The locks that one call holds on its token. Dropping this releases them, or lets them linger if a
/// write may still land.
///
/// Other calls may name the token in another way, so a call locks the token's id as well as its own
/// name for it. All take the two in this order, to avoid deadlock.
pub struct TokenLocks<'a> {
    service: &'a Service,
    name: LockKey,
    mode: Mode,
    held: Vec<(LockKey, Lock)>,
    doubt: Doubt,
    /// Whether the call has stopped waiting for a lock that a conflicting call had.
    pub is_behind_another: bool,
}

impl<'a> TokenLocks<'a> {
    pub fn new(request: &TokenUpdateRequest, mode: Mode, service: &'a Service) -> Self {
        let held = Vec::with_capacity(2);
        Self {
            service,
            name: by_name(request),
            mode,
            held,
            doubt: Doubt::None,
            is_behind_another: false,
        }
    }

    /// Waits for the lock of the token's name, and for that of its id if this server remembers one.
    pub async fn acquire(&mut self, waiter: &Waiter) -> Result<(), CallError> {
        self.take(self.name, waiter).await?;
        match self.service.known_ids.get(self.name.hash) {
            Some(hash) => self.take(LockKey { hash, records_writes: true }, waiter).await,
            None => Ok(()),
        }
    }

    /// Locks the id that the reply to a `request` has shown. Returns whether a call that conflicts
    /// with this one has written the token since that request was sent.
    pub async fn lock_id(
        &mut self,
        request: &Report,
        shown_id: &str,
        waiter: &Waiter,
    ) -> Result<Written, CallError> {
        let Some(id) = by_id(shown_id) else { return Ok(Written::No) };
        let is_new = self.lock_of(id).is_none();
        if is_new {
            // This releases a remembered id that has proved wrong, if there is one.
            self.held.retain(|(key, _)| *key == self.name);
            self.take(id, waiter).await?;
        }
        let sent_at = request.last_attempt_at.unwrap_or(waiter.started);
        let written =
            self.lock_of(id).map_or(Written::CannotTell, |lock| lock.written_since(sent_at));
        // Most whole-set updates never meet an edit, and would only crowd the edits' ids out.
        if is_new && id != self.name && (written == Written::Yes || self.mode == Mode::Exclusive) {
            self.service.known_ids.remember(self.name.hash, id.hash);
        }
        Ok(written)
    }

    fn lock_of(&self, wanted: LockKey) -> Option<&Lock> {
        self.held.iter().find(|(key, _)| *key == wanted).map(|(_, lock)| lock)
    }

    fn locks(&self) -> impl Iterator<Item = &Lock> {
        self.held.iter().map(|(_, lock)| lock)
    }

    async fn take(&mut self, key: LockKey, waiter: &Waiter) -> Result<(), CallError> {
        let lock = match self.service.store.try_lock(key, self.mode) {
            Some(lock) => lock,
            // Boxed, so that a call which does not wait does not carry this state.
            None => Box::pin(self.wait_in_queue(key, waiter)).await?,
        };
        self.held.push((key, lock));
        Ok(())
    }

    async fn wait_in_queue(&mut self, key: LockKey, waiter: &Waiter) -> Result<Lock, CallError> {
        let Self { service, mode, .. } = *self;
        // A whole-set update goes ahead if the store is down, so it gives the store only half its time.
        let max_wait = match mode {
            Mode::Shared => (waiter.time_left() / 2).max(SHORTEST_STORE_SILENCE),
            Mode::Exclusive => Duration::MAX,
        };
        let mut lock = service.ask_store(service.store.lock(key, mode, max_wait), waiter).await?;
        self.is_behind_another = lock.is_behind_another();
        service.wait_for(lock.granted(), waiter).await??;
        self.is_behind_another = false;
        Ok(lock)
    }

    /// Proves that the locks have held since they were granted. Returns a check that
    /// they are still valid, which the transport runs just before it sends the write.
    pub async fn confirm(&self, waiter: &Waiter) -> Result<Precondition, CallError> {
        self.service.ask_store(try_join_all(self.locks().map(Lock::confirm)), waiter).await?;
        let checks: Vec<_> = self.locks().filter_map(Lock::validity_check).collect();
        Ok(Arc::new(move || checks.iter().all(|is_held| is_held())))
    }

    /// Sends a write that the locks protect.
    pub async fn write<T>(
        &mut self,
        request: &AuthleteRequest,
        call: &mut Call,
        read: impl Fn(&Object) -> T,
    ) -> Sent<T> {
        // This stays so if sending panics.
        let earlier = std::mem::replace(&mut self.doubt, Doubt::MayStillLand);
        let sent = self.service.send(request, call, read).await;
        self.doubt = earlier.max(sent.report.doubt);
        sent
    }

    /// Whether the store proves that the locks held until the reply to the write.
    pub async fn held_throughout(&self, call: &Call) -> bool {
        let waiter = waiter_after_write(call);
        let proofs = join_all(self.locks().map(Lock::has_held));
        waiter.until(waiter.deadline, proofs).await.is_ok_and(|held| !held.contains(&false))
    }
}

impl Drop for TokenLocks<'_> {
    fn drop(&mut self) {
        if self.doubt.may_still_land() {
            self.held
                .drain(..)
                .for_each(|(_, lock)| self.service.store.release_after(lock, LINGER));
        }
    }
}

/// Limits the steps that follow a successful write. They go on if the caller has gone, but a caller
/// that is still waiting is not kept past its deadline for them.
pub fn waiter_after_write(call: &Call) -> Waiter {
    let mut waiter = call.context.waiter.outliving_caller();
    if call.context.write_outlives_deadline && waiter.time_left().is_zero() {
        waiter.deadline = Instant::now() + LATE_CONFIRMATION;
    }
    waiter
}
