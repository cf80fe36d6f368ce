//! The sandbox's one service: its credentials, limits, clients and scopes.

use std::collections::{HashMap, HashSet};

use crate::clock::now_millis;

pub const SERVICE_ID: &str = "1000";
pub const SECRET: &str = "sandbox";

/// Default lifetimes, in seconds.
pub const ACCESS_TOKEN_DURATION: i64 = 3600;
pub const REFRESH_TOKEN_DURATION: i64 = 86_400;

/// The most tokens that one List or Revoke call handles.
pub const BATCH: usize = 20;

pub const MAX_BODY_BYTES: usize = 512 * 1024;

/// A scope's `access_token.duration` and `refresh_token.duration`, in seconds.
#[derive(Clone, Copy)]
pub struct Durations {
    pub access: Option<i64>,
    pub refresh: Option<i64>,
}

#[derive(Default)]
pub struct Catalog {
    pub scopes: HashMap<String, Durations>,
    pub clients: Vec<i64>,
}

impl Catalog {
    /// Removes duplicates from `names`, and the scopes that the service does not have.
    pub fn known_scopes(&self, mut names: Vec<String>) -> Vec<String> {
        let mut seen = HashSet::new();
        names.retain(|name| self.scopes.contains_key(name) && seen.insert(name.clone()));
        names
    }
}

/// The time `seconds` from now, in milliseconds since the Unix epoch.
pub fn from_now(seconds: i64) -> i64 {
    now_millis().saturating_add(seconds.saturating_mul(1000))
}
