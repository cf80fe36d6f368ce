//! `POST /auth/token/update`.

use std::collections::HashSet;

use serde::Deserialize;
use serde_json::json;

use super::{
    Api,
    catalog::{Catalog, Durations, from_now},
    given,
    reply::{Refusal, SandboxReply, Success},
    store::{Details, StoredProperty, Token, TokenName, accept_properties, hash},
};
use crate::crypto::random_secret;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UpdateRequest {
    access_token: Option<String>,
    access_token_hash: Option<String>,
    refresh_token: Option<String>,
    refresh_token_hash: Option<String>,
    token_id: Option<String>,
    access_token_expires_at: Option<i64>,
    refresh_token_expires_at: Option<i64>,
    scopes: Option<Vec<String>>,
    properties: Option<Vec<StoredProperty>>,
    authorization_details: Option<Details>,
    access_token_expires_at_updated_on_scope_update: Option<bool>,
    refresh_token_expires_at_updated_on_scope_update: Option<bool>,
    access_token_persistent: Option<bool>,
    access_token_value_updated: Option<bool>,
    dpop_key_thumbprint: Option<String>,
    for_external_attachment: Option<bool>,
}

pub fn update(api: &Api, mut request: UpdateRequest) -> SandboxReply {
    let key = selector(&request, api.v3)
        .ok_or(Refusal::bad_request("No token is named. (tokenId needs API version 3.)"))?;
    let properties = request.properties.take().map(accept_properties).transpose();
    request.properties = properties.map_err(Refusal::bad_request)?;
    let rotate = request.access_token_value_updated == Some(true);
    let new_value = rotate.then(random_secret).transpose()?;
    let old_value = given(request.access_token.take());

    let mut store = api.store.lock();
    let found = store.find(&key).and_then(|position| Some((position, store.take(position)?)));
    let (position, mut token) =
        found.ok_or_else(|| Refusal::Action("NOT_FOUND", "There is no such token.".into()))?;
    if api.keeps_old_items {
        add_old_items(&mut request, &token);
    }
    apply(&mut token, request, &api.catalog);
    token.round_expiries();
    if let Some(value) = &new_value {
        token.hash = hash(value);
    }
    let reply = json!({
        "resultCode": "A135001",
        "resultMessage": "[A135001] The stand-in updated the token.",
        "action": "OK",
        "accessToken": new_value.or(old_value),
        "tokenType": token.token_type(),
        "accessTokenExpiresAt": token.expires_at,
        "refreshTokenExpiresAt": token.refresh_expires_at,
        "scopes": token.scopes,
        "properties": token.properties,
        "authorizationDetails": token.details,
        "forExternalAttachment": token.for_external_attachment,
        "tokenId": api.v3.then_some(&token.id),
    });
    store.put(position, token);
    Ok(Success(reply))
}

/// Returns the index key for the first selector that the request sets. If that selector matches no
/// token, the others are not tried.
fn selector(request: &UpdateRequest, v3: bool) -> Option<TokenName> {
    let named = |field: &Option<String>| given(field.clone());
    named(&request.access_token)
        .map(|value| TokenName::Access(hash(&value)))
        .or_else(|| named(&request.access_token_hash).map(TokenName::Access))
        .or_else(|| named(&request.refresh_token).map(|value| TokenName::Refresh(hash(&value))))
        .or_else(|| named(&request.refresh_token_hash).map(TokenName::Refresh))
        .or_else(|| named(&request.token_id).filter(|_| v3).map(TokenName::Id))
}

/// Adds the token's current scopes and properties to the lists that the request sets, so that the
/// update removes nothing.
fn add_old_items(request: &mut UpdateRequest, token: &Token) {
    if let Some(scopes) = &mut request.scopes {
        scopes.extend(token.scopes.iter().cloned());
    }
    if let Some(properties) = &mut request.properties {
        let keys: HashSet<_> = properties.iter().map(|new| new.key.clone()).collect();
        properties.extend(token.properties.iter().filter(|old| !keys.contains(&old.key)).cloned());
    }
}

fn apply(token: &mut Token, request: UpdateRequest, catalog: &Catalog) {
    let scopes_changed =
        request.scopes.is_some_and(|scopes| replace_scopes(token, catalog.known_scopes(scopes)));
    let expiry =
        |asked: Option<i64>, follow: Option<bool>, attribute: fn(Durations) -> Option<i64>| {
            let durations =
                token.scopes.iter().filter_map(|name| attribute(*catalog.scopes.get(name)?));
            let shortest = durations.min().filter(|_| scopes_changed && follow == Some(true));
            asked.filter(|at| *at > 0).or(shortest.map(from_now))
        };
    let was_persistent = token.expires_at == 0;
    let access = expiry(
        request.access_token_expires_at,
        request.access_token_expires_at_updated_on_scope_update.filter(|_| !was_persistent),
        |durations| durations.access,
    );
    let refresh = expiry(
        request.refresh_token_expires_at,
        request.refresh_token_expires_at_updated_on_scope_update,
        |durations| durations.refresh,
    );

    if request.access_token_persistent == Some(true) {
        token.expires_at = 0;
    } else if let Some(at) = access {
        token.expires_at = at;
    }
    if let Some(at) = refresh.filter(|_| token.refresh_hash.is_some()) {
        token.refresh_expires_at = at;
    }
    if let Some(properties) = request.properties {
        token.properties = properties;
    }
    if request.authorization_details.is_some() {
        token.details = request.authorization_details;
    }
    token.dpop |= given(request.dpop_key_thumbprint).is_some();
    token.for_external_attachment |= request.for_external_attachment == Some(true);
}

/// Replaces the token's scopes, and returns whether the set changed.
fn replace_scopes(token: &mut Token, scopes: Vec<String>) -> bool {
    let old = std::mem::replace(&mut token.scopes, scopes);
    old.iter().collect::<HashSet<_>>() != token.scopes.iter().collect()
}
