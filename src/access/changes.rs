//! What a request changes, in the terms that a policy uses.

use authlete_grpc::v1::Property;
use serde::Deserialize;
use strum::{AsRefStr, Display};

use crate::{method::Method, redact::PropertyValues};

/// A kind of change, as a policy's `changes` lists it.
#[derive(Clone, Copy, Debug, PartialEq, AsRefStr, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Change {
    Scopes,
    Expiry,
    Properties,
    EditScopes,
    EditProperties,
    Persistent,
    Rotate,
    Binding,
    AuthorizationDetails,
    ExternalAttachment,
    TokenValue,
    JwtClaims,
    Resources,
    Authentication,
    ClientIdentity,
}

impl Change {
    /// The methods whose requests can make this kind of change.
    pub fn methods(self) -> &'static [Method] {
        match self {
            Self::EditScopes | Self::EditProperties | Self::Rotate => &[Method::Update],
            Self::TokenValue
            | Self::JwtClaims
            | Self::Resources
            | Self::Authentication
            | Self::ClientIdentity => &[Method::Create],
            Self::Scopes
            | Self::Expiry
            | Self::Properties
            | Self::Persistent
            | Self::Binding
            | Self::AuthorizationDetails
            | Self::ExternalAttachment => &[Method::Update, Method::Create],
        }
    }

    /// The kinds that are paired with `true`.
    pub fn those<const N: usize>(kinds: [(Self, bool); N]) -> Vec<Self> {
        kinds.into_iter().filter_map(|(kind, made)| made.then_some(kind)).collect()
    }
}

/// How long the request's field of this name lets a token live.
#[derive(Clone, Copy)]
pub enum Lifetime {
    Millis(&'static str, i64),
    /// For ever, or for a time that Authlete chooses.
    Unbounded(&'static str),
    /// The field is unset, so Authlete's default applies.
    Default(&'static str),
}

#[derive(Default)]
pub struct RequestedChanges<'a> {
    pub kinds: Vec<Change>,
    /// The scopes to be put on a token.
    pub scopes: Option<&'a [String]>,
    pub add_scopes: &'a [String],
    pub remove_scopes: &'a [String],
    /// The properties that replace a token's own, or that a new token gets.
    pub properties: Option<&'a [Property]>,
    pub set_properties: &'a [Property],
    pub remove_properties: &'a [String],
    pub lifetimes: Vec<Lifetime>,
}

impl<'a> RequestedChanges<'a> {
    pub fn property_values(&self) -> PropertyValues<'a> {
        let properties = self.properties.unwrap_or_default().iter().chain(self.set_properties);
        PropertyValues::new(properties.map(Property::value))
    }

    pub fn is_edit(&self) -> bool {
        self.kinds.iter().any(|kind| matches!(kind, Change::EditScopes | Change::EditProperties))
    }

    /// Whether the request changes something besides what its edits do.
    pub fn has_more_than_edits(&self) -> bool {
        self.kinds.iter().any(|kind| match kind {
            Change::EditScopes | Change::EditProperties => false,
            // The flags that take an expiry from the scopes do nothing alone.
            Change::Expiry => {
                self.lifetimes.iter().any(|life| matches!(life, Lifetime::Millis(..)))
            }
            _ => true,
        })
    }

    pub fn is_empty(&self) -> bool {
        !self.is_edit() && !self.has_more_than_edits()
    }
}
