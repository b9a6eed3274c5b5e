//! stdout and stderr behind bounded queues, so that a full pipe never stalls a request.

use std::{
    io::{self, Write},
    sync::Once,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

use crate::data::redact;

/// Past this many waiting bytes, lines are dropped and counted.
const MAX_QUEUED: usize = 4 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);
/// Lines gather for this long between writes, which spares a busy gateway a wake-up for each.
const GATHER: Duration = Duration::from_millis(20);

static STDOUT: Sink = Sink::new(|bytes| io::stdout().write_all(bytes));
static STDERR: Sink = Sink::new(|bytes| io::stderr().write_all(bytes));

pub(crate) struct Sink {
    output: fn(&[u8]) -> io::Result<()>,
    queue: Mutex<Queue>,
    changed: Condvar,
    started: Once,
}

struct Queue {
    bytes: Vec<u8>,
    dropped: usize,
    is_writing: bool,
}

/// Writes a start-up line to stderr.
pub(crate) fn print_status(line: impl std::fmt::Display) {
    STDERR.push(format!("{line}\n").as_bytes());
}

impl Sink {
    const fn new(output: fn(&[u8]) -> io::Result<()>) -> Self {
        let queue = Mutex::new(Queue { bytes: Vec::new(), dropped: 0, is_writing: false });
        Self { output, queue, changed: Condvar::new(), started: Once::new() }
    }

    pub(crate) fn stdout() -> &'static Self {
        &STDOUT
    }

    #[cfg(feature = "cli")]
    pub(crate) fn stderr() -> &'static Self {
        &STDERR
    }

    pub(crate) fn push(&'static self, lines: &[u8]) {
        self.started.call_once(|| {
            let thread = std::thread::Builder::new().name("tom-log".into());
            drop(thread.spawn(|| self.write_forever()));
        });
        let mut queue = self.queue.lock();
        if queue.bytes.len() + lines.len() > MAX_QUEUED {
            queue.dropped += 1;
        } else {
            queue.bytes.extend_from_slice(lines);
            self.changed.notify_all();
        }
    }

    /// Waits a little for what is queued to be written.
    pub(crate) fn flush_all() {
        for sink in [&STDOUT, &STDERR] {
            sink.changed.wait_while_for(
                &mut sink.queue.lock(),
                |queue| queue.is_writing || !queue.bytes.is_empty(),
                FLUSH_TIMEOUT,
            );
        }
    }

    fn write_forever(&self) {
        let mut bytes = Vec::new();
        loop {
            let mut queue = self.queue.lock();
            self.changed.wait_while(&mut queue, |queue| queue.bytes.is_empty());
            // The two buffers take turns, so that neither has to grow again.
            bytes.clear();
            std::mem::swap(&mut bytes, &mut queue.bytes);
            let dropped = std::mem::take(&mut queue.dropped);
            queue.is_writing = true;
            drop(queue);
            // There is nowhere to report that a log cannot be written.
            _ = (self.output)(&bytes);
            if dropped > 0 {
                print_status(format_args!("{dropped} log entries were dropped, because the output could not keep up"));
            }
            self.queue.lock().is_writing = false;
            self.changed.notify_all();
            std::thread::sleep(GATHER);
        }
    }
}

/// Takes `tracing`'s events, each in one write. A cause may quote anything that a client or an upstream sent.
impl Write for &'static Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let event = String::from_utf8_lossy(bytes);
        let line = event.trim_end_matches('\n');
        self.push([&*redact::message(line), &event[line.len()..]].concat().as_bytes());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
