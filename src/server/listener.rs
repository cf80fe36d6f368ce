//! Accepts connections, up to a limit.

use std::{
    collections::VecDeque,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use socket2::SockRef;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::sleep,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::telemetry::Throttle;

const BACKLOG: u32 = 1024;

/// The pause after a failed accept. If the process is out of file descriptors, the next accept
/// would fail at once, and the loop would spin.
const BACKOFF: Duration = Duration::from_millis(100);

/// What a port does with a new connection when it is at its connection limit.
#[derive(Clone, Copy, PartialEq)]
pub enum Overflow {
    Refuse,
    /// Closes the oldest connection, so that idle ones cannot block health probes or scrapes.
    EvictOldest,
}

pub struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    permits: Arc<Semaphore>,
    overflow: Overflow,
    /// With `EvictOldest`, the cancellation token of each open connection, oldest first.
    open: VecDeque<CancellationToken>,
    warnings: Throttle,
}

pub struct ConnectionPermit {
    _permit: OwnedSemaphorePermit,
    ended: DropGuard,
}

impl ConnectionPermit {
    /// Runs a connection until it ends or is evicted.
    pub async fn keep_during(self, connection: impl Future) {
        self.ended.token().run_until_cancelled(connection).await;
    }
}

impl Listener {
    pub fn bind(
        flag: &str,
        address: SocketAddr,
        limit: usize,
        overflow: Overflow,
    ) -> Result<Self, String> {
        let explain = |error: io::Error| {
            format!("cannot listen on {address}: {error}; choose another address with {flag}")
        };
        let mut socket = listen(address);
        // `[::]` means every address, so it must also work on a host without IPv6.
        if address.ip() == Ipv6Addr::UNSPECIFIED
            && socket.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::AddrInUse)
        {
            socket = listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        let socket = socket.map_err(explain)?;
        Ok(Self {
            address: socket.local_addr().map_err(explain)?,
            socket,
            permits: Arc::new(Semaphore::new(limit)),
            overflow,
            open: VecDeque::new(),
            warnings: Throttle::default(),
        })
    }

    pub async fn accept(&mut self) -> (TcpStream, SocketAddr, ConnectionPermit) {
        loop {
            match self.socket.accept().await {
                Ok((stream, mut address)) => match self.permit().await {
                    Some(permit) => {
                        // This fails only on a socket that is already dead.
                        let _ = stream.set_nodelay(true);
                        // An IPv6 socket shows an IPv4 peer as `::ffff:a.b.c.d`.
                        address.set_ip(address.ip().to_canonical());
                        return (stream, address, permit);
                    }
                    None => self.warn("the port's connection limit is reached"),
                },
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.warn(&error.to_string());
                    sleep(BACKOFF).await;
                }
            }
        }
    }

    async fn permit(&mut self) -> Option<ConnectionPermit> {
        let permits = Arc::clone(&self.permits);
        let ended = CancellationToken::new();
        let permit = if self.overflow == Overflow::Refuse {
            permits.try_acquire_owned().ok()
        } else {
            self.open.retain(|open| !open.is_cancelled());
            if let Some(oldest) = self.open.pop_front_if(|_| permits.available_permits() == 0) {
                oldest.cancel();
            }
            self.open.push_back(ended.clone());
            permits.acquire_owned().await.ok()
        };
        Some(ConnectionPermit { _permit: permit?, ended: ended.drop_guard() })
    }

    fn warn(&self, cause: &str) {
        if self.warnings.is_due() {
            tracing::warn!(address = self.address.to_string(), cause, "cannot accept a connection");
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        // Whether such a socket also takes IPv4 would otherwise depend on the host's settings.
        SockRef::from(&socket).set_only_v6(false)?;
    }
    // On Windows, `SO_REUSEADDR` would let another program take over the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Without `TCP_NODELAY`, small answers stall for 40 ms.
    #[tokio::test]
    async fn accepted_sockets_have_nodelay() {
        let mut listener =
            Listener::bind("--listen", ([127, 0, 0, 1], 0).into(), 1, Overflow::Refuse).unwrap();
        let _client = TcpStream::connect(listener.address).await.unwrap();
        assert!(listener.accept().await.0.nodelay().unwrap());
    }
}
