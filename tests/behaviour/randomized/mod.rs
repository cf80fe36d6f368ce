//! Tests with seeded random input or faults, which cover the whole server.

mod arbitrary_input;
mod concurrent_edits;
mod faulty_network;
mod redis_failover;
