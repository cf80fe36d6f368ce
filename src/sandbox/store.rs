//! The sandbox's token store. Like Authlete, it keeps the hashes of tokens and not their values.

use std::collections::{BTreeMap, HashMap};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

use crate::{clock::now_millis, crypto::sha256};

pub const CAPACITY: usize = 10_000;

#[derive(Default)]
pub struct Token {
    pub id: String,
    pub hash: String,
    pub refresh_hash: Option<String>,
    /// 0 for a persistent token.
    pub expires_at: i64,
    pub refresh_expires_at: i64,
    pub created_at: i64,
    pub grant_type: String,
    pub client_id: i64,
    pub subject: Option<String>,
    pub scopes: Vec<String>,
    pub properties: Vec<StoredProperty>,
    pub details: Option<Details>,
    pub dpop: bool,
    pub for_external_attachment: bool,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct StoredProperty {
    pub key: Option<String>,
    pub value: Option<String>,
    pub hidden: Option<bool>,
}

#[derive(Deserialize, Serialize)]
pub struct Details {
    elements: Option<Vec<Element>>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Element {
    r#type: String,
    locations: Option<Vec<String>>,
    actions: Option<Vec<String>>,
    data_types: Option<Vec<String>>,
    identifier: Option<String>,
    privileges: Option<Vec<String>>,
    other_fields: Option<String>,
}

impl Token {
    pub fn token_type(&self) -> &'static str {
        if self.dpop { "DPoP" } else { "Bearer" }
    }

    /// On API v3 a refresh token has scopes of its own. Here they follow the access token's.
    pub fn refresh_scopes(&self, v3: bool) -> Option<&[String]> {
        (v3 && self.refresh_hash.is_some()).then_some(&self.scopes)
    }

    pub fn has_expired(&self, now: i64) -> bool {
        self.expires_at != 0 && self.expires_at < now
    }

    /// Authlete's samples show that it keeps an expiry to the nearest second.
    pub fn round_expiries(&mut self) {
        for time in [&mut self.expires_at, &mut self.refresh_expires_at] {
            *time = time.saturating_add(500) / 1000 * 1000;
        }
    }

    fn is_dead(&self, now: i64) -> bool {
        self.has_expired(now) && self.refresh_expires_at < now
    }

    fn keys(&self) -> impl Iterator<Item = TokenName> + use<> {
        [TokenName::Id(self.id.clone()), TokenName::Access(self.hash.clone())]
            .into_iter()
            .chain(self.refresh_hash.clone().map(TokenName::Refresh))
    }
}

pub fn hash(value: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(sha256(value))
}

/// An index key: a token's id, the hash of its access token or the hash of its refresh token.
#[derive(PartialEq, Eq, Hash)]
pub enum TokenName {
    Id(String),
    Access(String),
    Refresh(String),
}

/// A token's sequence number, in order of creation.
pub type Position = u64;

#[derive(Default)]
pub struct TokenStore {
    tokens: BTreeMap<Position, Token>,
    index: HashMap<TokenName, Position>,
    next: Position,
}

impl TokenStore {
    pub fn insert(&mut self, mut token: Token) {
        token.round_expiries();
        self.put(self.next, token);
        self.next += 1;
    }

    pub fn put(&mut self, position: Position, token: Token) {
        self.index.extend(token.keys().map(|key| (key, position)));
        self.tokens.insert(position, token);
    }

    pub fn take(&mut self, position: Position) -> Option<Token> {
        let token = self.tokens.remove(&position)?;
        for key in token.keys() {
            self.index.remove(&key);
        }
        Some(token)
    }

    pub fn find(&self, key: &TokenName) -> Option<Position> {
        self.index.get(key).copied()
    }

    /// Whether a stored token has the same id, access token or refresh token as `token`.
    pub fn clashes_with(&self, token: &Token) -> bool {
        token.keys().any(|key| self.index.contains_key(&key))
    }

    /// The tokens that match `client` and `subject`, oldest first. `None` matches every token.
    pub fn of_owner(
        &self,
        client: Option<&str>,
        subject: Option<&str>,
    ) -> impl Iterator<Item = (Position, &Token)> {
        self.tokens.iter().map(|(position, token)| (*position, token)).filter(move |(_, token)| {
            client.is_none_or(|client| client.parse() == Ok(token.client_id))
                && (subject.is_none() || token.subject.as_deref() == subject)
        })
    }

    /// Returns whether another token fits. If the store is full, this evicts the oldest token that
    /// has expired and has no live refresh token.
    pub fn make_room(&mut self) -> bool {
        if self.tokens.len() < CAPACITY {
            return true;
        }
        let now = now_millis();
        let dead = self.of_owner(None, None).find(|(_, token)| token.is_dead(now));
        let position = dead.map(|(position, _)| position);
        position.and_then(|position| self.take(position)).is_some()
    }
}

/// Drops the properties that Authlete ignores, and applies its size limit.
pub fn accept_properties(
    mut properties: Vec<StoredProperty>,
) -> Result<Vec<StoredProperty>, &'static str> {
    const IGNORED: &str = "access_token token_type expires_in refresh_token scope error \
                           error_description error_uri id_token";
    properties.retain(|property| {
        let key = property.key.as_deref().unwrap_or_default();
        !key.is_empty() && !IGNORED.split(' ').any(|ignored| ignored == key)
    });
    match serde_json::to_vec(&properties) {
        Ok(json) if json.len() <= 49_000 => Ok(properties),
        _ => Err("The properties are over 49,000 bytes of JSON."),
    }
}
