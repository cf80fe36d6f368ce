//! The scopes, clients and tokens that a sandbox starts with.

use std::num::{NonZeroI64, NonZeroU32};

use serde::Deserialize;
use toml::Spanned;

use super::{
    catalog::{ACCESS_TOKEN_DURATION, Catalog, Durations, REFRESH_TOKEN_DURATION, from_now},
    store::{StoredProperty, Token, TokenStore, accept_properties, hash},
};
use crate::{
    clock::now_millis,
    toml_file::{self, FileMistakes},
};

pub struct Data {
    pub(super) catalog: Catalog,
    pub(super) store: TokenStore,
    /// Whether this is the built-in data. Its tokens are public, so they may be printed.
    pub is_builtin: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct DataFile {
    scope: Vec<ScopeEntry>,
    client: Vec<ClientEntry>,
    token: Vec<TokenEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScopeEntry {
    name: Spanned<String>,
    access_token_duration: Option<NonZeroU32>,
    refresh_token_duration: Option<NonZeroU32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClientEntry {
    id: Spanned<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TokenEntry {
    access_token: Spanned<String>,
    refresh_token: Option<Spanned<String>>,
    token_id: Option<Spanned<String>>,
    client_id: Spanned<i64>,
    subject: Option<Spanned<String>>,
    #[serde(default)]
    scopes: Vec<Spanned<String>>,
    properties: Option<Spanned<Vec<PropertyEntry>>>,
    expires_in: Option<NonZeroI64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { key = 'plan', value = 'gold' }")]
struct PropertyEntry {
    key: String,
    value: Option<String>,
    hidden: Option<bool>,
}

impl Data {
    pub fn builtin() -> Result<Self, String> {
        Ok(Self { is_builtin: true, ..Self::parse(include_str!("builtin.toml"))? })
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let (file, mut mistakes) = toml_file::parse::<DataFile>(text)?;
        if file.client.is_empty() && file.token.is_empty() {
            return Err("it has no [[client]], so there could be no token; add one".into());
        }
        let mut data =
            Self { catalog: Catalog::default(), store: TokenStore::default(), is_builtin: false };
        let Catalog { scopes, clients } = &mut data.catalog;
        for ScopeEntry { name, access_token_duration, refresh_token_duration } in file.scope {
            let [access, refresh] = [access_token_duration, refresh_token_duration]
                .map(|seconds| Some(seconds?.get().into()));
            let text = name.get_ref();
            let mistake = "a scope's name must be one word; give each its own [[scope]]";
            let is_word = !text.is_empty() && !text.contains(char::is_whitespace);
            mistakes.require(is_word, &name, mistake);
            let is_new = scopes.insert(text.clone(), Durations { access, refresh }).is_none();
            mistakes.require(is_new, &name, "another [[scope]] has this name");
        }
        for ClientEntry { id } in file.client {
            let is_new = !clients.contains(id.get_ref());
            mistakes.require(is_new, &id, "another [[client]] has this id");
            clients.push(id.into_inner());
        }
        for (entry, number) in file.token.into_iter().zip(1..) {
            data.add(entry, number, &mut mistakes);
        }
        mistakes.finish(data)
    }

    fn add(&mut self, entry: TokenEntry, number: usize, mistakes: &mut FileMistakes) {
        let optional = [&entry.refresh_token, &entry.token_id, &entry.subject];
        for text in optional.into_iter().flatten().chain([&entry.access_token]) {
            mistakes.require(!text.get_ref().trim().is_empty(), text, "the text is empty");
        }
        let has_client = self.catalog.clients.contains(entry.client_id.get_ref());
        mistakes.require(has_client, &entry.client_id, "no [[client]] has this id; add one");
        for scope in &entry.scopes {
            let is_known = self.catalog.scopes.contains_key(scope.get_ref());
            mistakes.require(is_known, scope, "no [[scope]] has this name; add one");
        }
        let properties = entry.properties.map(|entries| {
            let given = entries.get_ref().iter().map(|PropertyEntry { key, value, hidden }| {
                StoredProperty { key: Some(key.clone()), value: value.clone(), hidden: *hidden }
            });
            let kept = accept_properties(given.collect()).unwrap_or_default();
            let mistake = "a property's key is empty or reserved, or the properties are over 49 kB";
            mistakes.require(kept.len() == entries.get_ref().len(), &entries, mistake);
            kept
        });
        let scopes = entry.scopes.into_iter().map(Spanned::into_inner).collect();
        let expires_in = entry.expires_in.map_or(ACCESS_TOKEN_DURATION, NonZeroI64::get);
        let refresh_hash = entry.refresh_token.map(|value| hash(value.get_ref()));
        let subject = entry.subject.map(Spanned::into_inner);
        let token = Token {
            id: entry.token_id.map_or_else(|| format!("token-id-{number}"), Spanned::into_inner),
            hash: hash(entry.access_token.get_ref()),
            expires_at: from_now(expires_in).max(1000),
            refresh_expires_at: refresh_hash
                .as_ref()
                .map_or(0, |_| from_now(REFRESH_TOKEN_DURATION)),
            refresh_hash,
            created_at: now_millis(),
            grant_type: if subject.is_some() { "AUTHORIZATION_CODE" } else { "CLIENT_CREDENTIALS" }
                .into(),
            client_id: entry.client_id.into_inner(),
            subject,
            scopes: self.catalog.known_scopes(scopes),
            properties: properties.unwrap_or_default(),
            ..Token::default()
        };
        let mistake = "another [[token]] has this one's access_token, refresh_token or token_id";
        mistakes.require(!self.store.clashes_with(&token), &entry.access_token, mistake);
        let has_room = self.store.make_room();
        mistakes.require(has_room, &entry.access_token, "the sandbox keeps at most 10,000 tokens");
        self.store.insert(token);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_has_its_line_and_no_token() {
        let start = "[[scope]]\nname = 'a'\n[[client]]\nid = 7\n[[token]]\naccess_token = 'MARKER'\nclient_id = 7\n";
        assert!(Data::parse(start).is_ok() && Data::parse("").is_err());
        let cases = [
            ("scope = ['a']", "line 8: unknown field `scope`"),
            ("scopes = ['a', 'b']", "line 8: no [[scope]] has this name"),
            ("expires_in = 'MARKER'", "line 8: invalid type: a string"),
            ("expires_in = 0", "line 8: invalid value"),
            ("refresh_token = ''", "line 8: the text is empty"),
            ("properties = ['MARKER']", "key = 'plan'"),
            ("properties = [{ key = 'scope', value = 'MARKER' }]", "line 8: a property's key"),
            (
                "[[token]]\naccess_token = 'MARKER'\nclient_id = 8",
                "line 10: no [[client]] has this id; add one; line 9: another [[token]]",
            ),
            ("[[token]]\nclient_id = 7", "line 8: missing field `access_token`"),
            ("[[client]]\nid = 7", "line 9: another [[client]]"),
            ("[[scope]]\nname = 'a'", "line 9: another [[scope]]"),
            ("[[scope]]\nname = 'b c'", "line 9: a scope's name"),
            ("[[scope]]\nname = 'b'\naccess_token_duration = -1", "line 10: invalid value"),
        ];
        for (more, mistake) in cases {
            let refusal = Data::parse(&format!("{start}{more}")).err().unwrap();
            assert!(refusal.contains(mistake) && !refusal.contains("MARKER"), "{refusal}");
        }
    }

    #[test]
    fn the_data_may_have_10_000_tokens_and_no_more() {
        let token =
            |number: usize| format!("[[token]]\naccess_token = 't{number}'\nclient_id = 7\n");
        let full = format!("[[client]]\nid = 7\n{}", (0..10_000).map(token).collect::<String>());
        assert!(Data::parse(&full).is_ok());
        let refusal = Data::parse(&format!("{full}{}", token(10_000))).err().unwrap();
        assert!(refusal.contains("at most 10,000 tokens"), "{refusal}");
    }
}
