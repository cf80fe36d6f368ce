//! An edit: lock the token, read it, and write its new lists.

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse, WarningReason};

use super::{
    lists::Lists,
    locks, not_present, review,
    translate::{read, translate},
};
use crate::{
    access::RequestedChanges,
    authlete::{Object, Request, wire},
    call::{Call, Error},
    service::{Service, warning},
    store::{Lock, Mode},
};

/// The token as it was read, and what the edit makes of it.
struct Plan<'a> {
    before: TokenUpdateResponse,
    result_code: Option<String>,
    /// The new lists. One that would stay as it is is `None`, and is not sent.
    scopes: Option<Vec<String>>,
    properties: Option<Vec<wire::Item<'a>>>,
}

pub async fn apply(
    edit: &TokenUpdateRequest,
    changes: &RequestedChanges<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<TokenUpdateResponse, Error> {
    // Other edits may name the token in another way, so an edit locks the token's id
    // as well as its own name for it. All take the two in this order, to avoid deadlock.
    let name = locks::by_name(edit);
    let mut held = vec![locks::acquire(name, Mode::Exclusive, service, call).await?];
    let guess = service.known_ids.get(name);
    if let Some(id) = guess {
        held.push(locks::acquire(id, Mode::Exclusive, service, call).await?);
    }
    let mut plan = read_and_plan(edit, service, call).await?;

    // If the read shows another id than the one that is locked, it may already be stale. That
    // matters even if there seems to be nothing to write, because another write may be on its way.
    if let Some(id) =
        locks::by_id(&plan.before.token_id).filter(|id| *id != name && Some(*id) != guess)
    {
        service.known_ids.remember(name, id);
        held.truncate(1);
        held.push(locks::acquire(id, Mode::Exclusive, service, call).await?);
        plan = read_and_plan(edit, service, call).await?;
    }
    if plan.scopes.is_some() || plan.properties.is_some() || changes.has_more_than_edits() {
        return write(edit, plan, held, service, call).await;
    }

    // The reads above skip the sandbox's faults. With no write, this read triggers them instead.
    if call.context.asks_for_sandbox_fault() {
        let request = Request::read(&translate(edit, call.now))?;
        service.authlete.send(&request, &call.context, &mut call.report, |_| ()).await?;
    }
    call.report.result_code = plan.result_code;
    let warnings = not_present::warnings(edit, &plan.before, &service.read_trust);
    Ok(TokenUpdateResponse { warnings, ..plan.before })
}

async fn read_and_plan<'a>(
    edit: &'a TokenUpdateRequest,
    service: &Service,
    call: &mut Call,
) -> Result<Plan<'a>, Error> {
    let request = Request::read(&translate(edit, call.now))?.serving_a_write();
    let read_both = |reply: &Object| (read(reply), Lists::read(reply, edit));
    let (before, lists) =
        service.authlete.send(&request, &call.context, &mut call.report, read_both).await?;
    // A failure from here on must not carry the code of this success.
    let result_code = call.report.result_code.take();
    let lists = lists?;
    service.read_trust.note_read(&before);
    service.read_trust.permit(edit, &before)?;
    let (scopes, properties) = (lists.scopes_after(edit), lists.properties_after(edit));
    Ok(Plan { before, result_code, scopes, properties })
}

async fn write(
    edit: &TokenUpdateRequest,
    Plan { before, scopes, properties, .. }: Plan<'_>,
    held: Vec<Lock>,
    service: &Service,
    call: &mut Call,
) -> Result<TokenUpdateResponse, Error> {
    let trial = service.read_trust.begin_trial(edit, call).await;
    // Another edit's trial may have ended meanwhile.
    service.read_trust.permit(edit, &before)?;
    let locks_are_valid = locks::confirm(&held, service, call).await?;

    let mut update = translate(edit, call.now);
    update.scopes = scopes.as_deref().or(update.scopes);
    update.properties = properties.or(update.properties);
    let request = Request::update(update)?.only_while(locks_are_valid);
    let written =
        service.write(&request, call, |reply| (read(reply), Lists::read(reply, edit))).await;
    let (mut token, lists) = match written {
        Ok(reply) => reply,
        Err(error) => {
            locks::release(held, Some(&error), call);
            return Err(error.into());
        }
    };

    let mut warnings = not_present::warnings(edit, &before, &service.read_trust);
    if !locks::held_throughout(&held, call).await {
        let message = "the edit was applied, but its lock cannot be shown to have held until then, \
                       so it may have undone another caller's change; look at the token";
        warnings.push(warning::new(WarningReason::LockLost, message));
    } else if let Some(trial) = trial {
        warnings.extend(trial.judge(edit, &token, service, call).await);
    }

    if let Some(sign) = sign_of_failed_removal(edit, lists) {
        if !edit.access_token_value_updated() {
            return Err(Error::NotApplied {
                sign,
                warnings: warnings.iter().map(|warning| warning.reason()).collect(),
            });
        }
        // An error would lose the only copy of the new value.
        let message =
            format!("Authlete rotated the token, but {sign}; keep the new value, and edit again");
        warnings.push(warning::new(WarningReason::NotApplied, message));
    }
    token.ignored_scopes = review::ignored(&scopes.unwrap_or_default(), &token.scopes);
    Ok(TokenUpdateResponse { warnings, ..token })
}

/// `after` is the lists in the write's reply.
fn sign_of_failed_removal(
    edit: &TokenUpdateRequest,
    after: Result<Lists, Error>,
) -> Option<&'static str> {
    match after {
        Ok(lists) if lists.still_have_removed(edit) => {
            Some("the token still has what the edit removed")
        }
        Err(_) if !(edit.remove_scopes.is_empty() && edit.remove_properties.is_empty()) => {
            Some("its reply cannot be read, so it does not show that the removal happened")
        }
        _ => None,
    }
}
