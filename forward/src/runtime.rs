//! What each program does to its process at start.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    process::ExitCode,
    time::Duration,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    runtime::Builder,
    signal::unix::{Signal, SignalKind, signal},
};
use tracing::level_filters::LevelFilter;

/// Sends logs to stderr and raises the limit on open files as far as is allowed.
pub fn prepare(level: LevelFilter) {
    use tracing_subscriber::{filter::Targets, fmt, prelude::*};

    // Libraries have their own idea of `debug`, which is too much to read.
    let filter =
        Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("tidegate", level);
    let filter = ["queue_proxy", "activator", "autoscaler"]
        .into_iter()
        .fold(filter, |filter, program| filter.with_target(program, level));
    let format = fmt::layer().with_target(false).with_ansi(io::stderr().is_terminal());
    // Reporting a closed stderr would panic.
    let format = format.with_writer(io::stderr).log_internal_errors(false);
    _ = tracing_subscriber::registry().with(format).with(filter).try_init();

    // macOS refuses an unlimited count, and anything above its own ceiling.
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = [maximum.unwrap_or(u64::MAX).min(1 << 20), 10_240];
    let mut higher = wanted.into_iter().filter(|limit| current.is_some_and(|now| now < *limit));
    higher
        .any(|limit| setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum }).is_ok());
}

/// SIGTERM and SIGINT. Catching them also makes them work on PID 1.
#[derive(Debug)]
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    /// Starts to catch both signals.
    pub fn catch() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// Waits for the next of them.
    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Runs a program's `main`, and prints its error with every cause on one line.
pub fn run<E: Display>(
    mut runtime: Builder,
    main: impl Future<Output = Result<(), E>>,
) -> ExitCode {
    let outcome =
        runtime.enable_all().build().map_err(|error| error.to_string()).and_then(|runtime| {
            let outcome = runtime.block_on(main).map_err(|error| format!("{error:#}"));
            // A write to a stalled pipe must not keep the process alive.
            runtime.shutdown_timeout(Duration::from_secs(1));
            outcome
        });
    let Err(message) = outcome else { return ExitCode::SUCCESS };
    _ = writeln!(io::stderr(), "error: {message}");
    ExitCode::FAILURE
}

/// A runtime with a thread for each core that the process may use.
pub fn on_all_cores() -> Builder {
    match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    }
}
