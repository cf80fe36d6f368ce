//! A sandbox behind a proxy that withholds the replies to calls that a test selects.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::{Setup, Step, Upstream, eventually, process::Sandbox, upstream::reserved_port};

pub struct Relay {
    pub sandbox: Arc<Sandbox>,
    pub upstream: Upstream,
    /// Until `gate` is cancelled, a call whose request id starts with `held` is applied but not
    /// answered.
    pub gate: CancellationToken,
}

impl Relay {
    pub async fn start() -> Self {
        let sandbox = Arc::new(Sandbox::start().await);
        let gate = CancellationToken::new();
        let behind = Arc::clone(&sandbox);
        let held = gate.clone();
        let upstream = Upstream::on(reserved_port(), None, move |seen| {
            let sandbox = Arc::clone(&behind);
            let gate = held.clone();
            async move {
                let (status, reply) =
                    sandbox.post(seen.line.rsplit('/').next().unwrap(), &seen.json()).await;
                let step = Step::json(status, reply);
                if seen.headers["request-id"].starts_with("held") {
                    step.gated(&gate)
                } else {
                    step
                }
            }
        });
        Self { sandbox, upstream, gate }
    }

    pub fn setup(&self) -> Setup {
        Setup::v3(&self.upstream.url).args(["--metrics-listen", "127.0.0.1:0", "--timeout", "1m"])
    }

    pub fn requests_of(&self, id: &str) -> Vec<Value> {
        self.upstream.requests_of(id)
    }

    pub async fn has_heard(&self, id: &str) {
        eventually(id, async || self.requests_of(id).pop()).await;
    }

    pub async fn token(&self) -> Value {
        self.sandbox.post("update", &json!({"tokenId": "sandbox-token-id"})).await.1
    }
}
