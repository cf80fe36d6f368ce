//! Runs the real binary, without inheriting the test's environment variables.

use std::{
    ops::Deref,
    process::Stdio,
    sync::{Arc, Mutex},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    sync::RwLock,
    task::JoinHandle,
    time::timeout,
};

use super::{Client, PATIENCE, eventually, http_client};

const BINARY: &str = env!("CARGO_BIN_EXE_authlete-grpc");

#[derive(Clone, Default)]
pub struct Setup {
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
    /// A shell command that runs first, in the same process.
    prelude: String,
}

/// A command that has ended.
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Setup {
    /// Enables every method, and points the server at API v3 with the sandbox's credentials.
    pub fn v3(url: &str) -> Self {
        Self::default()
            .env("AUTHLETE_BASE_URL", url)
            .env("AUTHLETE_SERVICE_APIKEY", "1000")
            .env("AUTHLETE_SERVICE_ACCESSTOKEN", "sandbox")
            .env("AUTHLETE_GRPC_METHODS", "Update,Get,List,Revoke,Delete,Create")
    }

    pub fn v2(url: &str) -> Self {
        Self::v3(url)
            .env("AUTHLETE_SERVICE_ACCESSTOKEN", "")
            .env("AUTHLETE_SERVICE_APISECRET", "sandbox")
    }

    pub fn sandbox() -> Self {
        Self::default().args(["--sandbox"])
    }

    pub fn args<const N: usize>(mut self, arguments: [&str; N]) -> Self {
        self.arguments.extend(arguments.map(String::from));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    pub fn store(self, url: &str) -> Self {
        self.env("AUTHLETE_GRPC_STORE_URL", url)
    }

    pub fn after_shell(self, command: &str) -> Self {
        Self { prelude: format!("{command}; "), ..self }
    }

    pub fn command(&self, name: &str) -> Command {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", &format!("{}exec \"$@\"", self.prelude), "sh", BINARY, name])
            .args(&self.arguments)
            .env_clear()
            .env("AUTHLETE_GRPC_LISTEN", "127.0.0.1:0")
            .env("AUTHLETE_GRPC_LOG_FORMAT", "json")
            .envs(self.variables.clone())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        command
    }

    pub async fn run(&self, name: &str) -> Finished {
        let output =
            timeout(PATIENCE, self.command(name).output()).await.expect("an exit").unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Finished {
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// Runs `serve`, asserts that it refuses the settings, and returns its standard error as text.
    pub async fn refusal(&self) -> String {
        let finished = self.clone().env("AUTHLETE_GRPC_LOG_FORMAT", "text").run("serve").await;
        assert_eq!(finished.code, Some(2), "{}", finished.stderr);
        assert!(!finished.stderr.contains("listening"));
        finished.stderr
    }

    pub async fn start(&self) -> Server {
        let mut child = self.command("serve").spawn().unwrap();
        let mut stderr = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut lines = Vec::new();
        while !lines.last().is_some_and(|line: &String| line.contains("listening")) {
            let line = timeout(PATIENCE, stderr.next_line()).await.unwrap().unwrap();
            lines.push(line.unwrap_or_else(|| panic!("the server did not start: {lines:#?}")));
        }
        let listening = lines.last().unwrap();
        let port = listening.split("address").nth(1).and_then(|rest| {
            rest.split('"').find_map(|part| part.rsplit_once(':')?.1.parse::<u16>().ok())
        });
        let address = format!("127.0.0.1:{}", port.unwrap());

        let lines = Arc::new(Mutex::new(lines));
        let log_gate = Arc::new(RwLock::new(()));
        let sink = Arc::clone(&lines);
        let gate = Arc::clone(&log_gate);
        let reader = tokio::spawn(async move {
            while let Ok(Some(line)) = stderr.next_line().await {
                drop(gate.read().await);
                sink.lock().unwrap().push(line);
            }
        });
        Server { client: Client::connect(&address).await, address, child, lines, reader, log_gate }
    }
}

/// A running `serve` process. It dereferences to a plain-text client that is connected to it.
pub struct Server {
    pub address: String,
    pub child: Child,
    /// While its write lock is held, nobody reads the server's log.
    pub log_gate: Arc<RwLock<()>>,
    client: Client,
    lines: Arc<Mutex<Vec<String>>>,
    reader: JoinHandle<()>,
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Server {
    pub fn log(&self) -> String {
        self.lines.lock().unwrap().join("\n")
    }

    /// Waits for the `nth` log line that contains `part`, counting from 0.
    pub async fn nth_logged(&self, part: &str, nth: usize) -> String {
        eventually(part, async || {
            self.lines.lock().unwrap().iter().filter(|line| line.contains(part)).nth(nth).cloned()
        })
        .await
    }

    pub async fn logged(&self, part: &str) -> Value {
        serde_json::from_str(&self.nth_logged(part, 0).await).unwrap()
    }

    /// Waits for the `nth` audit line, counting from 0 in the order that calls end.
    pub async fn audit(&self, nth: usize) -> Value {
        serde_json::from_str(&self.nth_logged(r#""message":"call""#, nth).await).unwrap()
    }

    /// The address of the `health` or `metrics` port.
    pub async fn port(&self, name: &str) -> String {
        self.logged("listening").await[name].as_str().unwrap().into()
    }

    pub async fn metrics(&self) -> String {
        let url = format!("http://{}/metrics", self.port("metrics").await);
        http_client().get(url).send().await.unwrap().text().await.unwrap()
    }

    pub async fn metric(&self, name: &str) -> Option<f64> {
        let prefix = format!("authlete_grpc_{name} ");
        self.metrics().await.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.id().unwrap().cast_signed()).unwrap(), signal)
            .unwrap();
    }

    /// Waits for the server to exit, asserts exit code 0 and that no task panicked, and returns its
    /// whole log.
    pub async fn exited(mut self) -> String {
        let status = timeout(PATIENCE, self.child.wait()).await.expect("an exit").unwrap();
        (&mut self.reader).await.unwrap();
        assert_eq!(status.code(), Some(0), "{}", self.log());
        assert!(!self.log().contains("a panic; please report it"), "{}", self.log());
        self.log()
    }

    pub async fn stop(self) -> String {
        self.signal(Signal::TERM);
        self.exited().await
    }
}

/// A running `sandbox`.
pub struct Sandbox {
    pub url: String,
    pub http: reqwest::Client,
    _child: Child,
}

impl Sandbox {
    pub async fn start() -> Self {
        let mut child =
            Setup::default().args(["--listen", "127.0.0.1:0"]).command("sandbox").spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        loop {
            let line = lines.next_line().await.unwrap().expect("the sandbox's address");
            if let Some((_, url)) = line.split_once("AUTHLETE_BASE_URL=") {
                return Self { url: url.into(), http: http_client(), _child: child };
            }
        }
    }

    pub async fn token_count(&self) -> u64 {
        let request = self.http.get(format!("{}/api/1000/auth/token/get/list", self.url));
        let page = request.bearer_auth("sandbox").send().await.unwrap().bytes().await.unwrap();
        serde_json::from_slice::<Value>(&page).unwrap()["totalCount"].as_u64().unwrap()
    }

    /// Posts to the v3 API directly.
    pub async fn post(&self, operation: &str, body: &Value) -> (u16, Value) {
        let request = self.http.post(format!("{}/api/1000/auth/token/{operation}", self.url));
        let request = request.bearer_auth("sandbox").header("content-type", "application/json");
        let response = request.body(body.to_string()).send().await.unwrap();
        (
            response.status().as_u16(),
            serde_json::from_slice(&response.bytes().await.unwrap()).unwrap(),
        )
    }
}
