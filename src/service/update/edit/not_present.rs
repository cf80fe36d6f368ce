//! The warning for a removal that removed nothing. Its caller may believe that a
//! right is gone, when it only misspelt the name.

use std::{cell::LazyCell, collections::HashSet};

use authlete_grpc::v1::{
    Property, TokenUpdateRequest, TokenUpdateResponse, Warning, WarningReason,
};

use super::{
    property_values,
    trust::{List, ReadTrust},
};
use crate::{
    call::Call,
    redact::quote,
    service::{operation::Operation, warning},
};

/// This keeps a message under the size of an error's.
const MAX_NAMED: usize = 3;

/// A warning for each list from which `edit` removes something that `before` does not have.
pub fn warnings(
    edit: &TokenUpdateRequest,
    before: &TokenUpdateResponse,
    trust: &ReadTrust,
    call: &Call,
) -> Vec<Warning> {
    let mut secrets = edit.secrets();
    secrets.push(&before.access_token);
    let scopes: Vec<_> = before.scopes.iter().map(String::as_str).collect();
    // A similar name must not give away a hidden property. The caller may read any that it removes.
    let may_read =
        |property: &&Property| call.caller.as_ref().is_some_and(|caller| caller.may_read(property));
    let keys: Vec<_> = before.properties.iter().filter(may_read).map(Property::key).collect();
    let lists = [
        (List::Scopes, "remove_scopes", &edit.remove_scopes, scopes),
        (List::Properties, "remove_properties", &edit.remove_properties, keys),
    ];
    let warnings = lists.into_iter().filter_map(|(list, field, removed, present)| {
        let values = LazyCell::new(|| property_values(edit, before));
        let quote = |name: &str| match list {
            List::Scopes => quote(name, &secrets),
            List::Properties => values.quote(name, &secrets),
        };
        let mut message = describe(field, removed, &present, quote)?;
        if !trust.is_proven(list) {
            message += &format!(
                "; but Authlete may have left the {} out of its reply, because no read has shown \
                 this server any yet. Ask the operator to run `check --live`",
                <&str>::from(list)
            );
        }
        Some(warning::new(WarningReason::NotPresent, message))
    });
    warnings.collect()
}

fn describe(
    field: &str,
    removed: &[String],
    present: &[&str],
    quote: impl Fn(&str) -> String,
) -> Option<String> {
    let known: HashSet<_> = present.iter().copied().collect();
    let mut missing: Vec<_> =
        removed.iter().enumerate().filter(|(_, name)| !known.contains(name.as_str())).collect();
    // A near miss is the likeliest mistake, so it is listed before the message runs out of room.
    let lowercase: HashSet<_> = present.iter().map(|name| name.to_lowercase()).collect();
    missing.sort_by_cached_key(|(_, name)| !spellings(name).any(|near| lowercase.contains(&near)));

    let mut parts = Vec::new();
    for (index, name) in missing.iter().take(MAX_NAMED) {
        let spellings: HashSet<_> = spellings(name).collect();
        let near = present.iter().filter(|name| spellings.contains(&name.to_lowercase()));
        let near: Vec<_> = near.take(2).map(|name| quote(name)).collect();
        let mut part = format!("{field}[{index}]: the token did not have {}", quote(name));
        if !near.is_empty() {
            part += &format!(", but had {}", near.join(" and "));
        }
        parts.push(part);
    }
    if missing.len() > MAX_NAMED {
        parts.push(format!("and {} more", missing.len() - MAX_NAMED));
    }
    (!parts.is_empty()).then(|| parts.join("; "))
}

/// What `name` may have been meant as, in lower case: itself, or one of its parts between commas.
fn spellings(name: &str) -> impl Iterator<Item = String> {
    name.split(',').chain([name]).map(|part| part.trim().to_lowercase())
}
