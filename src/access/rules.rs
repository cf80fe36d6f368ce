//! One caller's rights. What is not listed is denied.

use std::time::Duration;

use humantime::{FormattedDuration, format_duration};

use super::{Change, Demand, Lifetime};
use crate::{method::Method, text::clip};

pub struct Rules {
    pub name: String,
    pub methods: Vec<Method>,
    pub changes: Vec<Change>,
    pub scopes: Vec<String>,
    pub max_lifetime: Option<Duration>,
}

#[derive(strum::Display)]
pub enum Denial {
    #[strum(to_string = "{0} is off on this server; its --methods setting turns it on")]
    MethodOff(Method),
    #[strum(to_string = "the caller's `methods` rule does not list {0}")]
    Method(Method),
    #[strum(to_string = "the caller's `changes` rule does not list `{0}`")]
    Change(Change),
    #[strum(to_string = "the caller's `scopes` rule does not cover the scope `{0}`")]
    Scope(String),
    #[strum(to_string = "{0} goes past the caller's `max_lifetime` of {1}")]
    TooLong(&'static str, FormattedDuration),
    #[strum(
        to_string = "{0} could go past the caller's `max_lifetime` of {1}; set an expiry instead"
    )]
    Unbounded(&'static str, FormattedDuration),
    #[strum(
        to_string = "set {0}: Authlete's default could go past the caller's `max_lifetime` of {1}"
    )]
    Default(&'static str, FormattedDuration),
}

impl Rules {
    pub fn permit_method(&self, method: Method) -> Result<(), Denial> {
        self.methods.contains(&method).then_some(()).ok_or(Denial::Method(method))
    }

    pub fn permit(&self, demand: &Demand) -> Result<(), Denial> {
        if let Some(change) = demand.changes.iter().find(|change| !self.changes.contains(change)) {
            return Err(Denial::Change(*change));
        }
        if let Some(scope) = demand.scopes.into_iter().flatten().find(|scope| !self.covers(scope)) {
            return Err(Denial::Scope(clip(scope, 100).into()));
        }
        let Some(max) = self.max_lifetime else { return Ok(()) };
        demand.lifetimes.iter().try_for_each(|lifetime| match *lifetime {
            Lifetime::Millis(_, millis) if i128::from(millis) <= max.as_millis().cast_signed() => {
                Ok(())
            }
            Lifetime::Millis(field, _) => Err(Denial::TooLong(field, format_duration(max))),
            Lifetime::Unbounded(field) => Err(Denial::Unbounded(field, format_duration(max))),
            Lifetime::Default(field) => Err(Denial::Default(field, format_duration(max))),
        })
    }

    fn covers(&self, scope: &str) -> bool {
        self.scopes.iter().any(|pattern| match pattern.strip_suffix('*') {
            Some(prefix) => scope.starts_with(prefix),
            None => scope == pattern,
        })
    }
}
