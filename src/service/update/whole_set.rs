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
    authlete::{AuthleteRequest, Doubt, Object, Sent, Stage},
    call::{Call, CallError},
    service::{Service, warning},
    store::{Mode, Written},
    wait::Waiter,
};

pub async fn apply(
    request: &TokenUpdateRequest,
    service: &Service,
    call: &mut Call,
) -> Result<Updated, CallError> {
    let update = AuthleteRequest::update(translate(request, call.now))?;
    service.take_turn(&update, call).await?;
    let mut held = TokenLocks::new(request, Mode::Shared, service);
    let was_store_up = match held.acquire(&call.context.waiter).await {
        Ok(()) => true,
        // While the store is down, the update goes ahead without a lock.
        Err(CallError::Store(_)) => false,
        Err(error) => return Err(error),
    };
    let Sent { result, report } = write(request, &update, &mut held, call).await;
    let mut updated = result?;
    let mut doubt = report.doubt;

    let is_rotation = request.access_token_value_updated();
    let mut waiter = waiter_after_write(call);
    if is_rotation {
        // The reply has the only copy of the new value, which must reach the caller in good time.
        waiter.deadline -= waiter.time_left() / 2;
    }
    let has_time_to_repeat =
        |waiter: &Waiter| waiter.time_left() * report.attempts > report.time_in_attempts * 3 / 2;
    let must_repeat = match held.lock_id(&report, &updated.token.token_id, &waiter).await {
        Ok(Written::No) => Ok(false),
        Ok(Written::Yes) => Ok(true),
        Err(_) if held.is_behind_another => Err(CallError::MayBeUndone),
        // The store has been down throughout, so a second write would be no safer than the first.
        Err(_) if !was_store_up => Ok(false),
        // No edit is known. Trouble with the store alone must not fail a call that has no time left.
        Ok(Written::CannotTell) | Err(_) => Ok(has_time_to_repeat(&waiter)),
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
    update: &AuthleteRequest,
    held: &mut TokenLocks<'_>,
    call: &mut Call,
) -> Sent<Updated> {
    let now = call.now;
    let parse = |reply: &Object| Updated::read(reply, request, EditFacts::default(), now);
    held.write(update, call, parse).await
}

/// Sends the lists of `request` again, and adds the result to the `first` one. Returns what may have
/// become of the attempts that failed.
///
/// No edit can have undone the other fields. Repeating them could rotate the token twice, or revive
/// one that another call has just ended.
async fn repeat(
    request: &TokenUpdateRequest,
    first: &mut Updated,
    held: &mut TokenLocks<'_>,
    waiter: Waiter,
    call: &mut Call,
) -> Result<Doubt, CallError> {
    let is_rotation = request.access_token_value_updated();
    let lists = TokenUpdateRequest {
        scopes: request.scopes.clone(),
        properties: request.properties.clone(),
        ..Default::default()
    };
    let again = match is_rotation {
        // The rotation has ended the old value and its hash.
        true => {
            TokenUpdateRequest { access_token: Some(first.token.access_token.clone()), ..lists }
        }
        false => TokenUpdateRequest {
            access_token: request.access_token.clone(),
            access_token_hash: request.access_token_hash.clone(),
            refresh_token: request.refresh_token.clone(),
            refresh_token_hash: request.refresh_token_hash.clone(),
            token_id: request.token_id.clone(),
            ..lists
        },
    };
    let mut copy = call.clone();
    copy.context.waiter = waiter;
    copy.context.write_outlives_deadline = false;
    copy.context.stage = Stage::Begun;
    let update = AuthleteRequest::update(translate(&again, call.now))?;
    let Sent { result, report } = write(&again, &update, held, &mut copy).await;
    match result {
        // The call succeeds all the same, so its audit line keeps the rotation's result.
        Err(_) if is_rotation => call.record_extra(&report),
        _ => call.record(&report),
    }
    let earlier = std::mem::replace(&mut first.token, result?.token);
    let token = &mut first.token;
    token.access_token = earlier.access_token;
    token.warnings.retain(|warning| !earlier.warnings.contains(warning));
    token.warnings.splice(..0, earlier.warnings);
    Ok(report.doubt)
}
