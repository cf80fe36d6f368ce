//! `POST /auth/token/revoke` and `DELETE /auth/token/delete/{identifier}`.

use serde::Deserialize;
use serde_json::json;

use super::{
    Api,
    catalog::BATCH,
    given,
    reply::{Refusal, SandboxReply, Success},
    store::{TokenName, TokenStore, hash},
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RevokeRequest {
    access_token_identifier: Option<String>,
    refresh_token_identifier: Option<String>,
    client_identifier: Option<String>,
    subject: Option<String>,
}

pub fn revoke(api: &Api, request: RevokeRequest) -> SandboxReply {
    let mut store = api.store.lock();
    let absent = Refusal::NoSuchToken("A313301");
    let count = if let Some(identifier) = given(request.access_token_identifier) {
        remove_one(&mut store, TokenName::Access, &identifier).map(|()| 1).ok_or(absent)
    } else if let Some(identifier) = given(request.refresh_token_identifier) {
        remove_one(&mut store, TokenName::Refresh, &identifier).map(|()| 1).ok_or(absent)
    } else {
        remove_batch(&mut store, given(request.client_identifier), given(request.subject))
    }?;
    Ok(Success(json!({
        "resultCode": "A312001",
        "resultMessage": format!("[A312001] The stand-in revoked {count}."),
        "count": count,
    })))
}

pub fn delete(api: &Api, identifier: String) -> Result<(), Refusal> {
    let mut store = api.store.lock();
    remove_one(&mut store, TokenName::Access, &identifier)
        .or_else(|| remove_one(&mut store, TokenName::Refresh, &identifier))
        .ok_or(Refusal::NoSuchToken("A161202"))
}

/// Removes the token whose value or hash is `identifier`.
fn remove_one(
    store: &mut TokenStore,
    key: fn(String) -> TokenName,
    identifier: &str,
) -> Option<()> {
    let position =
        store.find(&key(hash(identifier))).or_else(|| store.find(&key(identifier.into())))?;
    store.take(position).map(drop)
}

fn remove_batch(
    store: &mut TokenStore,
    client: Option<String>,
    subject: Option<String>,
) -> Result<usize, Refusal> {
    if client.is_none() && subject.is_none() {
        return Err(Refusal::malformed("No token, client or subject is named."));
    }
    let owned = store.of_owner(client.as_deref(), subject.as_deref());
    let positions: Vec<_> = owned.take(BATCH).map(|(position, _)| position).collect();
    Ok(positions.into_iter().filter_map(|position| store.take(position)).count())
}
