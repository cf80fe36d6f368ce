//! Who may call, and what each caller may do.

mod identity;
mod policy;
mod policy_file;
mod rights;
