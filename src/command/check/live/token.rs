//! The live check's own token. Every request here names that token, or a random
//! value that no token has.

use std::{io, time::Duration};

use tokio_util::sync::CancellationToken;

use super::LiveOptions;
use crate::{
    authlete::{AuthleteError, AuthleteRequest, CallContext, Client, Doubt, Kind, Object, wire},
    crypto::random_secret,
};

pub const LIFETIME_SECONDS: i64 = 300;

/// A property's key, and whether it is hidden. All have the value `PROPERTY_VALUE`.
pub type CheckProperty = (&'static str, bool);

pub const FIRST_PROPERTIES: [CheckProperty; 2] = [("check-shown", false), ("check-hidden", true)];
const PROPERTY_VALUE: &str = "check";

/// A token as a reply shows it. It has no `Debug`, since it holds the token's values.
pub struct TokenView {
    pub value: Option<String>,
    pub refresh_value: Option<String>,
    pub id: Option<String>,
    pub scopes: Vec<String>,
    /// Each property's key, whether it is hidden, and whether it has the value that was set.
    properties: Vec<(String, bool, bool)>,
    pub expires_at: i64,
    pub is_external_attachment: bool,
    pub token_type: Option<String>,
}

/// The token as List shows it.
#[derive(Clone)]
pub struct Listed {
    pub hash: String,
    pub refresh_hash: Option<String>,
    pub scopes: Vec<String>,
    pub refresh_scopes: Vec<String>,
}

pub struct Throwaway<'a> {
    client: &'a Client,
    pub options: &'a LiveOptions,
    timeout: Duration,
    interrupted: CancellationToken,
    /// We choose the first value, so that we know it even if Authlete's reply is lost.
    pub value: String,
    refresh_value: Option<String>,
    /// A subject of its own keeps the token from displacing a user's, and lets it be found.
    subject: Option<String>,
    /// A value that no token has.
    pub unknown: String,
    may_exist: bool,
    /// What may have become of a create or a rotation that failed. If it was applied, `value` may be wrong.
    doubt: Doubt,
}

impl TokenView {
    fn read(reply: &Object) -> Self {
        let given = |name| reply.string(name).filter(|text| !text.is_empty());
        let properties = reply.objects("properties").map(|property| {
            let is_whole = property.text("value").as_deref() == Some(PROPERTY_VALUE);
            let is_hidden = property.flag("hidden").unwrap_or_default();
            (property.text("key").unwrap_or_default(), is_hidden, is_whole)
        });
        Self {
            value: given("accessToken"),
            refresh_value: given("refreshToken"),
            id: reply.text("tokenId").filter(|id| !id.is_empty()),
            scopes: reply.texts("scopes"),
            properties: properties.collect(),
            expires_at: reply.integer("accessTokenExpiresAt").unwrap_or_default(),
            token_type: given("tokenType"),
            is_external_attachment: reply.flag("forExternalAttachment").unwrap_or_default(),
        }
    }

    /// Whether it has the property exactly as it was set.
    pub fn has(&self, (key, is_hidden): CheckProperty) -> bool {
        self.properties.contains(&(key.into(), is_hidden, true))
    }

    pub fn has_key(&self, (key, _): CheckProperty) -> bool {
        self.properties.iter().any(|(found, ..)| found == key)
    }
}

pub fn wire_property((key, is_hidden): CheckProperty) -> wire::Property<'static> {
    wire::Property { key: Some(key), value: Some(PROPERTY_VALUE), hidden: Some(is_hidden) }
}

impl<'a> Throwaway<'a> {
    pub fn new(
        client: &'a Client,
        options: &'a LiveOptions,
        timeout: Duration,
        interrupted: CancellationToken,
    ) -> io::Result<Self> {
        let random = || random_secret().map_err(io::Error::other);
        Ok(Self {
            client,
            options,
            timeout,
            interrupted,
            value: random()?,
            refresh_value: None,
            subject: Some(format!("authlete-grpc-check-{:016x}", fastrand::u64(..))),
            unknown: random()?,
            may_exist: false,
            doubt: Doubt::None,
        })
    }

    pub async fn create(&mut self) -> Result<TokenView, AuthleteError> {
        let mut created = self.create_with("AUTHORIZATION_CODE").await;
        // A service for machines alone may not have that grant.
        if created.as_ref().is_err_and(|error| error.kind == Kind::BadRequest) {
            self.subject = None;
            created = self.create_with("CLIENT_CREDENTIALS").await;
        }
        self.may_exist = created.is_ok() || self.doubt.may_be_applied();
        created
    }

    async fn create_with(&mut self, grant_type: &'static str) -> Result<TokenView, AuthleteError> {
        let request = AuthleteRequest::create(wire::Create {
            grant_type,
            client_id: Some(self.options.client_id),
            subject: self.subject.as_deref(),
            scopes: Some(std::slice::from_ref(&self.options.scope)),
            access_token_duration: Some(LIFETIME_SECONDS),
            refresh_token_duration: self.subject.as_ref().map(|_| LIFETIME_SECONDS),
            properties: Some(FIRST_PROPERTIES.map(wire_property).into()),
            access_token: Some(&self.value),
            ..Default::default()
        })?;
        let created = self.take_new_value(&request).await?;
        self.refresh_value.clone_from(&created.refresh_value);
        Ok(created)
    }

    pub async fn rotate(&mut self) -> Result<TokenView, AuthleteError> {
        let rotation = wire::Update {
            access_token_value_updated: Some(true),
            ..wire::Update::of(&self.value)
        };
        self.take_new_value(&AuthleteRequest::update(rotation)?).await
    }

    async fn take_new_value(
        &mut self,
        request: &AuthleteRequest,
    ) -> Result<TokenView, AuthleteError> {
        let result = self.send(request, TokenView::read).await;
        if result.as_ref().is_err_and(|error| error.recovery.is_some()) {
            self.doubt = Doubt::MayStillLand;
        }
        let view = result?;
        self.value = view.value.clone().unwrap_or_default();
        Ok(view)
    }

    /// Makes `change` to the token, which it names by its value.
    pub async fn change(&self, change: wire::Update<'_>) -> Result<TokenView, AuthleteError> {
        self.update(wire::Update { access_token: Some(&self.value), ..change }).await
    }

    pub async fn read(&self) -> Result<TokenView, AuthleteError> {
        self.change(wire::Update::default()).await
    }

    pub async fn update(&self, update: wire::Update<'_>) -> Result<TokenView, AuthleteError> {
        self.send(&AuthleteRequest::update(update)?, TokenView::read).await
    }

    /// The token's entry in List, if its subject singles it out there.
    pub async fn list(&self) -> Result<Option<Listed>, AuthleteError> {
        let Some(subject) = &self.subject else { return Ok(None) };
        let find = |page: &Object| {
            let mut entries = page.entries()?.iter();
            let own = entries.find(|entry| entry.text("subject").as_ref() == Some(subject))?;
            Some(Listed {
                hash: own.text("accessTokenHash")?,
                refresh_hash: own.text("refreshTokenHash"),
                scopes: own.texts("scopes"),
                refresh_scopes: own.texts("refreshTokenScopes"),
            })
        };
        self.send(&AuthleteRequest::list(None, Some(subject), None, 0..5), find).await
    }

    /// Sends a request of the scenario, unless that has been interrupted.
    pub async fn send<T>(
        &self,
        request: &AuthleteRequest,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, AuthleteError> {
        match self.interrupted.is_cancelled() {
            true => Err(Kind::CallerGone.into()),
            false => self.send_anyway(request, read).await,
        }
    }

    /// Sends a request even after an interruption, as the token's removal needs.
    async fn send_anyway<T>(
        &self,
        request: &AuthleteRequest,
        read: impl Fn(&Object) -> T,
    ) -> Result<T, AuthleteError> {
        let context = CallContext::without_caller("authlete-grpc-check", self.timeout);
        self.client.send(request, &context, read).await.result
    }

    /// Deletes the token, or says how to find it.
    pub async fn delete(self) -> Result<(), String> {
        let Err(cause) = self.try_to_delete().await else { return Ok(()) };
        let client = self.options.client_id;
        let filter = match &self.subject {
            Some(subject) => format!("the subject {subject}, and revoke that subject's tokens"),
            None => format!("the client {client}, and delete the one that was created just now"),
        };
        Err(format!(
            "the live check's token may still exist: {cause}\n  It has at most the scope {:?}, and \
             may not expire by itself. In Authlete's console or with List, look for the tokens of \
             {filter}.",
            self.options.scope
        ))
    }

    async fn try_to_delete(&self) -> Result<(), AuthleteError> {
        if !self.may_exist {
            return Ok(());
        }
        let mut removals = vec![AuthleteRequest::delete(&self.value)];
        // If a rotation was lost, this is the only name left. It deletes the access token too.
        let refresh_value = self.refresh_value.as_deref().filter(|_| self.doubt.may_be_applied());
        removals.extend(refresh_value.map(AuthleteRequest::delete));
        let revoke = wire::Revoke::AccessToken { access_token_identifier: &self.value };
        removals.push(AuthleteRequest::revoke(revoke)?);
        let read = AuthleteRequest::read(&wire::Update::of(&self.value))?;

        let mut failure = AuthleteError::from(Kind::BadResponse);
        for removal in removals {
            // Revoke counts what it has removed, and Delete has no reply.
            let is_removed = match self.send_anyway(&removal, |reply| reply.count("count")).await {
                Ok(count) => count != Some(0),
                Err(error) => {
                    failure = error;
                    false
                }
            };
            match self.send_anyway(&read, |_| ()).await.map_err(|error| error.kind) {
                Ok(()) => {}
                Err(_) if is_removed => return Ok(()),
                Err(Kind::NotFound) if !self.doubt.may_be_applied() => return Ok(()),
                Err(_) => {}
            }
        }
        Err(failure)
    }
}
