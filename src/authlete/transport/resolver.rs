//! Looks up a name with the system's resolver, so that a slow look-up cannot prevent a connection.
//!
//! reqwest's connect timeout includes the look-up, but the system waits 5 s for each name server
//! that is silent. So a look-up runs in its own task, and its result serves later connections too.

use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::{net::lookup_host, sync::watch, time::timeout};

/// A connection waits this long for a look-up, if it could use the previous one's addresses instead.
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Resolver(Mutex<HashMap<String, watch::Sender<Host>>>);

#[derive(Default)]
struct Host {
    is_being_looked_up: bool,
    /// The latest addresses that were found. If there have never been any, it is the latest error.
    latest: Option<Result<Vec<SocketAddr>, Arc<io::Error>>>,
}

impl Host {
    fn has_addresses(&self) -> bool {
        matches!(self.latest, Some(Ok(_)))
    }

    fn finish_look_up(&mut self, found: io::Result<Vec<SocketAddr>>) {
        self.is_being_looked_up = false;
        match found {
            Err(error) if self.has_addresses() => tracing::warn!(
                cause = error.to_string(),
                "a name look-up failed, so the previous addresses stay in use"
            ),
            found => self.latest = Some(found.map_err(Arc::new)),
        }
    }
}

impl Resolver {
    /// If a name has no addresses yet and is still being looked up, this waits for the result, and
    /// returns whether it has any.
    pub async fn finish_slow_look_up(&self) -> bool {
        let is_slow = |host: &watch::Receiver<Host>| {
            let host = host.borrow();
            host.is_being_looked_up && !host.has_addresses()
        };
        let slow = self.0.lock().values().map(watch::Sender::subscribe).find(is_slow);
        let Some(mut host) = slow else { return false };
        host.wait_for(|host| !host.is_being_looked_up).await.is_ok_and(|host| host.has_addresses())
    }

    /// Starts a look-up of `name`, unless one is under way.
    fn look_up(&self, name: &str) -> watch::Receiver<Host> {
        let host = self.0.lock().entry(name.into()).or_default().clone();
        let receiver = host.subscribe();
        if host.send_if_modified(|host| !std::mem::replace(&mut host.is_being_looked_up, true)) {
            let name = name.to_owned();
            tokio::spawn(async move {
                let found = lookup_host((name, 0)).await.map(Iterator::collect);
                host.send_modify(|host| host.finish_look_up(found));
            });
        }
        receiver
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let mut host = self.look_up(name.as_str());
        Box::pin(async move {
            let patience = if host.borrow().has_addresses() { PATIENCE } else { Duration::MAX };
            let _ = timeout(patience, host.wait_for(|host| !host.is_being_looked_up)).await;
            let addresses = host.borrow().latest.clone().ok_or("the look-up was cancelled")??;
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_new_addresses_replace_the_previous_ones() {
        let [old, new] = [1, 2].map(|last| vec![SocketAddr::from(([127, 0, 0, last], 0))]);
        let mut host = Host::default();
        let mut addresses_after = |found| {
            host.finish_look_up(found);
            host.latest.clone().unwrap().ok()
        };
        assert_eq!(addresses_after(Err(io::Error::other("silent"))), None);
        assert_eq!(addresses_after(Ok(old.clone())), Some(old.clone()));
        assert_eq!(addresses_after(Err(io::Error::other("silent"))), Some(old));
        assert_eq!(addresses_after(Ok(new.clone())), Some(new));
    }
}
