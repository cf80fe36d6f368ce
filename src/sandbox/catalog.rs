//! The sandbox's one service: its credentials, client, scopes and first token.

use std::collections::HashSet;

use super::store::{Store, Token, hash};
use crate::clock::now_millis;

pub const SERVICE_ID: &str = "1000";
pub const SECRET: &str = "sandbox";
pub const CLIENT_ID: i64 = 2000;
pub const ACCESS_TOKEN: &str = "sandbox-token";

/// Default lifetimes, in seconds.
pub const ACCESS_TOKEN_DURATION: i64 = 3600;
pub const REFRESH_TOKEN_DURATION: i64 = 86_400;

/// The most tokens that one List or Revoke call handles.
pub const BATCH: usize = 20;

/// A scope's `access_token.duration` and `refresh_token.duration`, in seconds.
#[derive(Clone, Copy)]
pub struct Durations {
    pub access: Option<i64>,
    pub refresh: Option<i64>,
}

/// The attributes of a scope, if the service has it.
pub fn scope(name: &str) -> Option<Durations> {
    let (access, refresh) = match name {
        "read_profile" => (Some(10_000), None),
        "write_profile" => (Some(5000), None),
        "stay_signed_in" => (None, Some(2_592_000)),
        "openid" | "email" => (None, None),
        _ => return None,
    };
    Some(Durations { access, refresh })
}

/// The scopes among `names` that the service has, each once.
pub fn known_scopes(mut names: Vec<String>) -> Vec<String> {
    let mut seen = HashSet::new();
    names.retain(|name| scope(name).is_some() && seen.insert(name.clone()));
    names
}

pub fn is_client(identifier: &str) -> bool {
    identifier.parse() == Ok(CLIENT_ID)
}

/// The time that lies `seconds` ahead, in milliseconds.
pub fn from_now(seconds: i64) -> i64 {
    now_millis().saturating_add(seconds.saturating_mul(1000))
}

pub fn starting_store() -> Store {
    let mut store = Store::default();
    store.insert(Token {
        id: "sandbox-token-id".into(),
        hash: hash(ACCESS_TOKEN),
        refresh_hash: Some(hash("sandbox-refresh-token")),
        expires_at: from_now(ACCESS_TOKEN_DURATION),
        refresh_expires_at: from_now(REFRESH_TOKEN_DURATION),
        created_at: now_millis(),
        grant_type: "AUTHORIZATION_CODE".into(),
        subject: Some("alice".into()),
        scopes: vec!["openid".into()],
        ..Token::default()
    });
    store
}
