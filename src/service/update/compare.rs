//! Compares Authlete's reply with the request, field by field, so that a plain OK means that the two
//! agree. A field that the reply leaves out contradicts nothing.

use std::collections::HashSet;

use authlete_grpc::v1::{
    Property, TokenUpdateRequest, TokenUpdateResponse, Warning, WarningReason,
};

use super::{
    expiry::{ShownExpiries, expiries},
    mistakes, selectors,
};
use crate::{
    authlete::Object,
    redact::quote_all,
    service::{details, operation::Operation, warning},
};

/// Authlete may keep an expiry in whole seconds.
const EXPIRY_TOLERANCE_MILLIS: u64 = 999;

#[derive(Default)]
pub struct EditFacts<'a> {
    /// The scopes that the edit read.
    pub old_scopes: &'a [String],
    /// Why the reply does not show the edit's removals, if it does not.
    pub failed_removal: Option<&'static str>,
}

/// Adds the ignored scopes to `token`, which was read from `reply`, and a warning for each field that
/// the reply contradicts. Returns the contradiction that fails the call, if there is one.
///
/// For an edit, `request` also has the whole lists that were sent. This names every field, with no
/// `..`, so that a new one cannot go unchecked.
pub fn compare(
    request: &TokenUpdateRequest,
    EditFacts { old_scopes, failed_removal }: EditFacts,
    now: i64,
    reply: &Object,
    shown: ShownExpiries,
    token: &mut TokenUpdateResponse,
) -> Option<&'static str> {
    let TokenUpdateRequest {
        // These change nothing.
        access_token: _,
        access_token_hash: _,
        refresh_token: _,
        refresh_token_hash: _,
        token_id: _,
        validate_only: _,
        idempotency_key: _,
        // No reply can confirm these.
        access_token_expires_at_updated_on_scope_update: _,
        refresh_token_expires_at_updated_on_scope_update: _,
        certificate_thumbprint: _,
        // `failed_removal` is about these.
        remove_scopes: _,
        remove_properties: _,
        // `expiries` reads these four.
        access_token_expires_at: _,
        access_token_expires_in: _,
        refresh_token_expires_at: _,
        refresh_token_expires_in: _,
        access_token_persistent,
        access_token_value_updated,
        scopes,
        add_scopes,
        properties,
        set_properties,
        authorization_details,
        dpop_key_thumbprint,
        for_external_attachment,
    } = request;
    let is_persistent = *access_token_persistent == Some(true);
    let is_rotation = *access_token_value_updated == Some(true);
    let mut contradictions = Vec::new();
    let mut check = |field, differs: bool| contradictions.extend(differs.then_some(field));

    let [access, refresh] = expiries(request);
    // A token that is made persistent has the expiry 0, whatever expiry was asked for.
    check(access.field(), !is_persistent && differs(access.time(now), shown.access));
    check("access_token_persistent", is_persistent && shown.never_expires(now) == Some(false));
    if !mistakes::lacks_refresh_token(request, shown) {
        check(refresh.field(), differs(refresh.time(now), shown.refresh));
    }

    // A failed removal is reported by itself, and not again as a list with too much in it.
    let counts_extras = failed_removal.is_none();
    if let Some(sent) = scopes {
        token.ignored_scopes = missing(&sent.values, &token.scopes);
        let has_extras = !missing(&token.scopes, &sent.values).is_empty()
            || (token.scopes.is_empty() && is_unreadable(reply, "scopes"));
        check("scopes", counts_extras && has_extras);
    } else if !add_scopes.is_empty() && reply.has("scopes") {
        check("add_scopes", !missing(add_scopes, &token.scopes).is_empty());
    }
    if (properties.is_some() || !set_properties.is_empty()) && reply.has("properties") {
        let sent = properties.as_ref().map_or(set_properties, |sent| &sent.values);
        let has_extras = properties.is_some()
            && (has_other_keys(&token.properties, sent)
                || (token.properties.is_empty() && is_unreadable(reply, "properties")));
        let field = if set_properties.is_empty() { "properties" } else { "set_properties" };
        check(field, !has_all(&token.properties, sent) || (counts_extras && has_extras));
    }

    let may_be_dpop = token.token_type.is_empty() || token.token_type.eq_ignore_ascii_case("DPoP");
    check("dpop_key_thumbprint", dpop_key_thumbprint.is_some() && !may_be_dpop);
    if *for_external_attachment == Some(true) {
        check("for_external_attachment", reply.flag("forExternalAttachment") == Some(false));
    }
    if let (Some(sent), Some(shown)) = (authorization_details, &token.authorization_details) {
        check("authorization_details", details::differ(sent, shown));
    }

    token.warnings.extend(scopes_ignored(request, &token.ignored_scopes, old_scopes));
    token.warnings.extend(contradictions.into_iter().map(warning::not_applied));
    token.warnings.extend(mistakes::shown_by_reply(
        request,
        shown,
        token.for_external_attachment,
        now,
    ));
    match failed_removal {
        _ if is_rotation && selectors::values(request).contains(&&*token.access_token) => {
            Some("the rotation returned the value that was sent")
        }
        // An error would lose the only copy of the new value.
        Some(sign) if is_rotation => {
            let message = format!(
                "Authlete rotated the token, but {sign}; keep the new value, and edit again"
            );
            token.warnings.push(warning::new(WarningReason::NotApplied, message));
            None
        }
        sign => sign,
    }
}

fn differs(sent: Option<i64>, shown: Option<i64>) -> bool {
    sent.zip(shown).is_some_and(|(sent, shown)| sent.abs_diff(shown) > EXPIRY_TOLERANCE_MILLIS)
}

fn is_unreadable(reply: &Object, list: &str) -> bool {
    reply.list(list).is_none_or(|items| !items.is_empty())
}

/// The scopes in `wanted` that are not in `present`, each once.
pub fn missing(wanted: &[String], present: &[String]) -> Vec<String> {
    if wanted.is_empty() || wanted == present {
        return Vec::new();
    }
    let mut seen: HashSet<&String> = present.iter().collect();
    wanted.iter().filter(|scope| seen.insert(scope)).cloned().collect()
}

/// Whether `shown` has each property key in `sent`, and only with values that were sent for it.
fn has_all(shown: &[Property], sent: &[Property]) -> bool {
    let agree = |shown: &Property, sent: &Property| {
        shown.key == sent.key
            && (shown.value.is_none() || shown.value() == sent.value())
            && (shown.hidden.is_none() || shown.hidden() == sent.hidden())
    };
    if shown.len() == sent.len() && shown.iter().zip(sent).all(|(shown, sent)| agree(shown, sent)) {
        return true;
    }
    // These are the forms in which a reply may show a property, since it may leave members out.
    let forms: HashSet<_> = sent
        .iter()
        .flat_map(|sent| {
            let key = sent.key();
            let value = Some(sent.value());
            let hidden = Some(sent.hidden());
            [(key, value, hidden), (key, value, None), (key, None, hidden), (key, None, None)]
        })
        .collect();
    let shown_keys: HashSet<_> = shown.iter().map(Property::key).collect();
    sent.iter().all(|sent| shown_keys.contains(sent.key()))
        && shown.iter().all(|shown| {
            let was_sent = forms.contains(&(shown.key(), None, None));
            !was_sent || forms.contains(&(shown.key(), shown.value.as_deref(), shown.hidden))
        })
}

fn has_other_keys(shown: &[Property], sent: &[Property]) -> bool {
    if shown.iter().map(Property::key).eq(sent.iter().map(Property::key)) {
        return false;
    }
    let sent: HashSet<_> = sent.iter().map(Property::key).collect();
    shown.iter().any(|property| !sent.contains(property.key()))
}

fn scopes_ignored(
    request: &TokenUpdateRequest,
    ignored: &[String],
    old_scopes: &[String],
) -> Option<Warning> {
    if ignored.is_empty() {
        return None;
    }
    let secrets = request.secrets();
    let mut message = format!(
        "Authlete dropped {}; it does that to a scope that the service or the client does not allow",
        quote_all(ignored, &secrets)
    );
    let old_scopes: HashSet<_> = old_scopes.iter().collect();
    let lost: Vec<_> = ignored.iter().filter(|scope| old_scopes.contains(scope)).collect();
    if !lost.is_empty() {
        message += &format!(". Before this edit, the token had {}", quote_all(&lost, &secrets));
    }
    Some(warning::new(WarningReason::ScopesIgnored, message))
}
