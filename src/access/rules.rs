//! One caller's permissions. Anything that the rules do not list is denied.

use std::{sync::Arc, time::Duration};

use authlete_grpc::v1::Property;
use humantime::format_duration;

use super::{
    changes::{Change, Lifetime, RequestedChanges},
    limits::Limits,
    pattern::Pattern,
};
use crate::{
    method::Method,
    redact::{list, quote_all},
};

pub struct CallerRules {
    pub name: Arc<str>,
    /// Whether the entry has a caller key or a certificate name. If not, nobody is this caller.
    pub is_identified: bool,
    pub methods: Vec<Method>,
    pub changes: Vec<Change>,
    pub scopes: Vec<Pattern>,
    pub properties: Vec<Pattern>,
    pub limits: Limits,
    pub max_lifetime: Option<Duration>,
}

#[derive(Debug, thiserror::Error)]
pub enum Denial {
    #[error("{0} is off on this server; its --methods setting turns it on")]
    MethodOff(Method),
    /// Every right that is missing, so that the operator can grant them all at once.
    #[error("{}", .0.join("; "))]
    Missing(Vec<String>),
}

impl CallerRules {
    /// A denial never quotes any of the call's `secrets`.
    pub fn permit(
        &self,
        method: Method,
        requested: &RequestedChanges,
        secrets: &[&str],
    ) -> Result<(), Denial> {
        // Every field is named, so that a new one cannot go unchecked.
        let RequestedChanges {
            kinds,
            scopes,
            add_scopes,
            remove_scopes,
            // A caller that may replace all properties can write any key.
            properties: _,
            set_properties,
            remove_properties,
            lifetimes,
        } = requested;
        let mut missing = Vec::new();
        if !self.methods.contains(&method) {
            missing.push(format!("the caller's `methods` rule does not list {method}"));
        }
        let kinds = Vec::from_iter(kinds.iter().filter(|kind| !self.changes.contains(kind)));
        if !kinds.is_empty() {
            let kinds = Vec::from_iter(kinds.iter().map(|kind| format!("`{kind}`"))).join(", ");
            missing.push(format!("the caller's `changes` rule does not list {kinds}"));
        }
        missing.extend(lifetimes.iter().filter_map(|lifetime| self.objection_to(*lifetime)));

        let scopes = [scopes.unwrap_or_default(), add_scopes, remove_scopes].into_iter().flatten();
        let scopes = Vec::from_iter(scopes.filter(|scope| !covers(&self.scopes, scope)));
        if !scopes.is_empty() {
            let scopes = quote_all(&scopes, secrets);
            missing.push(format!("the caller's `scopes` rule does not cover the scope {scopes}"));
        }
        let keys = set_properties
            .iter()
            .map(Property::key)
            .chain(remove_properties.iter().map(String::as_str));
        let keys = Vec::from_iter(keys.filter(|key| !covers(&self.properties, key)));
        if !keys.is_empty() {
            let values = requested.property_values();
            let keys = list(&keys, |key| values.quote(key, secrets));
            missing.push(format!(
                "the caller's `properties` rule does not cover the property key {keys}"
            ));
        }
        if missing.is_empty() { Ok(()) } else { Err(Denial::Missing(missing)) }
    }

    fn objection_to(&self, lifetime: Lifetime) -> Option<String> {
        let max = self.max_lifetime?;
        let limit = format_args!("the caller's `max_lifetime` of {}", format_duration(max));
        Some(match lifetime {
            Lifetime::Millis(_, millis) if i128::from(millis) <= max.as_millis().cast_signed() => {
                return None;
            }
            Lifetime::Millis(field, _) => format!("{field} goes past {limit}"),
            Lifetime::Unbounded(field) => {
                format!("{field} could go past {limit}; set an expiry instead")
            }
            Lifetime::Default(field) => {
                format!("set {field}: Authlete's default could go past {limit}")
            }
        })
    }

    /// Reading hidden properties is what `Get` grants. Without it, a caller sees only those that it
    /// may write.
    pub fn may_read(&self, property: &Property) -> bool {
        let may = |change| self.changes.contains(&change);
        !property.hidden()
            || self.methods.contains(&Method::Get)
            || (self.methods.contains(&Method::Update)
                && (may(Change::Properties)
                    || (may(Change::EditProperties) && covers(&self.properties, property.key()))))
    }

    /// Describes the combinations of rules that are valid but probably unintended.
    pub fn warnings(&self) -> Vec<String> {
        let may = |change| self.changes.contains(&change);
        let calls = |method| self.methods.contains(&method);
        let pairs = [
            (
                may(Change::Rotate) && calls(Method::Update) && calls(Method::List),
                "with both `rotate` and List, the caller can get a live value for any token; take one away",
            ),
            (
                may(Change::EditScopes) && self.scopes.is_empty(),
                "`edit_scopes` can never apply; list the caller's `scopes`",
            ),
            (
                may(Change::EditProperties) && self.properties.is_empty(),
                "`edit_properties` can never apply; list the caller's `properties`",
            ),
            (
                !self.scopes.is_empty() && !may(Change::EditScopes) && !may(Change::Scopes),
                "the `scopes` rule can never apply; add `edit_scopes` or `scopes` to `changes`",
            ),
            (
                !self.properties.is_empty() && !may(Change::EditProperties),
                "the `properties` rule can never apply, because it limits only edits; add `edit_properties` to `changes`",
            ),
            (
                may(Change::Persistent) && self.max_lifetime.is_some(),
                "`persistent` can never make a token persistent, because `max_lifetime` rules that out",
            ),
        ];
        let unusable =
            self.changes.iter().filter(|change| !change.methods().iter().copied().any(calls));
        let unusable = unusable.map(|change| {
            format!("`{change}` can never apply; no method in `methods` makes that change")
        });
        let found = pairs.into_iter().filter(|(holds, _)| *holds);
        found.map(|(_, warning)| warning.into()).chain(unusable).collect()
    }
}

fn covers(patterns: &[Pattern], name: &str) -> bool {
    patterns.iter().any(|pattern| pattern.matches(name))
}
