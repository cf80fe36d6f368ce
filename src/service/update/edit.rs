//! An edit: read the token, and write its new lists, in the token's lock.

use std::time::Duration;

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse, WarningReason};
use tokio::time::Instant;

use super::{
    lists::Lists,
    locks, not_present, review,
    translate::{read, translate},
};
use crate::{
    access::RequestedChanges,
    authlete::{Kind, Object, Request},
    call::{Call, Error},
    service::{Service, warning},
    store::Mode,
};

/// The most time that is set aside for the write's reply.
const WRITE_RESERVE: Duration = Duration::from_millis(250);

pub async fn apply(
    edit: &TokenUpdateRequest,
    changes: &RequestedChanges<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<TokenUpdateResponse, Error> {
    let read_both = |reply: &Object| (read(reply), Lists::read(reply, edit));
    let mut update = translate(edit, call.now);
    let reading = Request::read(&update)?.serving_a_write();

    // Only a reply gives the token's id, so its lock comes second, and the token
    // is then read again. All edits take the two in this order.
    let (mut held, mut key) = (Vec::new(), locks::by_name(edit));
    let (before, lists, round_trip) = loop {
        held.push(locks::acquire(key, Mode::Exclusive, service, call).await?);
        let started = Instant::now();
        let (token, lists) =
            service.authlete.send(&reading, &call.context, &mut call.report, read_both).await?;
        // A failure from here on is not this read's, and must not carry its code.
        let read_code = call.report.result_code.take();
        let lists = lists?;
        service.read_trust.note_read(&token);
        service.read_trust.permit(edit, &token)?;
        let is_done = lists.scopes_after(edit).is_none() && lists.properties_after(edit).is_none();
        if is_done && !changes.has_more_than_edits() {
            call.report.result_code = read_code;
            // With nothing to write, the fault that the caller asks for has to meet a read.
            if call.context.asks_for_sandbox_fault() {
                service
                    .authlete
                    .send(&Request::read(&update)?, &call.context, &mut call.report, |_| ())
                    .await?;
            }
            return Ok(TokenUpdateResponse {
                warnings: not_present::warnings(edit, &token),
                ..token
            });
        }
        let id_key = locks::by_id(&token.token_id);
        if held.len() > 1 || token.token_id.is_empty() || id_key == key {
            break (token, lists, started.elapsed());
        }
        key = id_key;
    };
    let trial = service.read_trust.begin_trial(edit, call).await;
    // An earlier trial may have ended meanwhile.
    service.read_trust.permit(edit, &before)?;
    let locks_hold = locks::confirm(&held, service, call).await?;
    // Sent at the last moment, the write would be in doubt.
    if call.context.waiter.time_left() < round_trip.min(WRITE_RESERVE) {
        return Err(Error::Authlete(Kind::Deadline.into()));
    }

    let scopes = lists.scopes_after(edit);
    update.scopes = scopes.as_deref().or(update.scopes);
    update.properties = lists.properties_after(edit).or(update.properties);
    let written =
        service.write(&Request::update(update)?.only_while(locks_hold), call, read_both).await;
    let is_lock_lost = written.is_ok() && !locks::held_throughout(&held, call).await;
    let mut distrust = Vec::new();
    if let (Some(trial), Ok((token, _)), false) = (trial, &written, is_lock_lost) {
        distrust = Box::pin(trial.judge(edit, token, service, call)).await;
    }
    locks::release(held, written.as_ref().err(), call);

    let (mut token, lists) = written?;
    token.warnings = not_present::warnings(edit, &before);
    if is_lock_lost {
        let message = "the edit was applied, but its lock cannot be shown to have held until then, \
                       so it may have undone another caller's change; look at the token";
        token.warnings.push(warning::new(WarningReason::LockLost, message));
    }
    token.warnings.append(&mut distrust);
    // The audit line has these even if the call fails below.
    call.audit.warnings = warning::reasons(&token.warnings);
    token.ignored_scopes = review::ignored(&scopes.unwrap_or_default(), &token.scopes);
    let sign = match lists {
        Ok(lists) if lists.still_have_removed(edit) => "the token still has what the edit removed",
        Err(_) if !(edit.remove_scopes.is_empty() && edit.remove_properties.is_empty()) => {
            "its reply cannot be read, so it does not show that the removal happened"
        }
        _ => return Ok(token),
    };
    if !edit.access_token_value_updated() {
        return Err(Error::NotApplied(sign));
    }
    let message =
        format!("Authlete rotated the token, but {sign}; keep the new value, and edit again");
    token.warnings.push(warning::new(WarningReason::NotApplied, message));
    Ok(token)
}
