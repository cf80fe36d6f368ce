//! Which build this is.

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// `build.rs` finds the commit. It is empty in a build that cannot know it.
pub const COMMIT: &str = env!("BUILD_COMMIT");
