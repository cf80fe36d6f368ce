//! Compares authorization details by their meaning, whatever their order or their JSON's format.

use std::collections::HashSet;

use authlete_grpc::v1::{AuthzDetails, AuthzDetailsElement};
use serde_json::Value;

use crate::authlete::Object;

/// Whether `reply` shows other authorization details than those that were `sent`.
pub fn differ(sent: &AuthzDetails, reply: &Object) -> bool {
    let details = reply.object("authorizationDetails");
    let Some(details) = details.filter(|details| details.has("elements")) else { return false };
    let shown: Vec<_> = details.objects("elements").collect();
    !(each_has_match(&sent.elements, &shown, agree)
        && each_has_match(&shown, &sent.elements, |shown, sent| agree(sent, shown)))
}

/// Each search starts at the item's own position, so lists in the same order take linear time.
fn each_has_match<A, B>(items: &[A], others: &[B], matches: impl Fn(&A, &B) -> bool) -> bool {
    items.iter().enumerate().all(|(index, item)| {
        let (before, after) = others.split_at(index.min(others.len()));
        after.iter().chain(before).any(|other| matches(item, other))
    })
}

fn agree(sent: &AuthzDetailsElement, shown: &Object) -> bool {
    let AuthzDetailsElement {
        r#type,
        locations,
        actions,
        data_types,
        identifier,
        privileges,
        other_fields,
    } = sent;
    let same_text = |name, sent: &Option<String>| {
        shown.borrowed_text(name).is_none_or(|shown| shown == sent.as_deref().unwrap_or_default())
    };
    let same_set = |name, sent: &[String]| {
        !shown.has(name) || HashSet::<_>::from_iter(&shown.texts(name)) == HashSet::from_iter(sent)
    };
    let same_json = |shown: String| {
        let sent = other_fields.as_deref().unwrap_or("{}");
        match (serde_json::from_str(sent), serde_json::from_str(&shown)) {
            (Ok(sent), Ok(shown)) => are_equivalent(&sent, &shown),
            // JSON that is too deep or too large to parse can be compared only as text.
            _ => sent
                .split_whitespace()
                .flat_map(str::chars)
                .eq(shown.split_whitespace().flat_map(str::chars)),
        }
    };
    same_text("type", r#type)
        && same_text("identifier", identifier)
        && same_set("locations", locations)
        && same_set("actions", actions)
        && same_set("dataTypes", data_types)
        && same_set("privileges", privileges)
        && shown.json_text("otherFields").is_none_or(same_json)
}

/// Like `==`, but JSON libraries also write 25 as 25.0, and drop members that are null.
fn are_equivalent(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => {
            a.as_f64() == b.as_f64()
        }
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| are_equivalent(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.iter().all(|(name, a)| are_equivalent(a, b.get(name).unwrap_or(&Value::Null)))
                && b.iter().all(|(name, b)| b.is_null() || a.contains_key(name))
        }
        _ => a == b,
    }
}
