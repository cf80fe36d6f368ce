//! Authentication, authorization and per-caller limits.

mod changes;
mod identity;
mod limits;
mod pattern;
mod policy;
mod rules;

use std::sync::Arc;

use authlete_grpc::v1::Property;
use http::HeaderMap;

pub use self::{
    changes::{Change, Lifetime, RequestedChanges},
    identity::{Peer, Unidentified},
    limits::{CallerLimiter, CallerPermit, Limited, parse_rate},
    policy::{Policy, is_struck_out},
    rules::Denial,
};
use crate::{method::Method, reload::Watched};

pub struct Access {
    /// The methods that `--methods` turns on. No caller can use any other.
    pub methods: Vec<Method>,
    pub policy: Option<Arc<Watched<Policy>>>,
    pub verifies_certificates: bool,
    pub limiter: CallerLimiter,
}

#[derive(Clone)]
pub struct Caller {
    pub name: Arc<str>,
    /// The SHA-256 of the caller key, if the caller was identified by one.
    pub key_hash: Option<[u8; 32]>,
    /// The caller's rules, or `None` if the server has no policy.
    rules: Option<Arc<rules::CallerRules>>,
}

impl Access {
    pub fn identify(&self, headers: &HeaderMap, peer: &Peer) -> Result<Caller, Unidentified> {
        if let Some(policy) = &self.policy {
            return identity::find(&policy.get(), headers, peer);
        }
        if self.verifies_certificates && peer.certificate_names()?.is_none() {
            return Err(Unidentified::NoCertificate);
        }
        Ok(Caller { name: Arc::clone(&peer.name), key_hash: None, rules: None })
    }

    /// Checks a call against its caller's rate and concurrency limits. The call counts as in flight
    /// until the permit is dropped.
    pub fn admit(&self, caller: &Caller, method: Method) -> Result<Option<CallerPermit>, Limited> {
        let admit = |rules: &Arc<rules::CallerRules>| {
            self.limiter.admit(&caller.name, method == Method::Revoke, rules.limits)
        };
        caller.rules.as_ref().map(admit).transpose()
    }

    pub fn require_enabled(&self, method: Method) -> Result<(), Denial> {
        self.methods.contains(&method).then_some(()).ok_or(Denial::MethodOff(method))
    }
}

impl Caller {
    pub fn is_in_policy(&self) -> bool {
        self.rules.is_some()
    }

    pub fn may_call(&self, method: Method) -> bool {
        self.rules.as_ref().is_none_or(|rules| rules.methods.contains(&method))
    }

    pub fn may_read(&self, property: &Property) -> bool {
        self.rules.as_ref().is_none_or(|rules| rules.may_read(property))
    }

    pub fn permit(
        &self,
        method: Method,
        requested: &RequestedChanges,
        secrets: &[&str],
    ) -> Result<(), Denial> {
        self.rules.as_ref().map_or(Ok(()), |rules| rules.permit(method, requested, secrets))
    }
}
