//! Asks several servers the same question again and again. Each has its own task, so that one which
//! hangs cannot delay the others' answers.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    store::redis::{
        address::Node,
        cause::Cause,
        timing::{FAILED_POLL_INTERVAL, POLL_INTERVAL, WAIT_FOR_OTHERS},
    },
    task,
};

/// A question to one server. It keeps its own connection from one time to the next.
pub trait Question<T>: Send + 'static {
    fn ask(&mut self) -> impl Future<Output = Result<T, Cause>> + Send;
}

#[derive(Clone)]
pub struct Answer<T> {
    pub value: T,
    /// When the server began to give this value, and when it last did.
    pub since: Instant,
    pub at: Instant,
}

/// What one server has said.
#[derive(Clone)]
pub struct Heard<T> {
    /// Its last answer, even if it has failed since.
    pub answer: Option<Answer<T>>,
    /// Why the latest try failed, if it did.
    pub failure: Option<Cause>,
}

type SharedHeard<T> = Arc<Mutex<Heard<T>>>;

pub struct Polls<T> {
    servers: HashMap<Node, (SharedHeard<T>, AbortOnDropHandle<()>)>,
    /// Notified when a server says something new.
    changed: Arc<Notify>,
}

impl<T: Clone + PartialEq + Send + 'static> Polls<T> {
    pub fn new(changed: &Arc<Notify>) -> Self {
        Self { servers: HashMap::new(), changed: Arc::clone(changed) }
    }

    /// Asks exactly these `nodes` from now on.
    pub fn ask<Q: Question<T>>(&mut self, nodes: &[Node], question: impl Fn(&Node) -> Q) {
        self.servers.retain(|node, _| nodes.contains(node));
        for node in nodes {
            self.servers.entry(node.clone()).or_insert_with(|| {
                let heard = Arc::new(Mutex::new(Heard { answer: None, failure: None }));
                let polling = poll(question(node), Arc::clone(&heard), Arc::clone(&self.changed));
                (heard, AbortOnDropHandle::new(task::spawn("polling a Redis node", polling)))
            });
        }
    }

    pub fn heard(&self, node: &Node) -> Option<Heard<T>> {
        self.servers.get(node).map(|(heard, _)| heard.lock().clone())
    }

    /// The answer of `node`, unless its latest try failed.
    pub fn answer(&self, node: &Node) -> Option<Answer<T>> {
        self.heard(node).filter(|heard| heard.failure.is_none())?.answer
    }

    /// The answers of all servers whose latest try succeeded.
    pub fn answers(&self) -> Vec<Answer<T>> {
        self.servers.keys().filter_map(|node| self.answer(node)).collect()
    }

    /// Whether some server's first try has not ended.
    pub fn is_pending(&self) -> bool {
        let mut all = self.servers.values().map(|(heard, _)| heard.lock());
        all.any(|heard| heard.answer.is_none() && heard.failure.is_none())
    }

    /// Whether a pending answer is still worth waiting for, because no other is older than `WAIT_FOR_OTHERS`.
    pub fn is_settling(&self) -> bool {
        self.is_pending()
            && self.answers().iter().all(|answer| answer.since.elapsed() < WAIT_FOR_OTHERS)
    }

    /// The failure of a server that was reached says more than that of one which is down.
    pub fn failure(&self) -> Option<Cause> {
        let causes = self.servers.values().filter_map(|(heard, _)| heard.lock().failure.clone());
        causes.min_by_key(Cause::is_unreachable)
    }
}

async fn poll<T: PartialEq>(
    mut question: impl Question<T>,
    heard: SharedHeard<T>,
    changed: Arc<Notify>,
) {
    loop {
        let result = question.ask().await;
        let pause = if result.is_ok() { POLL_INTERVAL } else { FAILED_POLL_INTERVAL };
        if heard.lock().record(result) {
            changed.notify_one();
        }
        sleep(pause).await;
    }
}

impl<T: PartialEq> Heard<T> {
    /// Returns whether `result` differs from the one before it.
    fn record(&mut self, result: Result<T, Cause>) -> bool {
        let value = match result {
            Ok(value) => value,
            Err(cause) => return self.failure.replace(cause).is_none(),
        };
        let at = Instant::now();
        let since = self.answer.take().filter(|old| old.value == value).map(|old| old.since);
        self.answer = Some(Answer { value, since: since.unwrap_or(at), at });
        self.failure.take().is_some() || since.is_none()
    }
}
