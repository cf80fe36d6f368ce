//! Publishes the metric `store_info`, whose id is the same on all servers that share a store.
//!
//! The id comes from the `run_id` of the Redis process, and not from a Redis key. A copy of the data
//! would have the same Redis key, and a copy is just what a split store usually is.

use std::{sync::Arc, time::Duration};

use super::{connection::Session, link::Link, shards::slot_of};

/// A proxy can change the process behind a connection, so the id is read again at this interval.
const INTERVAL: Duration = Duration::from_secs(5);

pub async fn publish(link: Arc<Link>) {
    // Any one hash slot will do to tell two clusters apart, as long as every server uses the same.
    let slot = slot_of([0; 32]);
    loop {
        let session = link.current(slot);
        let identity = match &session {
            Some(session) => read(session, &link.prefix).await,
            None => None,
        };
        link.metrics.set_store(identity.as_deref());
        link.wait_for_new_session(slot, session.as_ref(), INTERVAL).await;
    }
}

async fn read(session: &Session, prefix: &str) -> Option<String> {
    let process = session.info("server", "run_id").await.ok()??;
    // Some managed services give every store the id 0.
    let process = Some(process).filter(|id| id.bytes().any(|digit| digit != b'0'))?;
    Some(format!("{process} {} {prefix}", session.address.login.db()))
}
