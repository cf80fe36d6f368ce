//! Accepts connections, up to a limit.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep},
};

const BACKLOG: u32 = 1024;

/// The pause after a failed accept. Out of file descriptors, the next one
/// would fail at once, and the loop would spin.
const BACKOFF: Duration = Duration::from_millis(100);

const WARNING_INTERVAL: Duration = Duration::from_secs(5);

pub struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    places: Arc<Semaphore>,
    next_warning: Instant,
}

pub struct Accepted {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// Must be kept for as long as the connection.
    pub place: OwnedSemaphorePermit,
}

impl Listener {
    pub fn bind(flag: &str, address: SocketAddr, limit: usize) -> Result<Self, String> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            // On Windows this would let another program take the port over.
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            let places = Arc::new(Semaphore::new(limit));
            io::Result::Ok(Self {
                address: socket.local_addr()?,
                socket,
                places,
                next_warning: Instant::now(),
            })
        };
        bind().map_err(|error| {
            format!("cannot listen on {address}: {error}; choose another address with {flag}")
        })
    }

    /// The next connection. One over the limit is closed at once.
    pub async fn accept(&mut self) -> Accepted {
        loop {
            match self.socket.accept().await {
                Ok((stream, address)) => match Arc::clone(&self.places).try_acquire_owned() {
                    Ok(place) => {
                        // This fails only on a socket that is already dead.
                        let _ = stream.set_nodelay(true);
                        return Accepted { stream, address, place };
                    }
                    Err(_) => self.warn("the port's connection limit is reached"),
                },
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.warn(&error.to_string());
                    sleep(BACKOFF).await;
                }
            }
        }
    }

    fn warn(&mut self, cause: &str) {
        if Instant::now() >= self.next_warning {
            self.next_warning = Instant::now() + WARNING_INTERVAL;
            tracing::warn!(address = self.address.to_string(), cause, "cannot accept a connection");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Without `TCP_NODELAY`, small answers stall for 40 ms.
    #[tokio::test]
    async fn accepted_sockets_have_nodelay() {
        let mut listener = Listener::bind("--listen", ([127, 0, 0, 1], 0).into(), 1).unwrap();
        let _client = TcpStream::connect(listener.address).await.unwrap();
        assert!(listener.accept().await.stream.nodelay().unwrap());
    }
}
