//! A mock Authlete with a rate limit, and ways to look at a server's queue.

use std::sync::Mutex;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::{Server, Setup, Step, Upstream, eventually, upstream::Seen};

pub fn throttled() -> Step {
    Step::json(429, json!({"resultCode": "A001311"}))
}

/// The reply of an Authlete at which every token has the scope `openid`, and every request succeeds.
pub fn granted(seen: &Seen) -> Step {
    let request = serde_json::from_str(&seen.body).unwrap_or(json!({}));
    let scopes = request.get("scopes").cloned().unwrap_or(json!(["openid"]));
    let id = format!("id of {}", request["accessToken"]);
    Step::json(
        200,
        json!({"action": "OK", "accessToken": "new", "tokenId": id, "scopes": scopes, "count": 1, "totalCount": 0}),
    )
}

/// Accepts `limit` requests a second, with a bucket of one second, and answers others with `refusal`.
pub async fn with_rate_limit(limit: f64, refusal: Step) -> Upstream {
    let bucket = Mutex::new((limit, Instant::now()));
    Upstream::new(move |seen| {
        let (level, then) = &mut *bucket.lock().unwrap();
        *level = limit.min(*level + limit * (seen.at - *then).as_secs_f64());
        *then = seen.at.max(*then);
        let is_accepted = *level >= 1.0;
        *level -= f64::from(is_accepted);
        if is_accepted { granted(&seen) } else { refusal.clone() }
    })
    .await
}

/// A set-up with metrics, whose calls have time to wait.
pub fn patient(upstream: &Upstream) -> Setup {
    Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0", "--timeout", "20m"])
}

pub fn edit_of(token: impl ToString) -> Value {
    json!({"accessToken": token.to_string(), "addScopes": ["new"]})
}

pub fn expiry_of(token: impl ToString) -> Value {
    json!({"accessToken": token.to_string(), "accessTokenExpiresIn": "60s"})
}

pub async fn has_queued(server: &Server, calls: usize) {
    let is_so = async || server.metric("calls_queued").await == Some(calls as f64);
    eventually("queued calls", async || is_so().await.then_some(())).await;
}
