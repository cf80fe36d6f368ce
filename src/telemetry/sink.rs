//! Writes log lines to standard error without ever blocking a call.
//!
//! Lines collect in a bounded buffer, and a thread writes them out in batches. A queue of single
//! lines would cost a wake-up and a system call for every gRPC call.

use std::{
    io::{
        self,
        ErrorKind::{Interrupted, WouldBlock, WriteZero},
        Write,
    },
    mem,
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

use super::line::{Line, LogFormat};
use crate::task;

/// The log target of audit lines, and of the warning that some were dropped. No filter applies to it.
pub const AUDIT_TARGET: &str = "audit";

const CAPACITY: usize = 4 * 1024 * 1024;
const BATCH_INTERVAL: Duration = Duration::from_millis(50);

/// A batch of this many bytes is written without waiting for `BATCH_INTERVAL` to end.
const FULL_BATCH: usize = 64 * 1024;

/// The pause before another write to a non-blocking pipe that is full.
const FULL_PIPE_PAUSE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Sink {
    pub(super) format: LogFormat,
    buffer: Mutex<Buffer>,
    changed: Condvar,
    /// Lines lost to a full buffer or a failed write.
    pub(super) dropped: Counter,
    /// The number of warnings logged, which `check` reports in its verdict.
    pub warnings: Counter,
}

#[derive(Default)]
struct Buffer {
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
        task::spawn_thread("log", "writing the log", move || writer.write_forever())?;
        Ok(sink)
    }

    /// Queues a line, or drops and counts it if the buffer is full.
    pub(super) fn add(&self, line: Line) {
        self.queue(&line.finish(), false);
    }

    /// The longest possible line takes under half of the buffer, so it leaves room for others' lines.
    pub(super) fn has_room_for_long_lines(&self) -> bool {
        self.buffer.lock().pending.len() < CAPACITY / 4
    }

    /// Like `add`, but has the line written at once.
    pub(super) fn add_urgent(&self, line: Line) {
        self.queue(&line.finish(), true);
    }

    fn queue(&self, line: &[u8], is_urgent: bool) {
        let mut buffer = self.buffer.lock();
        let falls_due = !buffer.is_due && (is_urgent || buffer.pending.len() >= FULL_BATCH);
        buffer.is_due |= falls_due;
        if buffer.pending.is_empty() || falls_due {
            self.changed.notify_all();
        }
        if buffer.pending.len() + line.len() <= CAPACITY {
            buffer.pending.extend_from_slice(line);
        } else {
            self.dropped.inc();
        }
    }

    /// Waits at most `limit` for the lines so far to be written.
    pub fn flush_within(&self, limit: Duration) {
        let mut buffer = self.buffer.lock();
        buffer.flushing = true;
        self.changed.notify_all();
        let is_busy = |buffer: &mut Buffer| buffer.writing || !buffer.pending.is_empty();
        self.changed.wait_while_for(&mut buffer, is_busy, limit);
    }

    #[cfg(test)]
    pub fn pending(&self) -> String {
        String::from_utf8_lossy(&self.buffer.lock().pending).into()
    }

    fn write_forever(&self) {
        let mut batch = Vec::new();
        let mut output = Output::default();
        loop {
            let mut buffer = self.buffer.lock();
            self.changed.wait_while(&mut buffer, |buffer| buffer.pending.is_empty());
            mem::swap(&mut buffer.pending, &mut batch);
            buffer.writing = true;
            buffer.is_due = false;
            drop(buffer);

            output.write(&batch, &self.dropped);
            batch.clear();

            let mut buffer = self.buffer.lock();
            buffer.writing = false;
            self.changed.notify_all();
            let may_wait = |buffer: &mut Buffer| !(buffer.flushing || buffer.is_due);
            self.changed.wait_while_for(&mut buffer, may_wait, BATCH_INTERVAL);
        }
    }
}

/// What the writing thread remembers of earlier failures.
#[derive(Default)]
struct Output {
    /// Whether a write failed in the middle of a line.
    is_torn: bool,
    /// The error of a write that failed since the last report, and the dropped lines until then.
    error: Option<io::Error>,
    reported: u64,
}

impl Output {
    /// Once writing works again, this logs how many lines were `dropped`, and why.
    fn write(&mut self, batch: &[u8], dropped: &Counter) {
        let mut rest = batch;
        let ended = self.write_all(&mut if self.is_torn { b"\n" } else { &[] });
        if let Err(error) = ended.and_then(|()| self.write_all(&mut rest)) {
            dropped.inc_by(rest.iter().filter(|byte| **byte == b'\n').count() as u64);
            self.error = Some(error);
        } else if let count @ 1.. = dropped.get() - self.reported {
            self.reported += count;
            let cause = self.error.take().map_or("the reader is too slow".into(), |error| {
                format!("a write failed: {error}")
            });
            tracing::warn!(target: AUDIT_TARGET, dropped = count, "log lines were dropped: {cause}");
        }
    }

    /// Leaves in `bytes` what an error left unwritten. It retries on `WouldBlock`, because the parent
    /// process may have made standard error a non-blocking pipe.
    fn write_all(&mut self, bytes: &mut &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match io::stderr().write(bytes) {
                Ok(0) => return Err(WriteZero.into()),
                Ok(count) => {
                    self.is_torn =
                        bytes.split_off(..count).is_some_and(|written| !written.ends_with(b"\n"))
                }
                Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => {
                    thread::sleep(FULL_PIPE_PAUSE)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_cut_from_1_mib_on_and_dropped_from_4_mib_on() {
        let sink = Sink::default();
        let mebibyte = 1024 * 1024;
        for (added, has_room, dropped) in
            [(mebibyte - 1, true, 0), (1, false, 0), (3 * mebibyte, false, 0), (1, false, 1)]
        {
            sink.queue(&vec![b'x'; added], false);
            assert_eq!((sink.has_room_for_long_lines(), sink.dropped.get()), (has_room, dropped));
        }
    }

    #[test]
    fn the_line_before_a_write_does_not_wait_for_its_batch() {
        let sink = Sink::default();
        sink.add(Line::new(sink.format, "INFO", "ordinary"));
        assert!(!sink.buffer.lock().is_due);
        super::super::Audit::default().write_sending(crate::method::Method::Create, "id", &sink);
        assert!(sink.buffer.lock().is_due);
    }
}
