//! An expiry, given as a time or as a duration.

use std::{
    ops::Range,
    time::{self, UNIX_EPOCH},
};

use authlete_grpc::v1::{TokenUpdateRequest, Warning, WarningReason};
use prost_types::Duration;

use crate::{
    access::Lifetime,
    authlete::Object,
    call::Violations,
    service::{
        validate::{EARLIEST_MILLIS, LATEST_EXPIRY},
        warning,
    },
};

/// As milliseconds, both ranges are times before 1974, so they would end the token at once. As
/// seconds, the second one starts in 2001. Only 1 asks for that end.
const DURATIONS: Range<i64> = 2..SECONDS.start;
const SECONDS: Range<i64> = 1_000_000_000..EARLIEST_MILLIS;

/// Authlete rounds an expiry to whole seconds, and 0 means "never". An earlier time could become 0.
const EARLIEST_EXPIRY: i64 = 1000;

/// An expiry over a century away is another way to say that a token is persistent.
const CENTURY_MILLIS: i64 = 100 * 365 * 24 * 3600 * 1000;

/// The expiries of the access token and the refresh token, where a reply has them.
#[derive(Clone, Copy, Default)]
pub struct ShownExpiries {
    pub access: Option<i64>,
    pub refresh: Option<i64>,
}

impl ShownExpiries {
    pub fn read(reply: &Object) -> Self {
        Self {
            access: reply.integer("accessTokenExpiresAt"),
            refresh: reply.integer("refreshTokenExpiresAt"),
        }
    }

    /// Whether the access token is persistent, or `None` if the reply does not say.
    pub fn never_expires(self, now: i64) -> Option<bool> {
        self.access.map(|at| at <= 0 || at >= now + CENTURY_MILLIS)
    }
}

/// The two fields of one token's expiry, each with its name.
pub struct Expiry {
    at: (&'static str, Option<i64>),
    after: (&'static str, Option<Duration>),
}

/// The expiries of the access token and of the refresh token.
pub fn expiries(request: &TokenUpdateRequest) -> [Expiry; 2] {
    [
        Expiry {
            at: ("access_token_expires_at", request.access_token_expires_at),
            after: ("access_token_expires_in", request.access_token_expires_in),
        },
        Expiry {
            at: ("refresh_token_expires_at", request.refresh_token_expires_at),
            after: ("refresh_token_expires_in", request.refresh_token_expires_in),
        },
    ]
}

impl Expiry {
    /// The time to send to Authlete.
    pub fn resolve(&self, now: i64) -> Option<i64> {
        let time = self.after.1.map(|duration| now.saturating_add(millis(duration))).or(self.at.1);
        time.map(|time| if time > 0 { time.max(EARLIEST_EXPIRY) } else { time })
    }

    /// The new expiry, or `None` if the expiry is left as it is.
    pub fn time(&self, now: i64) -> Option<i64> {
        self.resolve(now).filter(|at| *at > 0)
    }

    /// The name of the field that sets the expiry.
    pub fn field(&self) -> &'static str {
        if self.after.1.is_some() { self.after.0 } else { self.at.0 }
    }

    pub fn lifetime(&self, now: i64) -> Option<Lifetime> {
        self.time(now).map(|at| Lifetime::Millis(self.field(), at - now))
    }

    /// A time in the past is still sent: `1` is how callers end a token now.
    pub fn past_warning(&self, now: i64) -> Option<Warning> {
        let (at_field, at) = self.at;
        let (after_field, _) = self.after;
        at.filter(|at| (1..=now).contains(at)).map(|_| {
            let message = format!(
                "{at_field} is a time that is over, in milliseconds since 1970; for a time from now, set {after_field}"
            );
            warning::new(WarningReason::ExpiryInThePast, message)
        })
    }

    /// For the access token's expiry, in a request that also makes it persistent.
    pub fn ignored_warning(&self, now: i64) -> Option<Warning> {
        let field = self.time(now).map(|_| self.field())?;
        let message = format!(
            "{field} has no effect, because access_token_persistent is true and the token never expires; set only one"
        );
        Some(warning::new(WarningReason::ExpiryIgnored, message))
    }

    pub fn validate(&self, now: i64, violations: &mut Violations) {
        let (at_field, at) = self.at;
        let (after_field, after) = self.after;
        if let Some(seconds) = at.filter(|at| SECONDS.contains(at)) {
            let date = UNIX_EPOCH + time::Duration::from_secs(seconds.unsigned_abs());
            let fix = format_args!(
                "looks like seconds, so the token would expire at once. If you mean {}, send \
                 milliseconds (multiply by 1000); for a time from now, set {after_field}",
                humantime::format_rfc3339_seconds(date)
            );
            violations.add(at_field, fix);
        } else if at.is_some_and(|at| DURATIONS.contains(&at)) {
            let fix = format_args!(
                "is a time in 1970, so the token would expire at once. For a time from now, set \
                 {after_field}, such as 300s; to end the token now, send 1"
            );
            violations.add(at_field, fix);
        } else if at > Some(LATEST_EXPIRY) {
            let fix = "is past the year 9999; send milliseconds, not micro- or nanoseconds";
            violations.add(at_field, fix);
        }
        let Some(duration) = after else { return };
        if at.is_some() {
            violations
                .add(after_field, format_args!("cannot be combined with {at_field}; set only one"));
        }
        let is_well_formed = duration.seconds >= 0 && (0..1_000_000_000).contains(&duration.nanos);
        if !is_well_formed || millis(duration) == 0 {
            violations.add(after_field, "must be a positive duration, such as 3600s");
        } else if duration.seconds == 0 {
            let fix = format_args!(
                "is under a second, so the token would expire at once. Check the unit: an hour is \
                 3600s. To end the token now, set {at_field} to 1"
            );
            violations.add(after_field, fix);
        } else if self.resolve(now) > Some(LATEST_EXPIRY) {
            let fix = "ends past the year 9999; for no expiry, set access_token_persistent";
            violations.add(after_field, fix);
        }
    }
}

/// Rounded up, so that a positive duration stays positive.
fn millis(duration: Duration) -> i64 {
    let fraction = (i64::from(duration.nanos) + 999_999) / 1_000_000;
    duration.seconds.saturating_mul(1000).saturating_add(fraction)
}
