//! The sandbox that stands in for Authlete.

mod faults;
mod rules;
