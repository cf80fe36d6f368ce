//! A mock Authlete that forwards to the sandbox, and lets a test alter requests and replies.

use std::sync::Arc;

use serde_json::Value;

use super::{Step, Upstream, process::Sandbox, upstream::reserved_port};

/// One request, on its way to the sandbox or back.
pub struct Passing {
    /// The Authlete operation, such as `update` or `delete`.
    pub operation: &'static str,
    pub request: Value,
    /// Null until the sandbox has answered.
    pub reply: Value,
    pub status: u16,
    /// A reply to send instead of the sandbox's. If it is set before the request is forwarded, the
    /// sandbox never sees the request.
    pub instead: Option<Step>,
}

impl Passing {
    /// Whether this is an update that names a token and changes nothing.
    pub fn is_read(&self) -> bool {
        self.operation == "update" && self.request.as_object().unwrap().len() == 1
    }

    pub fn leave_out(&mut self, member: &str) {
        self.reply.as_object_mut().map(|reply| reply.remove(member));
    }
}

/// Calls `alter` twice for each request: before forwarding it, and again with the sandbox's reply.
pub async fn altered_sandbox(
    alter: impl Fn(&mut Passing) + Send + Sync + 'static,
) -> (Arc<Sandbox>, Upstream) {
    let sandbox = Arc::new(Sandbox::start().await);
    let alter = Arc::new(alter);
    let behind = Arc::clone(&sandbox);
    let upstream = Upstream::on(reserved_port(), None, move |seen| {
        let sandbox = Arc::clone(&behind);
        let alter = Arc::clone(&alter);
        async move {
            let (method, path) = seen.line.split_once(' ').unwrap();
            let operations = ["delete", "update", "create", "revoke", "list"];
            let operation = operations.into_iter().find(|name| path.contains(name)).unwrap();
            let request = serde_json::from_str(&seen.body).unwrap_or_default();
            let mut passing =
                Passing { operation, request, reply: Value::Null, status: 0, instead: None };
            alter(&mut passing);
            if let Some(step) = passing.instead {
                return step;
            }
            let response =
                (sandbox.http.request(method.parse().unwrap(), sandbox.url.clone() + path))
                    .header("authorization", &seen.headers["authorization"])
                    .header("content-type", "application/json")
                    .body(passing.request.to_string());
            let response = response.send().await.unwrap();
            passing.status = response.status().as_u16();
            passing.reply =
                serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default();
            alter(&mut passing);
            passing.instead.unwrap_or(match passing.reply {
                Value::Null => Step::bytes(passing.status, ""),
                reply => Step::json(passing.status, reply),
            })
        }
    });
    (sandbox, upstream)
}
