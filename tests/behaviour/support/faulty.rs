//! A sandbox behind a proxy that drops, delays and truncates traffic. Each call must send its
//! number as its request id.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use serde_json::{Value, json};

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
}

impl Proxy {
    pub async fn start(silence: Step) -> (Arc<Self>, Upstream) {
        let proxy =
            Arc::new(Self { silence, sandbox: Sandbox::start().await, tallies: Mutex::default() });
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
        let mut random = fastrand::Rng::with_seed(SEED ^ (call << 8) ^ attempt);
        let fault = random.u8(..100);
        match fault {
            0..3 => return Step::close(),
            3..6 => return Step::status(503),
            6..9 => return Step::status(429),
            _ => tokio::time::sleep(Duration::from_millis(random.u64(..10))).await,
        }
        let (status, reply) = self.sandbox.post("update", &seen.json()).await;
        self.tally(call, |tally| tally.applied += u64::from(reply["action"] == "OK"));
        match fault {
            9..12 => Step::close(),
            12..15 => Step::cut(),
            15..18 => Step::status(502),
            18 => self.silence.clone(),
            19 => Step::bytes(200, "{\"action\":"),
            _ => Step::json(status, reply).after(random.u64(..10)),
        }
    }

    pub fn tally(&self, call: u64, change: impl FnOnce(&mut Tally)) -> Tally {
        let mut tallies = self.tallies.lock().unwrap();
        let tally = tallies.entry(call).or_default();
        change(tally);
        *tally
    }

    /// The stored token with this value, if there is one.
    pub async fn stored(&self, value: &str) -> Option<Value> {
        Some(self.sandbox.post("update", &json!({"accessToken": value})).await.1)
            .filter(|reply| reply["action"] == "OK")
    }
}
