//! Refuses non-gRPC requests with plain HTTP errors.
//!
//! tonic accepts any HTTP method and content type. Without this check, a gRPC-Web client could
//! rotate a token and then be unable to read the only copy of its new value.

use std::io;

use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE},
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, sink};
use tonic::body::Body;

const HINT: &str =
    "This port serves gRPC alone: a POST of application/grpc over HTTP/2, as grpcurl sends.\n";

/// Whether a connection's first bytes are an HTTP/1 request, not HTTP/2's preface.
pub fn is_http1(first_bytes: &[u8]) -> bool {
    first_bytes.first().is_some_and(u8::is_ascii_uppercase)
        && first_bytes.iter().zip(b"PRI ").any(|(sent, expected)| sent != expected)
}

pub async fn refuse_http1(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let response = format!(
        "HTTP/1.1 505 HTTP Version Not Supported\r\ncontent-type: text/plain\r\ncontent-length: {}\r\n\
         connection: close\r\n\r\n{HINT}",
        HINT.len()
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Read the request before closing. Unread data would cause a TCP reset, and the client
    // could lose the hint.
    copy(&mut stream.take(1024 * 1024), &mut sink()).await.map(drop)
}

/// Returns the error response for a non-gRPC request over HTTP/2, or `None` for a gRPC call.
pub fn refusal<B>(request: &Request<B>) -> Option<Response<Body>> {
    let status = if request.method() != Method::POST {
        StatusCode::METHOD_NOT_ALLOWED
    } else if !request.headers().get(CONTENT_TYPE).is_some_and(is_grpc) {
        StatusCode::UNSUPPORTED_MEDIA_TYPE
    } else {
        return None;
    };
    let hint = if request.method() == Method::HEAD { "" } else { HINT };
    let mut response = Response::new(Body::new(String::from(hint)));
    *response.status_mut() = status;
    response.headers_mut().extend([
        (ALLOW, HeaderValue::from_static("POST")),
        (CONTENT_TYPE, HeaderValue::from_static("text/plain")),
    ]);
    Some(response)
}

fn is_grpc(content_type: &HeaderValue) -> bool {
    let essence = content_type.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
    ["application/grpc", "application/grpc+proto"]
        .iter()
        .any(|grpc| essence.trim_ascii().eq_ignore_ascii_case(grpc.as_bytes()))
}
