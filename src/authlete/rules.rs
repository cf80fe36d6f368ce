//! The rules for each kind of request to Authlete. No field has a default, so a new kind of request
//! does not compile until all of its rules are chosen.

use super::{
    code,
    json::{ENTRIES, Object},
};
use crate::method::Method;

pub struct Rules {
    pub method: Method,
    pub effect: Effect,
    /// The success check: whether a 2xx reply contains what a success must have. Its argument is
    /// `None` if the body is empty.
    pub is_success: fn(Option<&Object>) -> bool,
    pub absence: Absence,
}

#[derive(PartialEq)]
pub enum Effect {
    /// The request changes nothing, so a failure is never in doubt.
    Reads,
    /// The request is idempotent: sending it twice has the same effect as sending it once.
    Repeatable,
    /// The request is never retried if it may have been applied. The string tells the caller how to
    /// recover.
    Once(&'static str),
}

/// Which replies mean that there is no such token, besides the action NOT_FOUND.
#[derive(PartialEq)]
pub enum Absence {
    /// No other reply does.
    ActionOnly,
    /// A reply with one of Authlete's "no such token" result codes, at any HTTP status.
    Code,
    /// The same as `Code`, and also an HTTP 404 with a result code that this server does not know.
    CodeOr404,
}

pub const UPDATE: Rules = Rules {
    method: Method::Update,
    effect: Effect::Repeatable,
    is_success: says_ok,
    absence: Absence::Code,
};

/// An update that changes nothing, which is the only way to read one token.
pub const READ: Rules = Rules { effect: Effect::Reads, ..UPDATE };

pub const GET: Rules = Rules { method: Method::Get, ..READ };

pub const ROTATE: Rules = Rules {
    method: Method::Update,
    effect: Effect::Once(
        "the token may have been rotated, and its new value lost. Wait a minute, and then try the old value with \
         Get. If it is gone, find the token by its token_id or with List, and rotate it again; see the runbook",
    ),
    is_success: has_token,
    absence: Absence::Code,
};

pub const CREATE: Rules = Rules {
    method: Method::Create,
    effect: Effect::Once(
        "a token may have been created. Wait a minute, and then List the subject's or the client's tokens. Delete \
         the one that nobody received before you create another; see the runbook",
    ),
    is_success: has_token,
    absence: Absence::ActionOnly,
};

pub const LIST: Rules = Rules {
    method: Method::List,
    effect: Effect::Reads,
    is_success: is_page,
    absence: Absence::ActionOnly,
};

pub const REVOKE_ONE: Rules = Rules {
    method: Method::Revoke,
    effect: Effect::Repeatable,
    is_success: has_count,
    absence: Absence::CodeOr404,
};

pub const REVOKE_OWNER: Rules = Rules { absence: Absence::Code, ..REVOKE_ONE };

pub const DELETE: Rules = Rules {
    method: Method::Delete,
    effect: Effect::Repeatable,
    is_success: confirms_deletion,
    absence: Absence::CodeOr404,
};

impl Rules {
    /// What to tell a caller whose request is in doubt and cannot be repeated.
    pub fn recovery(&self) -> Option<&'static str> {
        match self.effect {
            Effect::Reads | Effect::Repeatable => None,
            Effect::Once(advice) => Some(advice),
        }
    }
}

fn says_ok(reply: Option<&Object>) -> bool {
    reply.and_then(|reply| reply.borrowed_text("action")).is_some_and(|action| action == "OK")
}

fn has_token(reply: Option<&Object>) -> bool {
    let value = reply.and_then(|reply| reply.string("accessToken"));
    says_ok(reply) && value.is_some_and(|value| !value.trim().is_empty())
}

/// Every entry must be an object, because skipping one would hide a token and shift the next page.
fn is_page(reply: Option<&Object>) -> bool {
    let Some(reply) = reply.filter(|reply| !tells_of_failure(reply)) else { return false };
    reply.entries().is_some() || (!reply.has(ENTRIES) && reply.count("totalCount").is_some())
}

/// A revocation must return a count, and a count of 0 must not come with a sign of failure.
/// Otherwise live tokens could be reported as revoked.
fn has_count(reply: Option<&Object>) -> bool {
    reply.is_some_and(|reply| {
        reply.count("count").is_some_and(|count| count > 0 || !tells_of_failure(reply))
    })
}

/// Authlete confirms a deletion with an empty body, so a body with any content must explicitly
/// report success.
fn confirms_deletion(reply: Option<&Object>) -> bool {
    let Some(body) = reply.filter(|body| !body.is_empty()) else { return true };
    let has_code = body.text("resultCode").is_some_and(|code| code::is_authletes(&code));
    (says_ok(reply) || has_code) && !tells_of_failure(body)
}

fn tells_of_failure(reply: &Object) -> bool {
    reply.has("error")
        || reply.text("action").is_some_and(|action| action != "OK")
        || reply.text("resultCode").is_some_and(|code| code::is_failure(&code))
}
