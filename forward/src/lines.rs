//! The writer behind an access log.

use std::{
    io::{self, IsTerminal, Write},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

/// Lines that may wait for stdout, since requests must not.
const BACKLOG: usize = 8192;

/// A log of requests on stdout. When that is too slow, lines are dropped and counted.
pub struct Lines {
    out: NonBlocking,
    writer: Mutex<Option<WorkerGuard>>,
    reported_losses: AtomicUsize,
    pub(crate) is_terminal: bool,
}

impl Lines {
    /// Starts the thread that writes.
    pub fn on_stdout() -> Self {
        let (out, writer) =
            NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).finish(io::stdout());
        let (writer, is_terminal) = (Mutex::new(Some(writer)), io::stdout().is_terminal());
        Self { out, writer, reported_losses: AtomicUsize::new(0), is_terminal }
    }

    /// Adds a line.
    pub fn write(&self, line: String) {
        _ = self.out.clone().write_all((line + "\n").as_bytes());
        let lost = self.out.error_counter().dropped_lines();
        if lost > self.reported_losses.load(Relaxed) * 10 {
            self.reported_losses.store(lost, Relaxed);
            tracing::warn!("stdout is too slow for the request log; lines dropped so far: {lost}");
        }
    }

    /// Writes out the lines that are waiting.
    pub fn close(&self) {
        self.writer.lock().take();
    }
}
