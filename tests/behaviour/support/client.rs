//! A gRPC client on bare HTTP/2, with messages as protobuf JSON. A tonic client
//! would hide what the server sends, and enforce deadlines by itself.

use std::{convert::Infallible, sync::LazyLock};

use bytes::{BufMut, Bytes};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody, combinators::BoxBody};
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, SerializeOptions};
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, duplex, split},
    net::TcpStream,
};
use tonic::{Code, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus,
};

pub const SERVICE: &str = "authlete.token.v1.TokenService";

pub static PROTOS: LazyLock<DescriptorPool> = LazyLock::new(|| {
    DescriptorPool::decode(&include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"))[..])
        .unwrap()
});

pub fn message_type(name: &str) -> MessageDescriptor {
    PROTOS.get_message_by_name(&format!("authlete.token.v1.{name}")).unwrap()
}

/// Encodes a request for `method`, with gRPC's length prefix.
pub fn encode(method: &str, request: Value) -> Bytes {
    framed(
        &DynamicMessage::deserialize(message_type(&format!("Token{method}Request")), request)
            .unwrap()
            .encode_to_vec(),
    )
}

/// Returns `frame` with its message gzipped. Level 0 does not compress, so it makes the frame
/// longer.
pub fn compressed(frame: &Bytes, level: u32) -> Bytes {
    [&[1], &framed(&super::gzip(&frame[5..], level))[1..]].concat().into()
}

pub fn framed(message: &[u8]) -> Bytes {
    let mut frame = vec![0];
    frame.put_u32(message.len().try_into().unwrap());
    frame.extend(message);
    frame.into()
}

#[derive(Clone)]
pub struct Client {
    sender: http2::SendRequest<BoxBody<Bytes, Infallible>>,
    headers: Vec<(&'static str, Vec<u8>)>,
}

/// A complete gRPC response. `metadata` has both the headers and the trailers.
pub struct Answer {
    pub metadata: HeaderMap,
    pub body: Bytes,
}

async fn socket_to(address: &str) -> TcpStream {
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    socket
}

impl Client {
    pub async fn connect(address: &str) -> Self {
        Self::over(socket_to(address).await).await
    }

    /// A client that takes only the first 16 KiB of a response off the server before it is read.
    pub async fn with_small_window(address: &str) -> Self {
        Self::with_window(socket_to(address).await, Some(16 * 1024)).await
    }

    pub async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Self {
        Self::with_window(stream, None).await
    }

    async fn with_window(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        window: Option<u32>,
    ) -> Self {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        let (sender, connection) = builder
            .initial_stream_window_size(window)
            .max_concurrent_reset_streams(10_000)
            .handshake(TokioIo::new(stream))
            .await
            .unwrap();
        tokio::spawn(connection);
        Self { sender, headers: Vec::new() }
    }

    /// Like `over`, for a client that is passed every frame but PING and GOAWAY.
    pub async fn ignoring_goaway(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let (mut from_server, mut to_server) = split(stream);
        let (own_end, filtered) = duplex(65536);
        let (mut from_client, mut to_client) = split(filtered);
        tokio::spawn(async move { copy(&mut from_client, &mut to_server).await });
        tokio::spawn(async move {
            let mut head = [0; 9];
            while from_server.read_exact(&mut head).await.is_ok() {
                let mut payload =
                    vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
                from_server.read_exact(&mut payload).await.unwrap();
                if ![6, 7].contains(&head[3]) {
                    to_client.write_all(&[&head[..], &payload].concat()).await.unwrap();
                }
            }
        });
        Self::over(own_end).await
    }

    pub fn header(&self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        let mut client = self.clone();
        client.headers.push((name, value.as_ref().into()));
        client
    }

    pub fn key(&self, key: &str) -> Self {
        self.header("authorization", format!("Bearer {key}"))
    }

    pub fn id(&self, request_id: &str) -> Self {
        self.header("x-request-id", request_id)
    }

    pub fn deadline(&self, millis: u64) -> Self {
        self.header("grpc-timeout", format!("{millis}m"))
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub async fn update(&self, request: Value) -> Result<Value, Status> {
        self.call("Update", request).await
    }

    pub async fn call(&self, method: &str, request: Value) -> Result<Value, Status> {
        self.send(method, encode(method, request)).await?.decode(method)
    }

    /// Starts a call in the background. Aborting the task abandons the call.
    pub fn spawn(
        &self,
        method: &'static str,
        request: Value,
    ) -> tokio::task::JoinHandle<Result<Value, Status>> {
        let client = self.clone();
        tokio::spawn(async move { client.call(method, request).await })
    }

    pub async fn send(&self, method: &str, body: Bytes) -> Result<Answer, Status> {
        Answer::read(self.open(&format!("{SERVICE}/{method}"), Full::new(body).boxed()).await?)
            .await
    }

    /// Sends `start`, and never ends the request.
    pub async fn stall(&self, method: &str, start: Bytes) -> Result<Value, Status> {
        let body = StreamBody::new(stream::iter([Ok(Frame::data(start))]).chain(stream::pending()));
        Answer::read(self.open(&format!("{SERVICE}/{method}"), BodyExt::boxed(body)).await?)
            .await?
            .decode(method)
    }

    pub async fn health(&self, service: &str) -> Result<ServingStatus, Status> {
        let answer = Answer::read(self.open_health("Check", service).await?).await?;
        Ok(HealthCheckResponse::decode(answer.message()?).unwrap().status())
    }

    pub async fn open_health(
        &self,
        method: &str,
        service: &str,
    ) -> Result<Response<Incoming>, Status> {
        let request = framed(&HealthCheckRequest { service: service.into() }.encode_to_vec());
        self.open(&format!("grpc.health.v1.Health/{method}"), Full::new(request).boxed()).await
    }

    pub async fn open(
        &self,
        path: &str,
        body: BoxBody<Bytes, Infallible>,
    ) -> Result<Response<Incoming>, Status> {
        let mut request = Request::post(format!("http://localhost/{path}"))
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        for (name, value) in &self.headers {
            request = request.header(*name, value.as_slice());
        }
        self.request(request.body(body).unwrap()).await
    }

    pub async fn request(
        &self,
        request: Request<BoxBody<Bytes, Infallible>>,
    ) -> Result<Response<Incoming>, Status> {
        self.sender.clone().send_request(request).await.map_err(transport_failure)
    }
}

impl Answer {
    pub async fn read(response: Response<Incoming>) -> Result<Self, Status> {
        let (head, body) = response.into_parts();
        let mut metadata = head.headers;
        if metadata.contains_key("grpc-status") {
            return Ok(Self { metadata, body: Bytes::new() });
        }
        let collected = body.collect().await.map_err(transport_failure)?;
        metadata.extend(collected.trailers().cloned().unwrap_or_default());
        Ok(Self { metadata, body: collected.to_bytes() })
    }

    pub fn message(&self) -> Result<Bytes, Status> {
        let status = Status::from_header_map(&self.metadata).expect("a grpc-status");
        if status.code() == Code::Ok { Ok(self.body.slice(5..)) } else { Err(status) }
    }

    pub fn decode(&self, method: &str) -> Result<Value, Status> {
        let message = DynamicMessage::decode(
            message_type(&format!("Token{method}Response")),
            self.message()?,
        )
        .unwrap();
        let options = SerializeOptions::new().stringify_64_bit_integers(false);
        Ok(message.serialize_with_options(serde_json::value::Serializer, &options).unwrap())
    }
}

fn transport_failure(error: hyper::Error) -> Status {
    Status::unavailable(format!("transport: {error:?}"))
}
