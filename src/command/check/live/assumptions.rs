//! What the sandbox and this service assume where Authlete's documents are silent.
//! `docs/sandbox.md` has the same list.

pub struct Assumption {
    pub text: &'static str,
    /// What suffers if it does not hold.
    pub harm: &'static str,
    pub weight: Weight,
}

/// What `check --live` makes of an assumption that is not shown to hold.
#[derive(PartialEq)]
pub enum Weight {
    /// Every edit rests on it, so the check fails unless it holds.
    OfEdits,
    /// Reading a token is harmless only if it holds, so the check fails if it differs. It may go
    /// untried, because a service need not support the feature that it is about.
    OfReads,
    /// If it differs, the check warns.
    Other,
}

#[derive(Clone)]
pub enum Finding {
    Holds,
    /// With what was seen instead.
    Differs(String),
    /// With the cause.
    NotTried(String),
}

const fn of_edits(text: &'static str, harm: &'static str) -> Assumption {
    Assumption { text, harm, weight: Weight::OfEdits }
}

const fn of_reads(text: &'static str, harm: &'static str) -> Assumption {
    Assumption { text, harm, weight: Weight::OfReads }
}

const fn other(text: &'static str, harm: &'static str) -> Assumption {
    Assumption { text, harm, weight: Weight::Other }
}

const SANDBOX_ONLY: &str = "Tests on the sandbox will not show this.";

pub const ASSUMPTIONS: [Assumption; 16] = [
    of_edits(
        "An update with no change returns all of a token's scopes and properties, hidden ones too.",
        "An edit would erase what the reply leaves out.",
    ),
    of_edits(
        "An empty list removes all scopes or properties.",
        "An edit or a whole set cannot remove a list's last item.",
    ),
    of_edits(
        "Properties are replaced, not merged.",
        "An edit or a whole set cannot remove a property.",
    ),
    other(
        "A persistent token reports the expiry 0, and stays persistent until it is given an expiry.",
        "`access_token_persistent` does not work as it does on the sandbox.",
    ),
    other(
        "`forExternalAttachment: false` leaves the flag as it is.",
        "`for_external_attachment` does not work as it does on the sandbox.",
    ),
    other("An expired token can be updated.", "A new expiry cannot revive a token."),
    other(
        "`tokenId` alone finds a token, even after a rotation. If a value is sent too, the value wins.",
        "Do not name tokens by `token_id`; recover a lost rotation with List.",
    ),
    other(
        "A delete or a revoke of an unknown token says that there is no such token.",
        "Delete and Revoke may give another error than TOKEN_NOT_FOUND.",
    ),
    other(
        "A lookup by hash does not return the token's value.",
        "A caller with List and Update can read any token's value.",
    ),
    other("If the first identifier matches no token, the others are not tried.", SANDBOX_ONLY),
    other("An unknown client has no tokens to list or revoke, which is no error.", SANDBOX_ONLY),
    other(
        "`refreshToken` and `refreshTokenHash` name a token.",
        "Update cannot name a token by `refresh_token` or `refresh_token_hash`.",
    ),
    other(
        "A scope that an update removes is removed from the refresh token too.",
        "A refresh brings a removed scope back. To take it away for good, end the token with Delete.",
    ),
    of_reads(
        "An update with no change leaves a token persistent.",
        "Reading a persistent token would make it expire.",
    ),
    of_reads(
        "An update with no change leaves the flag `forExternalAttachment` set.",
        "Reading a token would clear the flag.",
    ),
    of_reads(
        "An update with no change leaves a token bound to its DPoP key.",
        "Reading a token would let anyone who has its value use it.",
    ),
];
