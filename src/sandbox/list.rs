//! `GET /auth/token/get/list`.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Api,
    catalog::BATCH,
    given,
    reply::{Refusal, SandboxReply, Success},
    store::Token,
};
use crate::clock::now_millis;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListRequest {
    client_identifier: Option<String>,
    subject: Option<String>,
    token_status: Option<Validity>,
    start: Option<usize>,
    end: Option<usize>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum Validity {
    Valid,
    Invalid,
    All,
}

pub fn list(api: &Api, request: ListRequest) -> SandboxReply {
    let start = request.start.unwrap_or(0);
    let size = request.end.unwrap_or(5).checked_sub(start).filter(|size| *size <= BATCH);
    let size = size.ok_or(Refusal::malformed("end must be from 0 to 20 past start."))?;
    let client = given(request.client_identifier);
    let subject = given(request.subject);

    let store = api.store.lock();
    let now = now_millis();
    let has_status = |token: &Token| match request.token_status {
        Some(Validity::Valid) => !token.has_expired(now),
        Some(Validity::Invalid) => token.has_expired(now),
        Some(Validity::All) | None => true,
    };
    let matches = || {
        store.of_owner(client.as_deref(), subject.as_deref()).filter(|(_, token)| has_status(token))
    };
    let page: Vec<Value> =
        matches().skip(start).take(size).map(|(_, token)| entry(token, api.v3)).collect();
    Ok(Success(json!({
        "start": start,
        "end": start + page.len(),
        "totalCount": matches().count(),
        "subject": subject,
        "accessTokens": page,
    })))
}

fn entry(token: &Token, v3: bool) -> Value {
    json!({
        "accessTokenHash": token.hash,
        "accessTokenExpiresAt": token.expires_at,
        "refreshTokenHash": token.refresh_hash,
        "refreshTokenExpiresAt": token.refresh_expires_at,
        "createdAt": token.created_at,
        "lastRefreshedAt": 0,
        "clientId": token.client_id,
        "subject": token.subject,
        "grantType": token.grant_type,
        "scopes": token.scopes,
        "refreshTokenScopes": token.refresh_scopes(v3),
        "properties": token.properties,
    })
}
