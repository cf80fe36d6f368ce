//! An edit: lock the token, read it, and write its new lists. A plain Update needs nothing from here.

mod known_ids;
pub mod lists;
mod not_present;
mod revealed;
mod trust;

use authlete_grpc::v1::{
    Property, PropertyList, ScopeList, TokenUpdateRequest, TokenUpdateResponse, WarningReason,
};

use self::lists::Lists;
pub use self::{known_ids::KnownIds, trust::ReadTrust};
use super::{
    Updated,
    expiry::ShownExpiries,
    locks::{self, TokenLocks},
    translate::{read, translate},
};
use crate::{
    access::RequestedChanges,
    authlete::{Object, Request, wire},
    call::{Call, Error},
    service::{Operation, Service, warning},
    store::Mode,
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
) -> Result<Updated, Error> {
    // Other edits may name the token in another way, so an edit locks the token's id
    // as well as its own name for it. All take the two in this order, to avoid deadlock.
    let name = locks::by_name(edit);
    let mut held = TokenLocks::new(service);
    held.acquire(name, Mode::Exclusive, call).await?;
    let guess = service.known_ids.get(name);
    if let Some(id) = guess {
        held.acquire(id, Mode::Exclusive, call).await?;
    }
    let mut plan = read_and_plan(edit, service, call).await?;

    // If the read shows another id than the one that is locked, it may already be stale. That
    // matters even if there seems to be nothing to write, because another write may be on its way.
    if let Some(id) =
        locks::by_id(&plan.before.token_id).filter(|id| *id != name && Some(*id) != guess)
    {
        service.known_ids.remember(name, id);
        held.keep_only_first();
        held.acquire(id, Mode::Exclusive, call).await?;
        plan = read_and_plan(edit, service, call).await?;
    }
    if plan.scopes.is_some() || plan.properties.is_some() || changes.has_more_than_edits() {
        return write(edit, plan, held, service, call).await;
    }

    call.report.result_code = plan.result_code;
    let warnings = not_present::warnings(edit, &plan.before, &service.read_trust);
    Ok(Updated {
        token: TokenUpdateResponse { warnings, ..plan.before },
        failure: None,
        expiries: ShownExpiries::default(),
    })
}

async fn read_and_plan<'a>(
    edit: &'a TokenUpdateRequest,
    service: &Service,
    call: &mut Call,
) -> Result<Plan<'a>, Error> {
    let request = Request::read(&translate(edit, call.now))?;
    let read_both = |reply: &Object| (read(reply), Lists::read(reply, edit));
    let (before, lists) = service.send(&request, call, read_both).await?;
    // A failure from here on must not carry the code of this success.
    let result_code = call.report.result_code.take();
    call.audit.learn_token_id(&before.token_id);
    let lists = lists?;
    service.read_trust.note_read(&before);
    service.read_trust.permit(edit, &before)?;
    let (scopes, properties) = (lists.scopes_after(edit), lists.properties_after(edit));
    Ok(Plan { before, result_code, scopes, properties })
}

async fn write(
    edit: &TokenUpdateRequest,
    Plan { before, scopes, properties, .. }: Plan<'_>,
    mut held: TokenLocks<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<Updated, Error> {
    let trial = service.read_trust.begin_trial(edit, call).await;
    // Another edit's trial may have ended meanwhile.
    service.read_trust.permit(edit, &before)?;
    let locks_are_valid = held.confirm(call).await?;

    // The reply is compared with the whole lists that are sent, as well as with the edit.
    let sent = TokenUpdateRequest {
        scopes: scopes.map(|values| ScopeList { values }).or_else(|| edit.scopes.clone()),
        properties: match properties {
            Some(_) => Some(PropertyList { values: lists::edited(&before.properties, edit) }),
            None => edit.properties.clone(),
        },
        ..edit.clone()
    };
    let now = call.now;
    let mut update = translate(&sent, now);
    update.properties = properties.or(update.properties);
    let request = Request::update(update)?.only_while(locks_are_valid);
    let read = |reply: &Object| Updated::read(reply, &sent, &before.scopes, now);
    let mut updated = held.write(&request, call, read).await?;

    let mut warnings = not_present::warnings(edit, &before, &service.read_trust);
    warnings.extend(revealed::warning(edit, &before, &updated.token));
    if !held.held_throughout(call).await {
        let message = "the edit was applied, but its lock cannot be shown to have held until then, \
                       so it may have undone another caller's change; look at the token";
        warnings.push(warning::new(WarningReason::LockLost, message));
    } else if let Some(trial) = trial {
        warnings.extend(trial.judge(edit, &updated.token, service, call).await);
    }
    updated.token.warnings.splice(..0, warnings);
    Ok(updated)
}

/// What no warning about `edit` may repeat: the token's names, and its old and new property values.
fn secrets<'a>(edit: &'a TokenUpdateRequest, before: &'a TokenUpdateResponse) -> Vec<&'a str> {
    let values = edit.set_properties.iter().chain(&before.properties).map(Property::value);
    values.chain(edit.secrets()).chain([&*before.access_token]).collect()
}
