//! Keeps connections open, so that no call waits for TCP and TLS to a distant server.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use reqwest::Url;
use tokio::time::{Instant, sleep, timeout};

use super::{Lane, STREAMS, Seat, Transport, limit};
use crate::authlete::receive::Reply;

/// A ping would do for a dead connection, but servers close one that has no requests.
const HTTP2_INTERVAL: Duration = Duration::from_secs(5);
const HTTP1_INTERVAL: Duration = Duration::from_secs(10);
const HTTP1_CONNECTIONS: usize = 4;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(5);

/// New connections look the host up again, and so follow a change in DNS.
const RENEWAL: Duration = Duration::from_secs(300);

impl Transport {
    /// Runs for ever. `info` is a URL that needs no credential.
    pub async fn keep_warm(self: Arc<Self>, info: Url) {
        let (mut renewal, mut retry) = (Instant::now() + RENEWAL, FIRST_RETRY);
        let mut knows_limit = false;
        loop {
            if renewal <= Instant::now() && self.renew(&info).await.is_some() {
                (renewal, knows_limit) = (Instant::now() + RENEWAL, false);
            }
            let first = self.lanes().first().cloned();
            let Some(first) = first else { return };
            if self.warm(&first, &info).await.is_none() {
                knows_limit = false;
                sleep(retry).await;
                retry = HTTP1_INTERVAL.min(retry * 2);
                continue;
            }
            retry = FIRST_RETRY;
            let is_multiplexed = self.is_multiplexed.load(Relaxed);
            if is_multiplexed && !knows_limit {
                let streams =
                    timeout(TIMEOUT, limit::streams(&self.settings, &info)).await.ok().flatten();
                self.streams
                    .store(streams.map_or(STREAMS, |streams| streams.clamp(1, STREAMS)), Relaxed);
                knows_limit = true;
            }
            sleep(if is_multiplexed { HTTP2_INTERVAL } else { HTTP1_INTERVAL }).await;
        }
    }

    /// Puts a new lane in place of all, once it is warm. The old ones close
    /// when their last requests end.
    async fn renew(&self, info: &Url) -> Option<()> {
        let lane = Lane::new(&self.settings).ok()?;
        self.warm(&lane, info).await?;
        *self.lanes() = vec![lane];
        Some(())
    }

    async fn warm(&self, lane: &Arc<Lane>, info: &Url) -> Option<()> {
        if self.is_multiplexed.load(Relaxed) {
            self.touch(lane, info).await?;
        }
        if self.is_multiplexed.load(Relaxed) {
            return Some(());
        }
        // Requests that are out together each take a connection.
        join_all((0..HTTP1_CONNECTIONS).map(|_| self.touch(lane, info))).await.into_iter().collect()
    }

    /// Any reply will do.
    async fn touch(&self, lane: &Arc<Lane>, info: &Url) -> Option<()> {
        let _seat = Seat::on(lane);
        let request = lane.http.get(info.clone()).header("request-id", "authlete-grpc-warm-up");
        let exchange = async {
            let response = request.send().await.ok()?;
            self.learn(response.version());
            Reply::receive(response, &mut None).await.ok()
        };
        timeout(TIMEOUT, exchange).await.ok()?
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::HashSet, sync::Mutex};

    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        time,
    };

    use super::*;
    use crate::authlete::{ClientSettings, Protocol};

    #[tokio::test]
    async fn connections_that_are_in_use_are_renewed_in_time() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = Url::parse(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
        let open = Arc::new(Mutex::new(HashSet::new()));
        let record = Arc::clone(&open);
        tokio::spawn(async move {
            for number in 0.. {
                let (mut socket, open) = (listener.accept().await.unwrap().0, Arc::clone(&record));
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
            Transport::new(ClientSettings::new(url.clone(), Protocol::Http1, Vec::new()).unwrap())
                .unwrap();
        tokio::spawn(Arc::clone(&transport).keep_warm(url));
        let until = async |holds: &dyn Fn(&HashSet<i32>) -> bool| {
            for _ in 0..6000 {
                if holds(&open.lock().unwrap()) {
                    return;
                }
                sleep(Duration::from_millis(10)).await;
            }
            unreachable!("it never happened");
        };
        until(&|open| open.len() == HTTP1_CONNECTIONS).await;
        let (old, lane) = (open.lock().unwrap().clone(), Arc::downgrade(&transport.lanes()[0]));

        time::pause();
        time::advance(RENEWAL).await;
        time::resume();
        until(&|open| {
            open.len() >= HTTP1_CONNECTIONS && open.is_disjoint(&old) && lane.strong_count() == 0
        })
        .await;
    }
}
