//! Who may call, and what each caller may do.

mod ending;
mod hidden_properties;
mod identity;
mod keygen;
mod policy;
mod policy_file;
mod rights;
