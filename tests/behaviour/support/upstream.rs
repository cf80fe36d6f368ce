//! A scripted Authlete on a bare socket, which records what it is sent.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket},
    time::{Instant, sleep},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::eventually;

/// What to do once a whole request has been read.
#[derive(Clone, Debug)]
pub enum Step {
    Reply {
        status: u16,
        headers: String,
        body: Vec<u8>,
    },
    /// Writes these bytes, and closes the connection.
    Raw(Vec<u8>),
    /// Writes these bytes, and leaves the connection open.
    Stalled(Vec<u8>),
    /// Writes these bytes, and then takes the next step.
    Begun(Vec<u8>, Box<Step>),
    /// A 200 whose body never ends.
    Endless,
    Hang,
    After(Duration, Box<Step>),
    /// Waits until the `CancellationToken` is cancelled, and then takes the next step.
    Gated(CancellationToken, Box<Step>),
}

impl Step {
    pub fn ok() -> Self {
        Self::json(
            200,
            json!({"action": "OK", "resultCode": "A135001", "accessToken": "new-token", "totalCount": 0}),
        )
    }

    /// Like `ok`, for a token that has these scopes.
    pub fn scopes(scopes: &[&str]) -> Self {
        let reply = json!({"action": "OK", "resultCode": "A135001", "accessToken": "new-token", "scopes": scopes});
        Self::json(200, reply)
    }

    pub fn json(status: u16, body: Value) -> Self {
        Self::bytes(status, body.to_string())
    }

    pub fn bytes(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self::Reply { status, headers: String::new(), body: body.into() }
    }

    pub fn status(status: u16) -> Self {
        Self::bytes(status, "<html>a proxy's page</html>")
    }

    pub fn close() -> Self {
        Self::Raw(Vec::new())
    }

    pub fn cut() -> Self {
        Self::Raw(b"HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{\"action\":\"OK\"".into())
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        if let Self::Reply { headers, .. } = &mut self {
            *headers += &format!("{name}: {value}\r\n");
        }
        self
    }

    pub fn after(self, millis: u64) -> Self {
        Self::After(Duration::from_millis(millis), self.into())
    }

    pub fn gated(self, gate: &CancellationToken) -> Self {
        Self::Gated(gate.clone(), self.into())
    }
}

#[derive(Clone, Debug)]
pub struct Seen {
    /// The method and the target, such as `GET /api/info`.
    pub line: String,
    pub headers: HashMap<String, String>,
    pub body: String,
    pub at: Instant,
    /// Which connection it came on, from 0.
    pub connection: usize,
}

impl Seen {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    pub fn is_probe(&self) -> bool {
        self.headers["request-id"] == "authlete-grpc-probe"
    }
}

type Handler = Arc<dyn Fn(Seen) -> BoxFuture<'static, Step> + Send + Sync>;

pub struct Upstream {
    pub url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
    /// The warm-up requests. They are answered separately, and use up no step of the script.
    pub warm_ups: Arc<Mutex<Vec<Seen>>>,
}

impl Upstream {
    /// Answers each request with the next step. The last step repeats for ever.
    pub async fn script(steps: impl IntoIterator<Item = Step>) -> Self {
        let steps = Mutex::new(Vec::from_iter(steps));
        Self::new(move |_| {
            let mut steps = steps.lock().unwrap();
            if steps.len() > 1 { steps.remove(0) } else { steps[0].clone() }
        })
        .await
    }

    /// Says that every token has the scope `openid`, and grants the scopes in every write.
    pub async fn granting() -> Self {
        Self::new(|seen| {
            let scopes = seen.json().get("scopes").cloned().unwrap_or(json!(["openid"]));
            Step::json(200, json!({"action": "OK", "accessToken": "new-token", "scopes": scopes}))
        })
        .await
    }

    pub async fn new(decide: impl Fn(Seen) -> Step + Send + Sync + 'static) -> Self {
        Self::on(reserved_port(), None, move |seen| std::future::ready(decide(seen)))
    }

    pub fn on<F>(
        socket: TcpSocket,
        tls: Option<TlsAcceptor>,
        decide: impl Fn(Seen) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Step> + Send + 'static,
    {
        let url = format!(
            "http{}://{}",
            if tls.is_some() { "s" } else { "" },
            socket.local_addr().unwrap()
        );
        let [seen, warm_ups] = [(); 2].map(|()| Arc::new(Mutex::new(Vec::new())));
        let record = Arc::clone(&seen);
        let warmed = Arc::clone(&warm_ups);
        let handler: Handler = Arc::new(move |request| {
            if request.line.ends_with("/api/info") {
                warmed.lock().unwrap().push(request);
                return Box::pin(async { Step::status(200).after(100) });
            }
            record.lock().unwrap().push(request.clone());
            Box::pin(decide(request))
        });
        tokio::spawn(accept(socket.listen(1024).unwrap(), tls, handler));
        Self { url, seen, warm_ups }
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    /// The bodies of the requests that had this request id.
    pub fn requests_of(&self, id: &str) -> Vec<Value> {
        let seen = self.seen.lock().unwrap();
        seen.iter().filter(|seen| seen.headers["request-id"] == id).map(Seen::json).collect()
    }

    pub fn count(&self) -> usize {
        self.seen.lock().unwrap().len()
    }

    pub fn last(&self) -> Seen {
        self.seen.lock().unwrap().last().expect("a request").clone()
    }

    pub async fn received(&self, count: usize) {
        eventually("requests at Authlete", async || (self.count() >= count).then_some(())).await;
    }
}

/// A loopback port that refuses connections until it listens.
pub fn reserved_port() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    socket
}

pub fn url_of(socket: &TcpSocket) -> String {
    format!("http://{}", socket.local_addr().unwrap())
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, handler: Handler) {
    for connection in 0.. {
        let (socket, _) = listener.accept().await.unwrap();
        socket.set_nodelay(true).unwrap();
        let tls = tls.clone();
        let handler = Arc::clone(&handler);
        tokio::spawn(async move {
            match tls {
                Some(tls) => serve(tls.accept(socket).await?, connection, handler).await,
                None => serve(socket, connection, handler).await,
            }
        });
    }
}

async fn serve(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    connection: usize,
    handler: Handler,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        let Some(request) = parse(&buffer, connection)? else {
            match stream.read_buf(&mut buffer).await? {
                0 => return Ok(()),
                _ => continue,
            }
        };
        buffer.clear();
        let mut step = handler(request).await;
        loop {
            step = match step {
                Step::After(delay, next) => {
                    sleep(delay).await;
                    *next
                }
                Step::Gated(gate, next) => {
                    gate.cancelled().await;
                    *next
                }
                Step::Reply { status, headers, body } => {
                    let head = format!(
                        "HTTP/1.1 {status} X\r\ncontent-length: {}\r\n{headers}\r\n",
                        body.len()
                    );
                    stream.write_all(&[head.as_bytes(), &body].concat()).await?;
                    stream.flush().await?;
                    break;
                }
                Step::Raw(bytes) => return stream.write_all(&bytes).await,
                Step::Stalled(bytes) => Step::Begun(bytes, Step::Hang.into()),
                Step::Begun(bytes, next) => {
                    stream.write_all(&bytes).await?;
                    stream.flush().await?;
                    *next
                }
                Step::Hang => return stream.read_to_end(&mut buffer).await.map(drop),
                Step::Endless => {
                    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                    return tokio::io::copy(&mut tokio::io::repeat(b' '), &mut stream)
                        .await
                        .map(drop);
                }
            }
        }
    }
}

/// The request in `buffer`, once all of it is there.
fn parse(buffer: &[u8], connection: usize) -> io::Result<Option<Seen>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(start) = request.parse(buffer).map_err(io::Error::other)? else {
        return Ok(None);
    };
    let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
    let headers: HashMap<_, _> = request
        .headers
        .iter()
        .map(|header| (header.name.to_lowercase(), text(header.value)))
        .collect();
    let length = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
    let line = format!("{} {}", request.method.unwrap(), request.path.unwrap());
    Ok(buffer.get(start..start + length).map(|body| Seen {
        line,
        headers,
        body: text(body),
        at: Instant::now(),
        connection,
    }))
}
