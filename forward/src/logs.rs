//! Logs on stderr: readable on a terminal, and JSON elsewhere. A reader who stalls costs lines, and
//! never stops the traffic.

use std::{
    env,
    io::{self, IsTerminal, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{
    filter::Targets,
    fmt::{self, MakeWriter, format::debug_fn},
    prelude::*,
};

/// Lines that may wait for the writer's thread.
const BACKLOG: usize = 2048;
/// What a pipe that has room takes without blocking.
const PIPE_BUF: usize = 4096;
const STALL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

static WRITER_THREAD: Mutex<Option<WorkerGuard>> = Mutex::new(None);

/// Writes from a thread of its own, for a process in which others write to stderr too.
pub fn start(level: LevelFilter) {
    let (writer, thread) =
        NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).finish(io::stderr());
    *WRITER_THREAD.lock() = Some(thread);
    subscribe(level, writer);
}

/// Writes in place. With a second thread, each system call of the first would cost more.
pub fn start_without_thread(level: LevelFilter) {
    subscribe(level, || Wary);
}

/// Writes out the lines that are waiting.
pub(crate) fn flush() {
    crate::trail::close_access_log();
    WRITER_THREAD.lock().take();
}

fn subscribe(level: LevelFilter, writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) {
    // Libraries have their own idea of `debug`, which is too much to read.
    let ours = ["tidegate", "queue_proxy", "activator", "autoscaler"].map(|target| (target, level));
    let filter = Targets::new().with_default(level.min(LevelFilter::WARN)).with_targets(ours);
    // Its warnings may quote credentials, and the errors that matter reach the caller.
    let filter = filter.with_target("aws_", LevelFilter::OFF);
    // Reporting a closed stderr would panic.
    let format = fmt::layer().with_target(false).with_writer(writer).log_internal_errors(false);
    let asks_for_text = || env::var_os("TIDEGATE_LOG_FORMAT").map(|format| format != "json");
    let format = match asks_for_text().unwrap_or(io::stderr().is_terminal()) {
        // Other fields repeat the message, for programs.
        true => format
            .with_ansi(wants_colour(io::stderr()))
            .fmt_fields(debug_fn(|out, field, value| match field.name() {
                "message" => out.write_str(&printable(&format!("{value:?}"))),
                _ => Ok(()),
            }))
            .boxed(),
        false => format.json().flatten_event(true).boxed(),
    };
    _ = tracing_subscriber::registry().with(format).with(filter).try_init();
}

/// Whether `stream` is a terminal whose user has not asked for plain text.
pub fn wants_colour(stream: impl IsTerminal) -> bool {
    stream.is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Text from outside must not steer a terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', " ")
}

/// Looks for room before it writes. It waits once for a stalled reader, and then drops lines.
struct Wary;

impl Write for Wary {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        static IS_STALLED: AtomicBool = AtomicBool::new(false);
        let (stderr, patience) =
            (io::stderr(), if IS_STALLED.load(Relaxed) { Timespec::default() } else { STALL });
        let has_room = poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], Some(&patience))? > 0;
        IS_STALLED.store(!has_room, Relaxed);
        if has_room { (&stderr).write(&line[..line.len().min(PIPE_BUF)]) } else { Ok(line.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
