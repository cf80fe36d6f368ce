//! The JSON bodies that Authlete takes. `None` is not sent.

use serde::Serialize;
use serde_with::skip_serializing_none;

#[skip_serializing_none]
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Update {
    pub access_token: Option<String>,
    pub access_token_hash: Option<String>,
    pub refresh_token: Option<String>,
    pub refresh_token_hash: Option<String>,
    pub token_id: Option<String>,
    pub access_token_expires_at: Option<i64>,
    pub refresh_token_expires_at: Option<i64>,
    pub scopes: Option<Vec<String>>,
    pub properties: Option<Vec<Property>>,
    pub authorization_details: Option<AuthzDetails>,
    pub access_token_expires_at_updated_on_scope_update: Option<bool>,
    pub refresh_token_expires_at_updated_on_scope_update: Option<bool>,
    pub access_token_persistent: Option<bool>,
    pub access_token_value_updated: Option<bool>,
    pub certificate_thumbprint: Option<String>,
    pub dpop_key_thumbprint: Option<String>,
    pub for_external_attachment: Option<bool>,
}

#[skip_serializing_none]
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Create {
    pub grant_type: &'static str,
    pub client_id: Option<i64>,
    pub subject: Option<String>,
    pub scopes: Option<Vec<String>>,
    pub access_token_duration: Option<i64>,
    pub refresh_token_duration: Option<i64>,
    pub properties: Option<Vec<Property>>,
    pub client_id_alias_used: Option<bool>,
    pub access_token: Option<String>,
    pub refresh_token: Option<String>,
    pub access_token_persistent: Option<bool>,
    pub certificate_thumbprint: Option<String>,
    pub dpop_key_thumbprint: Option<String>,
    pub authorization_details: Option<AuthzDetails>,
    pub resources: Option<Vec<String>>,
    pub for_external_attachment: Option<bool>,
    pub jwt_at_claims: Option<String>,
    pub acr: Option<String>,
    pub auth_time: Option<i64>,
    pub client_entity_id_used: Option<bool>,
    pub client_identifier: Option<String>,
    pub session_id: Option<String>,
    pub metadata_document_used: Option<bool>,
}

#[skip_serializing_none]
#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum Revoke {
    AccessToken { access_token_identifier: String },
    RefreshToken { refresh_token_identifier: String },
    Owner { client_identifier: Option<String>, subject: Option<String> },
}

#[skip_serializing_none]
#[derive(Serialize)]
pub struct Property {
    pub key: Option<String>,
    pub value: Option<String>,
    pub hidden: Option<bool>,
}

#[derive(Serialize)]
pub struct AuthzDetails {
    pub elements: Vec<AuthzDetailsElement>,
}

#[skip_serializing_none]
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AuthzDetailsElement {
    pub r#type: Option<String>,
    pub locations: Option<Vec<String>>,
    pub actions: Option<Vec<String>>,
    pub data_types: Option<Vec<String>>,
    pub identifier: Option<String>,
    pub privileges: Option<Vec<String>>,
    pub other_fields: Option<String>,
}
