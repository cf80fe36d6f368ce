//! The warning for a removal that removed nothing. Its caller may believe that a
//! right is gone, when it only misspelt the name.

use std::collections::HashSet;

use authlete_grpc::v1::{
    Property, TokenUpdateRequest, TokenUpdateResponse, Warning, WarningReason,
};

use super::selectors;
use crate::{service::warning, text::clip};

/// These keep a message under the size of an error's.
const MAX_NAMED: usize = 3;
const MAX_NAME_BYTES: usize = 60;

/// A name that holds a secret this long, or is a part of one this long, is not repeated.
const SHORTEST_SECRET: usize = 8;

/// A name with this many letters and digits in a row, or of base64url in mixed case, may be a token.
const TOKEN_LIKE_RUN: usize = 20;

/// A warning for each list from which `edit` removes something that `before` does not have.
pub fn warnings(edit: &TokenUpdateRequest, before: &TokenUpdateResponse) -> Vec<Warning> {
    let values = edit.set_properties.iter().chain(&before.properties).map(Property::value);
    let names = selectors(edit).into_iter().chain([&*edit.idempotency_key, &*before.access_token]);
    let secrets: Vec<_> = values.chain(names).collect();
    let scopes: Vec<_> = before.scopes.iter().map(String::as_str).collect();
    let keys: Vec<_> = before.properties.iter().map(Property::key).collect();
    [
        ("remove_scopes", &edit.remove_scopes, scopes),
        ("remove_properties", &edit.remove_properties, keys),
    ]
    .into_iter()
    .filter_map(|(field, removed, present)| describe(field, removed, &present, &secrets))
    .map(|message| warning::new(WarningReason::NotPresent, message))
    .collect()
}

fn describe(field: &str, removed: &[String], present: &[&str], secrets: &[&str]) -> Option<String> {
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
        let near: Vec<_> = near.take(2).map(|name| quote(name, secrets)).collect();
        let hint = if near.is_empty() {
            String::new()
        } else {
            format!(", but had {}", near.join(" and "))
        };
        parts.push(format!(
            "{field}[{index}]: the token did not have {}{hint}",
            quote(name, secrets)
        ));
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

/// A name is not a secret, but a caller may have put a secret in its place.
fn quote(name: &str, secrets: &[&str]) -> String {
    let holds = |whole: &str, part: &str| part.len() >= SHORTEST_SECRET && whole.contains(part);
    let is_secret = |secret: &&str| {
        // `key=value` and `key:value` give away a value of any length.
        let is_value = name.split_once(['=', ':']).is_some_and(|(_, value)| value == *secret);
        !secret.is_empty()
            && (name == *secret || is_value || holds(name, secret) || holds(secret, name))
    };
    let mut runs = name.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_');
    let is_token_like = |run: &str| {
        run.len() >= TOKEN_LIKE_RUN
            && (!run.contains(['-', '_'])
                || (run.contains(char::is_uppercase) && run.contains(char::is_lowercase)))
    };
    match secrets.iter().any(is_secret) || runs.any(is_token_like) {
        true => "[redacted]".into(),
        false => format!("`{}`", clip(&name.escape_debug().to_string(), MAX_NAME_BYTES)),
    }
}
