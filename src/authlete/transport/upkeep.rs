//! The background work on the connections to a server behind TLS.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::OptionFuture;
use tokio::time::{sleep, timeout};

use super::{Transport, limit, pool::MAX_STREAMS};
use crate::task;

/// How often the pool is looked at.
pub const TICK: Duration = Duration::from_millis(500);

/// The age at which a client is replaced. A new one looks the host up again, and
/// so follows a change in DNS.
const RENEWAL: Duration = Duration::from_secs(300);

const LIMIT_TIMEOUT: Duration = Duration::from_secs(5);

impl Transport {
    /// Starts the background work. With `warm_up`, it also keeps connections open.
    pub fn start_upkeep(self: &Arc<Self>, warm_up: bool) {
        if self.settings.base.scheme() == "https" {
            task::spawn("renewing connections to Authlete", Arc::clone(self).keep_up(warm_up));
        }
    }

    async fn keep_up(self: Arc<Self>, warm_up: bool) {
        let warming = OptionFuture::from(warm_up.then(|| self.keep_warm()));
        tokio::join!(self.renew_clients(), self.follow_stream_limit(), warming);
    }

    /// Retires each old client, once its successor has connected.
    async fn renew_clients(&self) {
        let mut pause = TICK;
        loop {
            sleep(pause).await;
            let clients = self.live_clients();
            let old = clients.first().filter(|client| client.state.created.elapsed() >= RENEWAL);
            let Some(old) = old else {
                pause = TICK;
                continue;
            };
            match self.open().await {
                Ok(()) => {
                    old.state.retire();
                    pause = TICK;
                }
                Err(_) => pause = RENEWAL.min(pause * 2),
            }
        }
    }

    /// Reads the server's stream limit once there is an HTTP/2 connection, and now and then again.
    async fn follow_stream_limit(&self) {
        let mut pause = TICK;
        loop {
            while !self.live_clients().iter().any(|client| client.state.is_http2()) {
                let _ = timeout(TICK, self.changed.notified()).await;
            }
            match timeout(LIMIT_TIMEOUT, limit::streams(&self.settings)).await {
                Ok(Some(streams)) => {
                    self.streams.store(streams.clamp(1, MAX_STREAMS), Relaxed);
                    pause = TICK;
                    sleep(RENEWAL).await;
                }
                Ok(None) | Err(_) => {
                    pause = RENEWAL.min(pause * 2);
                    sleep(pause).await;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::HashSet, sync::Mutex};

    use reqwest::Url;
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        time,
    };

    use super::*;
    use crate::authlete::{ClientSettings, Protocol, tests::client_of};

    #[tokio::test]
    async fn connections_that_are_in_use_are_renewed_in_time() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = Url::parse(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
        let open = Arc::new(Mutex::new(HashSet::new()));
        let record = Arc::clone(&open);
        tokio::spawn(async move {
            for number in 0.. {
                let mut socket = listener.accept().await.unwrap().0;
                let open = Arc::clone(&record);
                tokio::spawn(async move {
                    while socket.read(&mut [0; 4096]).await.is_ok_and(|bytes| bytes > 0) {
                        open.lock().unwrap().insert(number);
                        let _ = socket.write_all(b"HTTP/1.1 204 X\r\n\r\n").await;
                    }
                    open.lock().unwrap().remove(&number);
                });
            }
        });
        let transport =
            Transport::new(ClientSettings::new(url, Protocol::Http1, Vec::new()).unwrap());
        tokio::spawn(Arc::clone(&transport).keep_up(true));
        let until = async |holds: &dyn Fn(&HashSet<i32>) -> bool| {
            for _ in 0..6000 {
                if holds(&open.lock().unwrap()) {
                    return;
                }
                sleep(Duration::from_millis(10)).await;
            }
            unreachable!("it never happened");
        };
        until(&|open| open.len() == 4).await;
        let old = open.lock().unwrap().clone();
        let client = Arc::downgrade(&transport.live_clients()[0]);

        time::pause();
        time::advance(RENEWAL).await;
        time::resume();
        until(&|open| open.len() >= 4 && open.is_disjoint(&old) && client.strong_count() == 0)
            .await;
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_is_replaced_after_five_minutes_but_not_closed_while_a_call_waits_on_it() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let transport = client_of(&listener, "https", Protocol::Http1).upstream.transport;
        transport.start_upkeep(false);
        let permit = transport.acquire(true, true).await.permit.unwrap();
        let old = Arc::clone(permit.state());
        let is_in_use = || Arc::ptr_eq(&transport.live_clients()[0].state, &old);

        sleep(Duration::from_secs(299)).await;
        assert!(is_in_use());
        sleep(Duration::from_secs(2)).await;
        assert!(!is_in_use() && !old.may_close.is_cancelled());
        drop(permit);
        assert!(old.may_close.is_cancelled());
    }
}
