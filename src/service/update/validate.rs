//! What makes an update invalid.

use std::collections::HashSet;

use authlete_grpc::v1::{AuthzDetails, PropertyList, ScopeList, TokenUpdateRequest};

use super::{
    changes::{edits_properties, edits_scopes},
    expiry::expiries,
};
use crate::{call::Violations, service::operation::Operation};

pub fn validate(request: &TokenUpdateRequest, now: i64, violations: &mut Violations) {
    violations.names_a_token(request.identifier());
    for expiry in expiries(request) {
        expiry.validate(now, violations);
    }
    if let Some(ScopeList { values, allow_empty }) = &request.scopes {
        violations.scopes("scopes.values", values);
        if values.is_empty() && !allow_empty {
            violations.add("scopes", unasked_erasure(r#"{"values": ["read"]}"#));
        }
    }
    if let Some(PropertyList { values, allow_empty }) = &request.properties {
        violations.properties("properties.values", values);
        if values.is_empty() && !allow_empty {
            let shape = r#"{"values": [{"key": "plan", "value": "gold"}]}"#;
            violations.add("properties", unasked_erasure(shape));
        }
    }
    if let Some(AuthzDetails { elements, allow_empty: false }) = &request.authorization_details
        && elements.is_empty()
    {
        let shape = r#"{"elements": [{"type": "payment"}]}"#;
        violations.add("authorization_details", unasked_erasure(shape));
    }
    if edits_scopes(request) || edits_properties(request) {
        validate_edit(request, violations);
    }
    violations.idempotency_key(&request.idempotency_key);
    violations.details(request.authorization_details.as_ref());
    violations.thumbprints(
        request.certificate_thumbprint.as_deref(),
        request.dpop_key_thumbprint.as_deref(),
    );
}

/// Clients that check no types send an empty list in place of one of the wrong shape. That is the
/// likelier cause, so the right `shape` comes first.
fn unasked_erasure(shape: &str) -> String {
    format!(
        r#"arrived empty, which would erase the whole list. Send it in the form {shape}. To erase the list, set allow_empty: {{"allowEmpty": true}}"#
    )
}

fn validate_edit(edit: &TokenUpdateRequest, violations: &mut Violations) {
    if edit.scopes.is_some() && edits_scopes(edit) {
        let fix = "cannot be combined with add_scopes or remove_scopes; use one form";
        violations.add("scopes", fix);
    }
    if edit.properties.is_some() && edits_properties(edit) {
        let fix = "cannot be combined with set_properties or remove_properties; use one form";
        violations.add("properties", fix);
    }
    violations.scopes("add_scopes", &edit.add_scopes);
    violations.scopes("remove_scopes", &edit.remove_scopes);
    violations.properties("set_properties", &edit.set_properties);

    let added: HashSet<_> = edit.add_scopes.iter().collect();
    for (index, _) in
        edit.remove_scopes.iter().enumerate().filter(|(_, scope)| added.contains(scope))
    {
        violations.add(format_args!("remove_scopes[{index}]"), "is in add_scopes too; choose one");
    }
    let mut set = HashSet::new();
    for (index, _) in
        edit.set_properties.iter().enumerate().filter(|(_, new)| !set.insert(new.key()))
    {
        violations.add(format_args!("set_properties[{index}].key"), "is given twice; keep one");
    }
    for (index, key) in edit.remove_properties.iter().enumerate() {
        let field = format_args!("remove_properties[{index}]");
        if key.is_empty() {
            violations.add(field, "is empty; name the property");
        } else if set.contains(key.as_str()) {
            violations.add(field, "is in set_properties too; choose one");
        }
    }
}
