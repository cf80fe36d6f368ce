//! The commands and their settings.

mod check;
mod check_live;
mod check_live_steps;
mod dead_files;
mod failures;
mod pasted_secrets;
mod settings;
mod signals;
