//! A TCP proxy that simulates an unreliable network.

use std::{io, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{mpsc, watch},
    time::{Instant, sleep_until},
};

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Open,
    /// No bytes pass on any connection. A connection that lost bytes closes when the cut ends.
    Cut,
    /// Changes to `Cut` once these bytes have been forwarded.
    CutAfter(&'static str),
    /// Changes to `Holding` when these bytes arrive, before they are forwarded.
    HoldAt(&'static str),
    /// The connection that sent the `HoldAt` bytes is stalled, while other connections work. The
    /// bytes are delivered when the state changes, even if their sender has given up.
    Holding,
}

pub struct Network {
    pub address: String,
    state: Arc<watch::Sender<State>>,
    server: watch::Sender<String>,
}

impl Network {
    /// Starts a proxy to `server` that delays bytes by `lag` in each direction.
    pub async fn to(server: String, lag: Duration) -> Self {
        Self::on("127.0.0.1:0", server, lag).await
    }

    pub async fn on(address: &str, server: String, lag: Duration) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let (server, current) = watch::channel(server);
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(watch::Sender::new(State::Open));
        let shared = Arc::clone(&state);
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let server = current.borrow().clone();
                let Ok(far) = TcpStream::connect(server).await else { continue };
                let [(near_in, near_out), (far_in, far_out)] = [near, far].map(|socket| {
                    socket.set_nodelay(true).unwrap();
                    socket.into_split()
                });
                tokio::spawn(carry(near_in, far_out, lag, Arc::clone(&shared)));
                tokio::spawn(carry(far_in, near_out, lag, Arc::clone(&shared)));
            }
        });
        Self { address, state, server }
    }

    /// Sends new connections to `server`, as a name does when it moves. Open ones stay where they are.
    pub fn move_to(&self, server: String) {
        self.server.send_replace(server);
    }

    pub fn set(&self, state: State) {
        self.state.send_replace(state);
    }

    /// Waits until some connection carries `part`, and then lets it pass.
    pub async fn carries(&self, part: &'static str) {
        self.set(State::HoldAt(part));
        super::eventually(part, async || (*self.state.borrow() == State::Holding).then_some(()))
            .await;
        self.set(State::Open);
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin + Send + 'static,
    mut to: impl AsyncWrite + Unpin,
    lag: Duration,
    state: Arc<watch::Sender<State>>,
) -> io::Result<()> {
    let (sender, mut chunks) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut buffer = vec![0; 65536];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let _ = sender.send((Instant::now() + lag, buffer[..length].to_vec()));
        }
    });
    let mut states = state.subscribe();
    while let Some((due, chunk)) = chunks.recv().await {
        sleep_until(due).await;
        let has = |part| String::from_utf8_lossy(&chunk).contains(part);
        let now = *states.borrow();
        match now {
            State::Cut => {
                states.wait_for(|state| *state != State::Cut).await.unwrap();
                break;
            }
            State::CutAfter(part) if has(part) => drop(state.send_replace(State::Cut)),
            State::HoldAt(part) if has(part) => {
                state.send_replace(State::Holding);
                states.wait_for(|state| *state != State::Holding).await.unwrap();
            }
            _ => {}
        }
        to.write_all(&chunk).await?;
    }
    Ok(())
}
