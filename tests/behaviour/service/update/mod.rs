//! `Update`.

mod agreement;
mod edits;
mod edits_unsafe;
mod translation;
mod validation;
