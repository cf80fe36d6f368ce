//! `Update`.

mod agreement;
mod edits;
mod edits_unsafe;
mod erasure;
mod predicted;
mod translation;
mod validation;
mod warning_limits;
