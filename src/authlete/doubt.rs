//! What may have become of a write that did not succeed.

/// The variants are in the order of growing doubt, so the doubt after several attempts is the
/// greatest of theirs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// The write was not sent, or it was refused.
    #[default]
    None,
    /// Authlete itself answered with a failure. It has finished with the write, which may have been
    /// applied but cannot be applied later.
    MayBeApplied,
    /// Authlete's own answer never came. The write may have been applied, or may still be on its way.
    MayStillLand,
}

impl Doubt {
    pub fn may_be_applied(self) -> bool {
        self != Self::None
    }

    pub fn may_still_land(self) -> bool {
        self == Self::MayStillLand
    }
}
