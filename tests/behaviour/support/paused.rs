//! A sandbox behind a proxy at which a test pauses chosen requests, to fix the order of events.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::{PATIENCE, Setup, Step, Upstream, process::Sandbox, upstream::reserved_port};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Moment {
    BeforeApplying,
    BeforeAnswering,
}

#[derive(Clone, Default)]
pub struct Pause {
    reached: CancellationToken,
    ended: CancellationToken,
}

impl Pause {
    pub async fn is_reached(&self) {
        tokio::time::timeout(PATIENCE, self.reached.cancelled()).await.expect("a paused request");
    }

    pub fn end(&self) {
        self.ended.cancel();
    }
}

/// A request is known by its request id, and by how many requests have had that id before.
type Request = (String, usize);

#[derive(Default)]
struct Script {
    counts: HashMap<String, usize>,
    pauses: HashMap<(Request, Moment), Pause>,
    replies: HashMap<Request, Step>,
}

pub struct Pausable {
    pub sandbox: Arc<Sandbox>,
    upstream: Upstream,
    script: Arc<Mutex<Script>>,
}

impl Pausable {
    pub async fn start() -> Self {
        let sandbox = Arc::new(Sandbox::start().await);
        let script = Arc::new(Mutex::new(Script::default()));
        let (behind, shared) = (Arc::clone(&sandbox), Arc::clone(&script));
        let upstream = Upstream::on(reserved_port(), None, move |seen| {
            let sandbox = Arc::clone(&behind);
            let mut script = shared.lock().unwrap();
            let id = seen.headers["request-id"].clone();
            let count = script.counts.entry(id.clone()).or_default();
            let request = (id, std::mem::replace(count, *count + 1));
            let instead = script.replies.remove(&request);
            let [before, after] = [Moment::BeforeApplying, Moment::BeforeAnswering]
                .map(|moment| script.pauses.remove(&(request.clone(), moment)));
            async move {
                if let Some(step) = instead {
                    return step;
                }
                wait_out(before).await;
                let (status, reply) = sandbox.post("update", &seen.json()).await;
                wait_out(after).await;
                Step::json(status, reply)
            }
        });
        Self { sandbox, upstream, script }
    }

    pub fn setup(&self) -> Setup {
        Setup::v3(&self.upstream.url).args(["--timeout", "1m"])
    }

    /// Pauses request number `nth`, from 0, of those with the request id `id`.
    pub fn pause(&self, id: &str, nth: usize, moment: Moment) -> Pause {
        let mut script = self.script.lock().unwrap();
        script.pauses.entry(((id.into(), nth), moment)).or_default().clone()
    }

    /// Answers that request with `step`, and does not apply it.
    pub fn answer(&self, id: &str, nth: usize, step: Step) {
        self.script.lock().unwrap().replies.insert((id.into(), nth), step);
    }

    pub fn requests_of(&self, id: &str) -> Vec<Value> {
        self.upstream.requests_of(id)
    }

    /// Creates a token with the scopes `openid` and `email`, and returns Authlete's reply.
    pub async fn new_token(&self) -> Value {
        let scopes = ["openid", "email"];
        let token =
            json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob", "scopes": scopes});
        self.sandbox.post("create", &token).await.1
    }

    pub async fn stored(&self, token: &Value) -> Value {
        self.sandbox.post("update", &json!({"tokenId": token["tokenId"]})).await.1
    }
}

async fn wait_out(pause: Option<Pause>) {
    if let Some(pause) = pause {
        pause.reached.cancel();
        pause.ended.cancelled().await;
    }
}
