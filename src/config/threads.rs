//! The number of worker threads.

use super::Source;

const NAME: &str = "TOKIO_WORKER_THREADS";
const MAX_THREADS: usize = 4096;

/// Returns `None` if the variable is unset or wrong. tokio would read it too, but panics if it is wrong.
pub fn worker_threads(source: &mut Source) -> Option<usize> {
    let text = source.variable(NAME)?;
    let count = text.parse().ok().filter(|count| (1..=MAX_THREADS).contains(count));
    source.check(count.ok_or_else(|| {
        format!("{NAME} cannot be {text:?}; use a whole number from 1 to {MAX_THREADS}")
    }))
}
