//! A sandbox behind a proxy that drops, delays and truncates traffic, and applies some requests after
//! it has answered 504. Each call must send its number as its request id.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use serde_json::{Value, json};
use tokio::time::sleep;
use tokio_util::task::TaskTracker;

use super::{
    Step, Upstream,
    process::Sandbox,
    upstream::{Seen, reserved_port},
};

pub const SEED: u64 = 20_240_229;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    attempts: u64,
    pub applied: u64,
}

pub struct Proxy {
    /// The step that simulates a reply that never arrives.
    silence: Step,
    pub sandbox: Sandbox,
    tallies: Mutex<HashMap<u64, Tally>>,
    late_requests: TaskTracker,
    pub late_writes: AtomicUsize,
}

impl Proxy {
    pub async fn start(silence: Step) -> (Arc<Self>, Upstream) {
        let proxy = Arc::new(Self {
            silence,
            sandbox: Sandbox::start().await,
            tallies: Mutex::default(),
            late_requests: TaskTracker::new(),
            late_writes: AtomicUsize::new(0),
        });
        let forwarder = Arc::clone(&proxy);
        (
            proxy,
            Upstream::on(reserved_port(), None, move |seen| Arc::clone(&forwarder).forward(seen)),
        )
    }

    /// Chooses the fault from the call and attempt numbers, so that scheduling does not affect it.
    async fn forward(self: Arc<Self>, seen: Seen) -> Step {
        let Ok(call) = seen.headers["request-id"].parse::<u64>() else { return Step::status(404) };
        let attempt = self.tally(call, |tally| tally.attempts += 1).attempts;
        // The first numbers from neighbouring seeds are alike, and a fork's are not.
        let mut random = fastrand::Rng::with_seed(SEED ^ (call << 8) ^ attempt).fork();
        let fault = random.u8(..100);
        match fault {
            0..3 => return Step::close(),
            3..6 => return Step::status(503),
            6..9 => return Step::status(429),
            20..26 => {
                let proxy = Arc::clone(&self);
                let delay = random.u64(..1000);
                self.late_writes.fetch_add(usize::from(seen.body.contains("properties")), SeqCst);
                self.late_requests.spawn(async move { proxy.apply(call, seen, delay).await });
                return Step::status(504);
            }
            _ => {}
        }
        let (status, reply) = self.apply(call, seen, random.u64(..10)).await;
        match fault {
            9..12 => Step::close(),
            12..15 => Step::cut(),
            15..18 => Step::status(502),
            18 => self.silence.clone(),
            19 => Step::bytes(200, "{\"action\":"),
            _ => Step::json(status, reply).after(random.u64(..10)),
        }
    }

    async fn apply(&self, call: u64, seen: Seen, delay_millis: u64) -> (u16, Value) {
        sleep(Duration::from_millis(delay_millis)).await;
        let (status, reply) = self.sandbox.post("update", &seen.json()).await;
        self.tally(call, |tally| tally.applied += u64::from(reply["action"] == "OK"));
        (status, reply)
    }

    pub fn tally(&self, call: u64, change: impl FnOnce(&mut Tally)) -> Tally {
        let mut tallies = self.tallies.lock().unwrap();
        let tally = tallies.entry(call).or_default();
        change(tally);
        *tally
    }

    /// The stored token with this value, if there is one, once every late request has been applied.
    pub async fn stored(&self, value: &str) -> Option<Value> {
        self.late_requests.close();
        self.late_requests.wait().await;
        Some(self.sandbox.post("update", &json!({"accessToken": value})).await.1)
            .filter(|reply| reply["action"] == "OK")
    }
}
