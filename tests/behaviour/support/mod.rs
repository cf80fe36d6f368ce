//! What the tests share: the real binary, a raw gRPC client and a scripted Authlete.

pub mod altered;
pub mod client;
pub mod collector;
pub mod faulty;
pub mod http2;
pub mod limited;
pub mod many_edits;
pub mod network;
pub mod paused;
pub mod pki;
pub mod process;
pub mod redis;
pub mod redis_proxy;
pub mod relay;
mod requests;
pub mod store;
pub mod store_checks;
pub mod upstream;

use std::{
    fs,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinHandle,
    time::timeout,
};
pub use tonic::Code;
use tonic::Status;
use tonic_types::StatusExt;

pub use self::{
    client::Client,
    process::{Server, Setup},
    requests::*,
    upstream::{Step, Upstream},
};

/// How long to wait for something that must happen. It only catches hangs, and does not test speed.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A server in front of an Authlete that follows `script`.
pub async fn scripted(script: impl IntoIterator<Item = Step>) -> (Upstream, Server) {
    let upstream = Upstream::script(script).await;
    let server = Setup::v3(&upstream.url).start().await;
    (upstream, server)
}

/// Asserts an error's code, reason and domain, and returns it.
#[track_caller]
pub fn assert_error(result: Result<Value, Status>, code: Code, reason: &str) -> Status {
    let status = result.expect_err(reason);
    let info =
        status.get_details_error_info().unwrap_or_else(|| panic!("no ErrorInfo in {status:?}"));
    assert_eq!((status.code(), info.reason.as_str()), (code, reason), "{}", status.message());
    assert_eq!(info.domain, "authlete-grpc");
    status
}

/// Asserts that validation rejected exactly `fields`, and returns the error message.
#[track_caller]
pub fn assert_invalid(result: Result<Value, Status>, fields: &[&str]) -> String {
    let status = assert_error(result, Code::InvalidArgument, "INVALID_REQUEST");
    let violations = status.get_details_bad_request().expect("BadRequest").field_violations;
    assert_eq!(
        violations.iter().map(|violation| violation.field.as_str()).collect::<Vec<_>>(),
        fields
    );
    assert_has(status.message(), fields[0]);
    status.message().into()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

pub fn error_metadata(status: &Status, key: &str) -> Option<String> {
    status.get_details_error_info().unwrap().metadata.remove(key)
}

pub fn reason(status: &Status) -> String {
    status.get_details_error_info().map(|info| info.reason).unwrap_or_default()
}

/// The reasons of a response's warnings.
pub fn warnings(response: &Value) -> Vec<&str> {
    let warnings = response["warnings"].as_array().into_iter().flatten();
    warnings
        .map(|warning| warning["reason"].as_str().unwrap().trim_start_matches("WARNING_REASON_"))
        .collect()
}

/// The message of a response's first warning.
pub fn first_warning(response: &Value) -> &str {
    response["warnings"][0]["message"].as_str().unwrap()
}

pub fn retry_delay(status: &Status) -> Duration {
    status.get_details_retry_info().and_then(|info| info.retry_delay).expect("RetryInfo")
}

pub fn now_millis() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis().try_into().unwrap()
}

/// Asserts that `time` lies `seconds` after some moment between `before` and now. A time in whole
/// seconds may have been rounded.
#[track_caller]
pub fn assert_ahead(time: &Value, seconds: i64, before: i64) {
    let start = time.as_i64().expect("a time") - seconds * 1000;
    let rounding = if start % 1000 == 0 { 500 } else { 0 };
    let range = before - rounding..=now_millis() + rounding;
    assert!(range.contains(&start), "{time} is not {seconds} s after {before}");
}

/// Polls until `probe` finds something.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            match probe().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    };
    timeout(PATIENCE, poll).await.unwrap_or_else(|_| panic!("never happened: {what}"))
}

/// Cancels a call, and waits until the server knows of it.
pub async fn abandon(server: &Server, call: JoinHandle<Result<Value, Status>>) {
    call.abort();
    call.await.unwrap_err();
    // These follow the cancellation on the same connection, so the server sees it first.
    for _ in 0..10 {
        server.health("").await.unwrap();
    }
}

pub fn gzip(bytes: &[u8], level: u32) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(level));
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn sha256_hex(text: &str) -> String {
    hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes()))
}

pub fn http_client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

/// A temporary folder.
pub struct Files(TempDir);

impl Files {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Replaces a file as Kubernetes does, by swapping a symlink, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let data = self.path(&format!("data-{}", fastrand::u64(..)));
        let link = self.path("link");
        fs::write(&data, contents).unwrap();
        std::os::unix::fs::symlink(data, &link).unwrap();
        fs::rename(link, self.path(name)).unwrap();
        self.path(name)
    }
}

/// Returns a policy entry whose caller key is the same as the caller's name.
pub fn caller(name: &str, rules: &str) -> String {
    format!("[[caller]]\nname = '{name}'\nkey_sha256 = ['{}']\n{rules}\n", sha256_hex(name))
}

/// Connects, sends `greeting`, and returns how long the server took to hang up.
pub async fn wait_for_hang_up(address: &str, greeting: &[u8]) -> Duration {
    let started = tokio::time::Instant::now();
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(greeting).await.unwrap();
    let _ = timeout(PATIENCE, socket.read_to_end(&mut Vec::new()))
        .await
        .expect("the server to hang up");
    started.elapsed()
}
