//! An edit: lock the token, read it, and write its new lists. A plain Update needs nothing from this
//! folder.

mod known_ids;
mod lists;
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
    changes::edits_properties,
    compare::EditFacts,
    expiry::ShownExpiries,
    locks::{self, TokenLocks},
    translate::{read, translate},
};
use crate::{
    access::RequestedChanges,
    authlete::{AuthleteRequest, EarlierReads, Object, Report, Sent, wire},
    call::{Call, CallError},
    redact::PropertyValues,
    service::{Service, audit, operation::Operation, warning},
    store::Mode,
};

/// The token as it was read, and what the edit makes of it.
struct Plan<'a> {
    before: TokenUpdateResponse,
    /// The sum over the reads so far.
    reads: Report,
    /// The new lists. One that would stay as it is is `None`, and is not sent.
    scopes: Option<Vec<String>>,
    properties: Option<Vec<wire::Item<'a>>>,
}

pub async fn apply(
    edit: &TokenUpdateRequest,
    changes: &RequestedChanges<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<Updated, CallError> {
    // Other edits may name the token in another way, so an edit locks the token's id
    // as well as its own name for it. All take the two in this order, to avoid deadlock.
    let name = locks::by_name(edit);
    let mut held = TokenLocks::new(service);
    held.acquire(name, Mode::Exclusive, call).await?;
    let guess = service.known_ids.get(name);
    if let Some(id) = guess {
        held.acquire(id, Mode::Exclusive, call).await?;
    }
    let mut plan = read_and_plan(edit, changes, Report::default(), service, call).await?;

    // If the read shows another id than the one that is locked, it may already be stale. That
    // matters even if there seems to be nothing to write, because another write may be on its way.
    if let Some(id) =
        locks::by_id(&plan.before.token_id).filter(|id| *id != name && Some(*id) != guess)
    {
        service.known_ids.remember(name, id);
        held.keep_only_first();
        held.acquire(id, Mode::Exclusive, call).await?;
        plan = read_and_plan(edit, changes, plan.reads, service, call).await?;
    }
    if plan.scopes.is_some() || plan.properties.is_some() || changes.has_more_than_edits() {
        return write(edit, plan, held, service, call).await;
    }

    drop(held);
    service.follow_up(&plan.reads, call).await?;
    let warnings = not_present::warnings(edit, &plan.before, &service.read_trust);
    Ok(Updated {
        token: TokenUpdateResponse { warnings, ..plan.before },
        failure: None,
        expiries: ShownExpiries::default(),
    })
}

async fn read_and_plan<'a>(
    edit: &'a TokenUpdateRequest,
    changes: &RequestedChanges<'_>,
    mut reads: Report,
    service: &Service,
    call: &mut Call,
) -> Result<Plan<'a>, CallError> {
    let request = AuthleteRequest::read(&translate(edit, call.now))?;
    let read_both = |reply: &Object| (read(reply), Lists::read(reply, edit));
    let Sent { result, report } = service.send(&request, call, read_both).await;
    reads.add(&report);
    if result.is_err() {
        service.follow_up(&report, call).await?;
    }
    let (before, lists) = result?;
    call.audit.learn_token_id(&before.token_id);
    if changes.properties.is_some() || edits_properties(edit) {
        let values = PropertyValues::with_stored(property_values(edit, &before));
        audit::property_keys(changes, &edit.secrets(), &values, &mut call.audit);
    }
    let lists = lists?;
    service.read_trust.note_read(&before);
    service.read_trust.permit(edit, &before)?;
    let scopes = lists.scopes_after(edit);
    let properties = lists.properties_after(edit);
    Ok(Plan { before, reads, scopes, properties })
}

async fn write(
    edit: &TokenUpdateRequest,
    Plan { before, reads, scopes, properties }: Plan<'_>,
    mut held: TokenLocks<'_>,
    service: &Service,
    call: &mut Call,
) -> Result<Updated, CallError> {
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
    let mut request = AuthleteRequest::update(update)?;
    request.precondition = Some(locks_are_valid);
    request.earlier_reads =
        EarlierReads { attempts: reads.attempts, time_in_attempts: reads.time_in_attempts };
    let read = |reply: &Object| {
        let failed_removal = lists::failed_removal(edit, reply);
        Updated::read(reply, &sent, EditFacts { old_scopes: &before.scopes, failed_removal }, now)
    };
    let mut updated = Updated::of_write(held.write(&request, call, read).await)?;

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
    property_values(edit, before).chain(edit.secrets()).chain([&*before.access_token]).collect()
}

fn property_values<'a>(
    edit: &'a TokenUpdateRequest,
    before: &'a TokenUpdateResponse,
) -> impl Iterator<Item = &'a str> {
    let whole_set = edit.properties.iter().flat_map(|list| &list.values);
    whole_set.chain(&edit.set_properties).chain(&before.properties).map(Property::value)
}
