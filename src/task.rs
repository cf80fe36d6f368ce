//! Starts every background task, so that none can end in silence.
//!
//! A task that must run for ever is a loop with no exit, so only a panic can end it. The server
//! cannot be trusted without such a task: a removed caller key would keep working, for example. So
//! the first panic is recorded here, and the command then shuts down and reports it.

use std::{any::Any, io, panic::AssertUnwindSafe, thread};

use futures_util::{FutureExt, TryFutureExt};
use tokio::{sync::SetOnce, task::JoinHandle};
use tokio_util::task::TaskTracker;

const THREAD_ADVICE: &str = "the system refuses another thread; lower TOKIO_WORKER_THREADS, or raise the limit on processes";

/// How tokio and OpenTelemetry begin their panic messages when they cannot start a thread.
const THREAD_PANICS: [&str; 2] = ["OS can't spawn worker thread", "Failed to spawn thread"];

static FAILURE: SetOnce<String> = SetOnce::const_new();

/// Starts a task that the server needs. `job` says what it does, as in "reloading files".
pub fn spawn(job: &'static str, task: impl Future + Send + 'static) -> JoinHandle<()> {
    // An `async` block or function would hold `task` twice, and every lock and reservation has a task.
    spawn_isolated(catch_failure(job, task).map(|result| {
        if let Err(failure) = result {
            let _ = FAILURE.set(failure);
        }
    }))
}

/// Like `spawn`, for a task that shutdown waits for through `tracker`.
pub fn spawn_in(tracker: &TaskTracker, job: &'static str, task: impl Future + Send + 'static) {
    spawn(job, tracker.track_future(task));
}

/// Starts a task that serves one connection or call. Its panic is logged, and ends only that task,
/// so that no client can stop the server.
#[allow(clippy::disallowed_methods)]
pub fn spawn_isolated(task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    tokio::spawn(task)
}

/// Like `spawn`, for work that blocks and so needs a thread of its own.
#[allow(clippy::disallowed_methods)]
pub fn spawn_thread(
    name: &str,
    job: &'static str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let started = thread::Builder::new().name(name.into()).spawn(move || {
        if let Err(panic) = std::panic::catch_unwind(AssertUnwindSafe(work)) {
            let _ = FAILURE.set(explain_panic(job, &*panic));
        }
    });
    started.map(drop).map_err(|_| io::Error::other(format!("{job} failed: {THREAD_ADVICE}")))
}

/// Runs `work`, and turns its panic into a message for the operator.
pub fn catch_failure<T>(
    job: &str,
    work: impl Future<Output = T>,
) -> impl Future<Output = Result<T, String>> {
    AssertUnwindSafe(work).catch_unwind().map_err(|panic| explain_panic(job, &*panic))
}

/// Says why `job` failed. The panic's own message is left out, because it can quote a token.
pub fn explain_panic(job: &str, panic: &(dyn Any + Send)) -> String {
    let message = panic.downcast_ref::<String>().map_or("", String::as_str);
    let lacks_thread = THREAD_PANICS.iter().any(|start| message.starts_with(start));
    let cause = if lacks_thread { THREAD_ADVICE } else { "it panicked; please report it" };
    format!("{job} failed: {cause}")
}

/// Completes once a task has failed.
pub async fn failed() {
    FAILURE.wait().await;
}

/// Why the first task failed, if any has.
pub fn failure() -> Option<&'static str> {
    FAILURE.get().map(String::as_str)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_panic_of_a_needed_task_is_a_failure_and_its_message_is_left_out() {
        let panicking = async || unreachable!("{}", String::from("a-token"));
        spawn("ending normally", async {}).await.unwrap();
        let aborted = spawn("being aborted", std::future::pending::<()>());
        aborted.abort();
        aborted.await.unwrap_err();
        spawn_isolated(panicking()).await.unwrap_err();
        assert_eq!(failure(), None);

        spawn("counting", panicking());
        tokio::time::timeout(std::time::Duration::from_secs(60), failed()).await.unwrap();
        assert_eq!(failure(), Some("counting failed: it panicked; please report it"));
    }
}
