//! What applies to a call of any method.

mod deadlines;
mod endings;
mod fairness;
mod large_replies;
mod limits;
mod lost_values;
mod protocol;
mod waiting_replies;
