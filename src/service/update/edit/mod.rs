//! An edit: lock the token, read it, and write its new lists. A plain Update needs nothing from this
//! folder.

mod known_ids;
mod lists;
mod not_present;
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
    locks::TokenLocks,
    translate::{read, translate},
};
use crate::{
    access::RequestedChanges,
    authlete::{AuthleteRequest, Object, Report, Sent, Stage, wire},
    call::{Call, CallError},
    redact::PropertyValues,
    service::{Service, audit, operation::Operation, warning},
    store::{Mode, Written},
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
    let read = AuthleteRequest::read(&translate(edit, call.now))?;
    call.context.stage = Stage::ReadBeforeWrite;
    service.take_turn(&read, call).await?;
    let mut held = TokenLocks::new(edit, Mode::Exclusive, service);
    held.acquire(&call.context.waiter).await?;
    let mut reads = Report::default();
    let (mut before, mut lists) =
        read_token(&read, edit, changes, &mut reads, service, call).await?;
    call.context.stage = Stage::Begun;
    // A stale read matters even if there seems to be nothing to write.
    let written = held.lock_id(&reads, &before.token_id, &call.context.waiter).await?;
    if written != Written::No {
        (before, lists) = read_token(&read, edit, changes, &mut reads, service, call).await?;
    }

    let edit = &lists::completed(edit, &before.properties);
    let scopes = lists.scopes_after(edit);
    let properties = lists.properties_after(edit);
    if scopes.is_some() || properties.is_some() || changes.has_more_than_edits() {
        return write(edit, Plan { before, reads, scopes, properties }, held, service, call).await;
    }

    drop(held);
    service.follow_up(&reads, call).await?;
    let warnings = not_present::warnings(edit, &before, &service.read_trust, call);
    Ok(Updated {
        token: TokenUpdateResponse { warnings, ..before },
        failure: None,
        expiries: ShownExpiries::default(),
    })
}

/// Reads the token and the lists that `edit` changes, and adds the request to `reads`.
async fn read_token(
    request: &AuthleteRequest,
    edit: &TokenUpdateRequest,
    changes: &RequestedChanges<'_>,
    reads: &mut Report,
    service: &Service,
    call: &mut Call,
) -> Result<(TokenUpdateResponse, Lists), CallError> {
    let read_both = |reply: &Object| (read(reply), Lists::read(reply, edit));
    let Sent { result, report } = service.send(request, call, read_both).await;
    reads.add(&report);
    if result.is_err() {
        service.follow_up(&report, call).await?;
    }
    let (before, lists) = result?;
    call.audit.learn_token_id(&before.token_id);
    if changes.properties.is_some() || edits_properties(edit) {
        let values = property_values(edit, &before);
        audit::property_keys(changes, &edit.secrets(), &values, &mut call.audit);
    }
    let lists = lists?;
    service.read_trust.note_read(&before);
    service.read_trust.permit(edit, &before)?;
    Ok((before, lists))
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
    let locks_are_valid = held.confirm(&call.context.waiter).await?;

    // The reply is compared with the whole lists that are sent, as well as with the edit.
    let sent = TokenUpdateRequest {
        scopes: scopes
            .map(|values| ScopeList { values, allow_empty: true })
            .or_else(|| edit.scopes.clone()),
        properties: match properties {
            Some(_) => Some(PropertyList {
                values: lists::edited(&before.properties, edit),
                allow_empty: true,
            }),
            None => edit.properties.clone(),
        },
        ..edit.clone()
    };
    let now = call.now;
    let mut update = translate(&sent, now);
    update.properties = properties.or(update.properties);
    let mut request = AuthleteRequest::update(update)?;
    request.precondition = Some(locks_are_valid);
    request.earlier_reads = reads;
    let read = |reply: &Object| {
        let failed_removal = lists::failed_removal(edit, reply);
        Updated::read(reply, &sent, EditFacts { old_scopes: &before.scopes, failed_removal }, now)
    };
    let mut updated = Updated::of_write(held.write(&request, call, read).await)?;

    let mut warnings = not_present::warnings(edit, &before, &service.read_trust, call);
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

/// The token's old and new property values.
fn property_values<'a>(
    edit: &'a TokenUpdateRequest,
    before: &'a TokenUpdateResponse,
) -> PropertyValues<'a> {
    let whole_set = edit.properties.iter().flat_map(|list| &list.values);
    PropertyValues::new(
        whole_set.chain(&edit.set_properties).chain(&before.properties).map(Property::value),
    )
}
