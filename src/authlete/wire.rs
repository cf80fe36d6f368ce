//! The JSON bodies of requests to Authlete. A field that is `None` is omitted.

use serde::Serialize;
use serde_json::value::RawValue;
use serde_with::skip_serializing_none;

#[skip_serializing_none]
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Update<'a> {
    pub access_token: Option<&'a str>,
    pub access_token_hash: Option<&'a str>,
    pub refresh_token: Option<&'a str>,
    pub refresh_token_hash: Option<&'a str>,
    pub token_id: Option<&'a str>,
    pub access_token_expires_at: Option<i64>,
    pub refresh_token_expires_at: Option<i64>,
    pub scopes: Option<&'a [String]>,
    pub properties: Option<Vec<Item<'a>>>,
    pub authorization_details: Option<AuthzDetails<'a>>,
    pub access_token_expires_at_updated_on_scope_update: Option<bool>,
    pub refresh_token_expires_at_updated_on_scope_update: Option<bool>,
    pub access_token_persistent: Option<bool>,
    pub access_token_value_updated: Option<bool>,
    pub certificate_thumbprint: Option<&'a str>,
    pub dpop_key_thumbprint: Option<&'a str>,
    pub for_external_attachment: Option<bool>,
}

impl<'a> Update<'a> {
    /// An update that names a token by its value, and changes nothing.
    pub fn of(access_token: &'a str) -> Self {
        Self { access_token: Some(access_token), ..Default::default() }
    }

    /// The ways in which it names its token, in the order that Authlete prefers them.
    pub fn names(&self) -> [Option<&'a str>; 5] {
        [
            self.access_token,
            self.access_token_hash,
            self.refresh_token,
            self.refresh_token_hash,
            self.token_id,
        ]
    }
}

#[skip_serializing_none]
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Create<'a> {
    pub grant_type: &'static str,
    pub client_id: Option<i64>,
    pub subject: Option<&'a str>,
    pub scopes: Option<&'a [String]>,
    pub access_token_duration: Option<i64>,
    pub refresh_token_duration: Option<i64>,
    pub properties: Option<Vec<Property<'a>>>,
    pub client_id_alias_used: Option<bool>,
    pub access_token: Option<&'a str>,
    pub refresh_token: Option<&'a str>,
    pub access_token_persistent: Option<bool>,
    pub certificate_thumbprint: Option<&'a str>,
    pub dpop_key_thumbprint: Option<&'a str>,
    pub authorization_details: Option<AuthzDetails<'a>>,
    pub resources: Option<&'a [String]>,
    pub for_external_attachment: Option<bool>,
    pub jwt_at_claims: Option<&'a str>,
    pub acr: Option<&'a str>,
    pub auth_time: Option<i64>,
    pub client_entity_id_used: Option<bool>,
    pub client_identifier: Option<&'a str>,
    pub session_id: Option<&'a str>,
    pub metadata_document_used: Option<bool>,
}

#[skip_serializing_none]
#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum Revoke<'a> {
    AccessToken { access_token_identifier: &'a str },
    RefreshToken { refresh_token_identifier: &'a str },
    Owner { client_identifier: Option<&'a str>, subject: Option<&'a str> },
}

/// One of an update's properties.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Item<'a> {
    Given(Property<'a>),
    /// An existing property that an edit keeps. It is sent back exactly as Authlete returned it.
    Kept(Box<RawValue>),
}

#[skip_serializing_none]
#[derive(Serialize)]
pub struct Property<'a> {
    pub key: Option<&'a str>,
    pub value: Option<&'a str>,
    pub hidden: Option<bool>,
}

#[derive(Serialize)]
pub struct AuthzDetails<'a> {
    pub elements: Vec<AuthzDetailsElement<'a>>,
}

#[skip_serializing_none]
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AuthzDetailsElement<'a> {
    pub r#type: Option<&'a str>,
    pub locations: Option<&'a [String]>,
    pub actions: Option<&'a [String]>,
    pub data_types: Option<&'a [String]>,
    pub identifier: Option<&'a str>,
    pub privileges: Option<&'a [String]>,
    pub other_fields: Option<&'a str>,
}
