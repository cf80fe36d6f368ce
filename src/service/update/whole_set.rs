//! An update that replaces the scopes or the properties, and is not an edit.
//!
//! An edit that reads the token before this write, and writes after it, would undo it. The lock on
//! the token's name stops only an edit that uses the same name. So once the reply shows the token's
//! id, the update locks that too, and writes again if an edit has run meanwhile.

use authlete_grpc::v1::{TokenUpdateRequest, WarningReason};

use super::{
    Updated,
    compare::EditFacts,
    locks::{TokenLocks, waiter_after_write},
    translate::translate,
};
use crate::{
    authlete::{AuthleteRequest, Doubt, Object, Sent},
    call::{Call, CallError},
    service::{Service, warning},
    store::Mode,
    wait::Waiter,
};

pub async fn apply(
    request: &TokenUpdateRequest,
    service: &Service,
    call: &mut Call,
) -> Result<Updated, CallError> {
    let mut held = TokenLocks::new(request, Mode::Shared, service);
    let was_store_up = match held.acquire(&call.context.waiter).await {
        Ok(()) => true,
        // While the store is down, the update goes ahead without a lock.
        Err(CallError::Store(_)) => false,
        Err(error) => return Err(error),
    };
    let Sent { result, report } = write(request, &mut held, call).await?;
    let mut updated = result?;
    let mut doubt = report.doubt;

    let is_rotation = request.access_token_value_updated();
    let mut waiter = waiter_after_write(call);
    if is_rotation {
        // The reply has the only copy of the new value, which must reach the caller in good time.
        waiter.deadline -= waiter.time_left() / 2;
    }
    let must_repeat = match held.lock_id(&report, &updated.token.token_id, &waiter).await {
        // The store cannot tell. If it went down during this call, an edit may have run just before
        // that. If it was down or silent from the start, no edit could begin.
        Err(CallError::Store(_)) => Ok(was_store_up),
        Err(CallError::Interrupted(_)) if !was_store_up => Ok(false),
        Err(CallError::TokenBusy) => Err(CallError::MayBeUndone),
        answer => answer,
    };
    let repeated = match must_repeat {
        Ok(false) => Ok(()),
        // Boxed, so that an update which meets no edit does not carry this state.
        Ok(true) => Box::pin(repeat(request, &mut updated, &mut held, waiter, call))
            .await
            .map(|later| doubt = doubt.max(later)),
        Err(error) => Err(error),
    };
    match repeated {
        Ok(()) => {}
        Err(_) if is_rotation => {
            let message = "the token was rotated, but an edit may have undone the new scopes or \
                           properties; keep the new value, and send them again with no rotation";
            updated.token.warnings.push(warning::new(WarningReason::LockLost, message));
        }
        Err(error) => {
            call.record_applied_write();
            return Err(error);
        }
    }
    updated.token.warnings.extend(warning::of_doubt(doubt));
    Ok(updated)
}

async fn write(
    request: &TokenUpdateRequest,
    held: &mut TokenLocks<'_>,
    call: &mut Call,
) -> Result<Sent<Updated>, CallError> {
    let now = call.now;
    let update = AuthleteRequest::update(translate(request, now))?;
    let parse = |reply: &Object| Updated::read(reply, request, EditFacts::default(), now);
    Ok(held.write(&update, call, parse).await)
}

/// Sends `request` again without its rotation, and puts the result in place of the `first` one.
/// Returns what may have become of the attempts that failed.
async fn repeat(
    request: &TokenUpdateRequest,
    first: &mut Updated,
    held: &mut TokenLocks<'_>,
    waiter: Waiter,
    call: &mut Call,
) -> Result<Doubt, CallError> {
    let is_rotation = request.access_token_value_updated();
    let again = match is_rotation {
        // The rotation has ended the old value and its hash.
        true => TokenUpdateRequest {
            access_token: Some(first.token.access_token.clone()),
            access_token_hash: None,
            access_token_value_updated: None,
            ..request.clone()
        },
        false => request.clone(),
    };
    let mut copy = call.clone();
    copy.context.waiter = waiter;
    copy.context.write_outlives_deadline = false;
    let Sent { result, report } = write(&again, held, &mut copy).await?;
    match result {
        // The call succeeds all the same, so its audit line keeps the rotation's result.
        Err(_) if is_rotation => call.record_extra_attempts(report.attempts),
        _ => call.record(&report),
    }
    let mut second = result?;
    if is_rotation {
        second.token.access_token = std::mem::take(&mut first.token.access_token);
        second.failure = first.failure;
    }
    *first = second;
    Ok(report.doubt)
}
