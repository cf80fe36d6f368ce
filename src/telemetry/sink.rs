//! Writes log lines to standard error without ever blocking a call.
//!
//! Lines collect in a bounded buffer, and a thread writes them out in batches. A queue of single
//! lines would cost a wake-up and a system call for every gRPC call.

use std::{
    io::{self, Write},
    mem,
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

use super::{LogFormat, line::Line};

const CAPACITY: usize = 4 * 1024 * 1024;

/// A line longer than this may use only half of `CAPACITY`, so that one caller's long lists cannot
/// cause other callers' lines to be dropped.
const LONG_LINE: usize = 32 * 1024;

const BATCH_INTERVAL: Duration = Duration::from_millis(50);

/// A batch of this many bytes is written without waiting for `BATCH_INTERVAL` to end.
const FULL_BATCH: usize = 256 * 1024;

/// The pause before another write to a non-blocking pipe that is full.
const FULL_PIPE_PAUSE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Sink {
    pub(super) format: LogFormat,
    state: Mutex<State>,
    changed: Condvar,
    /// Lines lost to a full buffer or a failed write.
    pub(super) dropped: Counter,
    /// The number of warnings logged, which `check` reports in its verdict.
    pub warnings: Counter,
}

#[derive(Default)]
struct State {
    pending: Vec<u8>,
    writing: bool,
    /// Whether the pending lines must be written without waiting for `BATCH_INTERVAL` to end.
    is_due: bool,
    flushing: bool,
}

impl Sink {
    pub(super) fn start(format: LogFormat) -> io::Result<Arc<Self>> {
        let sink = Arc::new(Self { format, ..Self::default() });
        let writer = Arc::clone(&sink);
        thread::Builder::new().name("log".into()).spawn(move || writer.write_forever())?;
        Ok(sink)
    }

    /// Queues a line, or drops and counts it if the buffer is full.
    pub(super) fn add(&self, line: Line) {
        self.queue(&line.finish(), false);
    }

    /// Like `add`, but has the line written at once.
    pub(super) fn add_urgent(&self, line: Line) {
        self.queue(&line.finish(), true);
    }

    fn queue(&self, line: &[u8], is_urgent: bool) {
        let mut state = self.state.lock();
        let falls_due = !state.is_due && (is_urgent || state.pending.len() >= FULL_BATCH);
        state.is_due |= falls_due;
        if state.pending.is_empty() || falls_due {
            self.changed.notify_all();
        }
        let capacity = if line.len() > LONG_LINE { CAPACITY / 2 } else { CAPACITY };
        if state.pending.len() + line.len() <= capacity {
            state.pending.extend_from_slice(line);
        } else {
            self.dropped.inc();
        }
    }

    /// Waits at most `limit` for the lines so far to be written.
    pub fn flush_within(&self, limit: Duration) {
        let mut state = self.state.lock();
        state.flushing = true;
        self.changed.notify_all();
        let is_busy = |state: &mut State| state.writing || !state.pending.is_empty();
        self.changed.wait_while_for(&mut state, is_busy, limit);
    }

    #[cfg(test)]
    pub fn pending(&self) -> String {
        String::from_utf8_lossy(&self.state.lock().pending).into()
    }

    fn write_forever(&self) {
        let mut batch = Vec::new();
        let mut reported = 0;
        loop {
            let mut state = self.state.lock();
            self.changed.wait_while(&mut state, |state| state.pending.is_empty());
            mem::swap(&mut state.pending, &mut batch);
            (state.writing, state.is_due) = (true, false);
            drop(state);

            if let unwritten @ [_, ..] = write_out(&batch) {
                self.dropped.inc_by(unwritten.iter().filter(|byte| **byte == b'\n').count() as u64);
            } else if let dropped @ 1.. = self.dropped.get() - reported {
                reported += dropped;
                tracing::warn!(target: super::audit::TARGET, dropped, "log lines were dropped: the reader is too slow");
            }
            batch.clear();

            let mut state = self.state.lock();
            state.writing = false;
            self.changed.notify_all();
            let may_wait = |state: &mut State| !(state.flushing || state.is_due);
            self.changed.wait_while_for(&mut state, may_wait, BATCH_INTERVAL);
        }
    }
}

/// Writes `bytes` to standard error, and returns the part that an error left unwritten. It retries
/// on `WouldBlock`, because the parent process may have made standard error a non-blocking pipe.
fn write_out(mut bytes: &[u8]) -> &[u8] {
    while !bytes.is_empty() {
        match io::stderr().write(bytes).map_err(|error| error.kind()) {
            Ok(written @ 1..) => bytes = bytes.get(written..).unwrap_or_default(),
            Err(io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                thread::sleep(FULL_PIPE_PAUSE)
            }
            Ok(0) | Err(_) => break,
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_lines_leave_half_of_the_buffer_to_others() {
        let sink = Sink::default();
        let mebibytes_after = |length: usize| {
            (0..1000).for_each(|_| sink.queue(&vec![b'x'; length], false));
            sink.pending().len() as f64 / 1024.0 / 1024.0
        };
        assert_eq!([mebibytes_after(64 * 1024), mebibytes_after(32 * 1024)], [2.0, 4.0]);
    }
}
