//! Looks up a name with the system's resolver, so that a slow look-up cannot prevent a connection.
//!
//! reqwest's connect timeout includes the look-up, but the system waits 5 s for each name server
//! that is silent. So a look-up runs in its own task, and its result serves later connections too.

use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};

use crate::task;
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
            task::spawn("looking up a name", async move {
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
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_util::FutureExt;
    use tracing::{Event, Level, Subscriber};
    use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

    use super::*;

    /// The system resolves this name with no name server.
    const NAME: &str = "127.0.0.1";

    struct Warnings(Arc<AtomicUsize>);

    impl<S: Subscriber> Layer<S> for Warnings {
        fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
            self.0.fetch_add(usize::from(*event.metadata().level() == Level::WARN), SeqCst);
        }
    }

    fn addresses(last: u8) -> Vec<SocketAddr> {
        vec![SocketAddr::from(([127, 0, 0, last], 0))]
    }

    fn resolver_with(host: &watch::Sender<Host>) -> Resolver {
        Resolver(Mutex::new(HashMap::from([(NAME.to_owned(), host.clone())])))
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_gets_new_addresses_unless_the_look_up_is_slow() {
        for (is_being_looked_up, expected) in [(false, 1), (true, 2)] {
            let host = Host { is_being_looked_up, latest: Some(Ok(addresses(2))) };
            let resolver = resolver_with(&watch::Sender::new(host));
            let resolving = resolver.resolve(NAME.parse().ok().unwrap());
            let found = timeout(Duration::from_secs(1), resolving).await.unwrap().unwrap();
            assert_eq!(Vec::from_iter(found), addresses(expected));
        }
    }

    #[tokio::test]
    async fn a_slow_first_look_up_is_awaited_and_says_whether_it_found_anything() {
        for found in [Ok(addresses(1)), Err(io::Error::other("silent"))] {
            let host = watch::Sender::new(Host { is_being_looked_up: true, latest: None });
            let resolver = resolver_with(&host);
            let expected = found.is_ok();
            let mut finishing = Box::pin(resolver.finish_slow_look_up());
            assert_eq!(finishing.as_mut().now_or_never(), None);
            host.send_modify(|host| host.finish_look_up(found));
            assert_eq!(finishing.await, expected);
            assert!(!resolver.finish_slow_look_up().await);
        }
    }

    #[test]
    fn only_new_addresses_replace_the_previous_ones_and_a_failure_is_logged() {
        let warnings = Arc::new(AtomicUsize::new(0));
        let subscriber = tracing_subscriber::registry().with(Warnings(Arc::clone(&warnings)));
        let _log = tracing::subscriber::set_default(subscriber);
        let [old, new] = [1, 2].map(addresses);
        let mut host = Host::default();
        let mut addresses_after = |found| {
            host.finish_look_up(found);
            host.latest.clone().unwrap().ok()
        };
        assert_eq!(addresses_after(Err(io::Error::other("silent"))), None);
        assert_eq!(addresses_after(Ok(old.clone())), Some(old.clone()));
        assert_eq!(addresses_after(Err(io::Error::other("silent"))), Some(old));
        assert_eq!(addresses_after(Ok(new.clone())), Some(new));
        assert_eq!(warnings.load(SeqCst), 1);
    }
}
