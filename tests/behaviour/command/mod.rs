//! The commands and their settings.

mod check;
mod check_live;
mod settings;
mod signals;
