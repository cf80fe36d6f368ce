//! `POST /auth/token/create`.

use serde::Deserialize;
use serde_json::json;

use super::{
    Api,
    catalog::{ACCESS_TOKEN_DURATION, REFRESH_TOKEN_DURATION, from_now},
    given,
    reply::{Refusal, SandboxReply, Success},
    store::{Details, StoredProperty, Token, accept_properties, hash},
};
use crate::{clock::now_millis, crypto::random_secret};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CreateRequest {
    grant_type: Option<String>,
    client_id: Option<i64>,
    client_identifier: Option<String>,
    subject: Option<String>,
    scopes: Option<Vec<String>>,
    access_token_duration: Option<i64>,
    refresh_token_duration: Option<i64>,
    properties: Option<Vec<StoredProperty>>,
    access_token: Option<String>,
    refresh_token: Option<String>,
    access_token_persistent: Option<bool>,
    dpop_key_thumbprint: Option<String>,
    authorization_details: Option<Details>,
    for_external_attachment: Option<bool>,
    session_id: Option<String>,
}

pub fn create(api: &Api, request: CreateRequest) -> SandboxReply {
    check(&request, api).map_err(Refusal::bad_request)?;
    let client_id = client_of(&request, api)?;
    let grant_type = request.grant_type.unwrap_or_default();
    let refreshable = !matches!(grant_type.as_str(), "IMPLICIT" | "CLIENT_CREDENTIALS");
    if !refreshable && given(request.refresh_token.clone()).is_some() {
        return Err(Refusal::bad_request("This grant type gets no refreshToken."));
    }
    let chosen_or_random = |chosen: Option<String>| given(chosen).map_or_else(random_secret, Ok);
    let value = chosen_or_random(request.access_token)?;
    let refresh_value = refreshable.then(|| chosen_or_random(request.refresh_token)).transpose()?;
    let seconds =
        |asked: Option<i64>, default| asked.filter(|seconds| *seconds > 0).unwrap_or(default);
    let expires_in = (request.access_token_persistent != Some(true))
        .then(|| seconds(request.access_token_duration, ACCESS_TOKEN_DURATION));
    let refresh_expires_in =
        refreshable.then(|| seconds(request.refresh_token_duration, REFRESH_TOKEN_DURATION));

    let token = Token {
        id: random_secret()?,
        hash: hash(&value),
        refresh_hash: refresh_value.as_deref().map(hash),
        expires_at: expires_in.map_or(0, from_now),
        refresh_expires_at: refresh_expires_in.map_or(0, from_now),
        created_at: now_millis(),
        subject: request.subject.filter(|_| grant_type != "CLIENT_CREDENTIALS"),
        grant_type,
        client_id,
        scopes: api.catalog.known_scopes(request.scopes.unwrap_or_default()),
        properties: accept_properties(request.properties.unwrap_or_default())
            .map_err(Refusal::bad_request)?,
        details: request.authorization_details,
        dpop: given(request.dpop_key_thumbprint).is_some(),
        for_external_attachment: request.for_external_attachment == Some(true),
    };

    let mut store = api.store.lock();
    if store.clashes_with(&token) {
        return Err(Refusal::bad_request("A token with that value exists."));
    }
    if !store.make_room() {
        let message = "The stand-in is full. Revoke tokens, or restart it.";
        return Err(Refusal::Action("FORBIDDEN", message.into()));
    }
    let reply = json!({
        "resultCode": "A109001",
        "resultMessage": "[A109001] The stand-in created a token.",
        "action": "OK",
        "accessToken": value,
        "refreshToken": refresh_value,
        "tokenType": token.token_type(),
        "expiresAt": token.expires_at,
        "expiresIn": expires_in.unwrap_or(0),
        "grantType": token.grant_type,
        "clientId": client_id,
        "subject": token.subject,
        "scopes": token.scopes,
        "refreshTokenScopes": token.refresh_scopes(api.v3),
        "properties": token.properties,
        "authorizationDetails": token.details,
        "forExternalAttachment": token.for_external_attachment,
        "tokenId": api.v3.then_some(&token.id),
        "clientIdentifier": api.v3.then(|| client_id.to_string()),
        "sessionId": request.session_id.filter(|_| api.v3),
    });
    store.insert(token);
    Ok(Success(reply))
}

fn check(request: &CreateRequest, api: &Api) -> Result<(), &'static str> {
    let needs_subject = match request.grant_type.as_deref() {
        Some("CLIENT_CREDENTIALS" | "JWT_BEARER") => false,
        Some(
            "AUTHORIZATION_CODE" | "IMPLICIT" | "PASSWORD" | "CIBA" | "DEVICE_CODE"
            | "TOKEN_EXCHANGE",
        ) => true,
        Some("PRE_AUTHORIZED_CODE") if api.v3 => true,
        _ => return Err("grantType is missing, or not one that can create a token."),
    };
    let subject = request.subject.as_deref().unwrap_or_default();
    if needs_subject && !(subject.is_ascii() && (1..=100).contains(&subject.len())) {
        return Err("subject must be 1 to 100 ASCII characters.");
    }
    if request.scopes.iter().flatten().any(|name| !api.catalog.scopes.contains_key(name)) {
        return Err("The service does not have one of the scopes.");
    }
    Ok(())
}

fn client_of(request: &CreateRequest, api: &Api) -> Result<i64, Refusal> {
    let named = match &request.client_identifier {
        Some(identifier) if api.v3 => identifier.parse().ok(),
        _ => request.client_id,
    };
    named.filter(|id| api.catalog.clients.contains(id)).ok_or_else(|| {
        let ids: Vec<_> = api.catalog.clients.iter().take(10).map(i64::to_string).collect();
        Refusal::bad_request(format!("There is no such client. Try the id {}.", ids.join(" or ")))
    })
}
