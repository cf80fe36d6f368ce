//! A scripted Authlete that speaks HTTP/2 over TLS, frame by frame.

use std::{
    io,
    sync::{Arc, Mutex},
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::broadcast,
};

use super::{Files, Setup, eventually, pki::Authority, upstream::reserved_port};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;

/// What to do with a request.
#[derive(Clone, Copy, Debug)]
pub enum Answer {
    Ok,
    /// Withholds the reply until `Order::Release`.
    Held,
    /// This status, with `Retry-After: 120` if it is 429.
    Status(u16),
    /// This status on the first connection, and `Ok` on any other.
    FirstConnection(u16),
    Reset(u32),
    /// A GOAWAY whose last stream id is below the request's, which means it was not processed.
    Retire,
    /// A GOAWAY with this error code whose last stream id is the request's, and then no reply.
    Abandon(u32),
    /// GOAWAY(0, ENHANCE_YOUR_CALM).
    Calm,
}

#[derive(Clone, Copy)]
pub enum Order {
    Release,
    /// Stop answering until the next order, and leave the connection open.
    Freeze,
    Close,
}

/// What the mock has received. Each list entry is the number of a connection, counted from 0.
#[derive(Clone, Default)]
pub struct Heard {
    pub connections: usize,
    pub posts: Vec<usize>,
    pub gets: Vec<usize>,
    pub resets: Vec<usize>,
    /// The connections that have ended.
    pub hang_ups: Vec<usize>,
}

pub struct Http2 {
    pub setup: Setup,
    state: Arc<State>,
    _files: Files,
}

struct State {
    /// The answers to requests with a body, in order. The last one repeats for ever.
    script: Vec<Answer>,
    /// The answer to a request with no body, such as a warm-up.
    to_gets: Mutex<Answer>,
    /// The connections whose TLS handshakes hang.
    hanging: Mutex<Vec<usize>>,
    streams: u32,
    heard: Mutex<Heard>,
    orders: broadcast::Sender<Order>,
}

impl Http2 {
    pub fn start(streams: u32, script: &[Answer]) -> Self {
        let authority = Authority::new();
        let files = Files::new();
        let acceptor = authority.issue(&["127.0.0.1"]).offering(&["h2"]);
        let listener = reserved_port().listen(1024).unwrap();
        let setup = Setup::v3(&format!("https://{}", listener.local_addr().unwrap())).args([
            "--upstream-ca",
            &files.write("ca", authority.pem()),
            "--timeout",
            "1m",
        ]);
        let orders = broadcast::Sender::new(8);
        let state = Arc::new(State {
            script: script.into(),
            to_gets: Answer::Ok.into(),
            hanging: Mutex::default(),
            streams,
            heard: Mutex::default(),
            orders,
        });
        let shared = Arc::clone(&state);
        tokio::spawn(async move {
            for connection in 0.. {
                let (socket, _) = listener.accept().await.unwrap();
                socket.set_nodelay(true).unwrap();
                shared.heard.lock().unwrap().connections += 1;
                let state = Arc::clone(&shared);
                let handshake = acceptor.accept(socket);
                tokio::spawn(async move {
                    if state.hanging.lock().unwrap().contains(&connection) {
                        std::future::pending::<()>().await;
                    }
                    let ended = state.serve(handshake.await?, connection).await;
                    state.heard.lock().unwrap().hang_ups.push(connection);
                    ended
                });
            }
        });
        Self { setup, state, _files: files }
    }

    pub fn answer_gets(&self, answer: Answer) {
        *self.state.to_gets.lock().unwrap() = answer;
    }

    pub fn hang_handshake(&self, connection: usize) {
        self.state.hanging.lock().unwrap().push(connection);
    }

    pub fn heard(&self) -> Heard {
        self.state.heard.lock().unwrap().clone()
    }

    pub async fn hears(&self, what: &str, holds: impl Fn(&Heard) -> bool) {
        eventually(what, async || holds(&self.heard()).then_some(())).await;
    }

    /// Gives an order to the connections that are open.
    pub fn order(&self, order: Order) {
        self.state.orders.send(order).ok().unwrap();
    }
}

impl State {
    async fn serve(
        &self,
        mut io: impl AsyncRead + AsyncWrite + Unpin,
        connection: usize,
    ) -> io::Result<()> {
        let mut orders = self.orders.subscribe();
        io.read_exact(&mut [0; 24]).await?;
        let mut input = Vec::new();
        let mut held = Vec::new();
        let mut is_frozen = false;
        let mut output =
            frame(SETTINGS, 0, 0, &[&[0, 3][..], &self.streams.to_be_bytes()].concat());
        loop {
            io.write_all(&std::mem::take(&mut output)).await?;
            io.flush().await?;
            tokio::select! {
                read = io.read_buf(&mut input) => if read? == 0 { return Ok(()) },
                order = orders.recv() => match order.unwrap() {
                    Order::Release => {
                        is_frozen = false;
                        output.extend(held.drain(..).flat_map(|stream| reply(stream, 200)));
                    }
                    Order::Freeze => is_frozen = true,
                    Order::Close => return Ok(()),
                },
            }
            while !is_frozen && let Some((kind, flags, stream, payload)) = next_frame(&mut input) {
                let answer = self.record(kind, flags, connection);
                let go_away = |last: u32, code: u32| {
                    frame(GOAWAY, 0, 0, &[last.to_be_bytes(), code.to_be_bytes()].concat())
                };
                match (answer, kind, flags & 1) {
                    (Some(Answer::Status(status)), ..) => output.extend(reply(stream, status)),
                    (Some(Answer::FirstConnection(status)), ..) if connection == 0 => {
                        output.extend(reply(stream, status))
                    }
                    (Some(Answer::Ok | Answer::FirstConnection(_)), ..) => {
                        output.extend(reply(stream, 200))
                    }
                    (Some(Answer::Calm), ..) => output.extend(go_away(0, 11)),
                    (Some(Answer::Held), ..) => held.push(stream),
                    (Some(Answer::Reset(code)), ..) => {
                        output.extend(frame(RST_STREAM, 0, stream, &code.to_be_bytes()))
                    }
                    (Some(Answer::Retire), ..) => {
                        output.extend(go_away(stream.saturating_sub(2), 0))
                    }
                    (Some(Answer::Abandon(code)), ..) => {
                        io.write_all(&go_away(stream, code)).await?;
                        return io.shutdown().await;
                    }
                    (_, SETTINGS, 0) => output.extend(frame(SETTINGS, 1, 0, &[])),
                    (_, PING, 0) => output.extend(frame(PING, 1, 0, &payload)),
                    _ => {}
                }
            }
        }
    }

    /// Records a frame. If the frame completes a request, returns the answer to send.
    fn record(&self, kind: u8, flags: u8, connection: usize) -> Option<Answer> {
        let mut heard = self.heard.lock().unwrap();
        match (kind, flags & 1) {
            (RST_STREAM, _) => heard.resets.push(connection),
            (HEADERS, 1) => {
                heard.gets.push(connection);
                return Some(*self.to_gets.lock().unwrap());
            }
            (DATA, 1) => {
                heard.posts.push(connection);
                return self.script.get(heard.posts.len() - 1).or(self.script.last()).copied();
            }
            _ => {}
        }
        None
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn next_frame(input: &mut Vec<u8>) -> Option<(u8, u8, u32, Vec<u8>)> {
    let [high, middle, low, kind, flags, stream @ ..] = *input.first_chunk::<9>()?;
    let end = 9 + u32::from_be_bytes([0, high, middle, low]) as usize;
    let payload = input.get(9..end)?.to_vec();
    input.drain(..end);
    Some((kind, flags, u32::from_be_bytes(stream), payload))
}

fn reply(stream: u32, status: u16) -> Vec<u8> {
    // In HPACK's static table, 8 is `:status`, and 15 + 38 is `retry-after`.
    let mut headers = [&[8, 3], status.to_string().as_bytes()].concat();
    if status == 429 {
        headers.extend(b"\x0f\x26\x03120");
    }
    let body: &[u8] = if status == 200 { br#"{"action":"OK","accessToken":"new"}"# } else { b"" };
    [frame(HEADERS, 4, stream, &headers), frame(DATA, 1, stream, body)].concat()
}
