//! What applies to a call of any method.

mod deadlines;
mod fairness;
mod limits;
mod protocol;
