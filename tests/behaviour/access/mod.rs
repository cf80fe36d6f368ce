//! Who may call, and what each caller may do.

mod ending;
mod identity;
mod keygen;
mod policy;
mod policy_file;
mod rights;
