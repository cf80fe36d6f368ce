//! What becomes of the value that a rotation or a `Create` makes. Authlete keeps only its hash, so
//! a value that reaches no caller and is not stored for a repeat is lost for good.

use crate::store::StorageLoss;

#[derive(Clone, Default)]
pub enum NewValue {
    /// The call has made no value.
    #[default]
    None,
    /// Authlete may have made one, but this server has not received it.
    InDoubt,
    /// Only the call's response has it.
    Received,
    /// It was also given to the store, which may yet fail to keep it.
    Stored(StorageLoss),
}
