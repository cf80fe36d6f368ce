//! Requests to Authlete, and its replies.

mod breaker;
mod clock;
mod credentials;
mod http2;
mod pacing;
mod queue;
mod rate_limits;
mod replies;
mod retries;
mod shared_connections;
mod transport;
mod warm_up;
