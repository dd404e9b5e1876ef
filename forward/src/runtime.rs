//! What each program does to its process at start.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    process::ExitCode,
    sync::mpsc,
    time::Duration,
};

use futures_util::future::select_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    runtime::Builder,
    signal::unix::{Signal, SignalKind, signal},
};

/// How long the exit waits for each thing that a stalled pipe could hold up.
const EXIT_WAIT: Duration = Duration::from_secs(1);

/// Raises the limit on open files as far as is allowed.
fn raise_file_limit() {
    // macOS refuses an unlimited count, and anything above its own ceiling.
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = [maximum.unwrap_or(u64::MAX).min(1 << 20), 10_240];
    let mut higher = wanted.into_iter().filter(|limit| current.is_some_and(|now| now < *limit));
    higher
        .any(|limit| setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum }).is_ok());
}

/// SIGTERM and SIGINT. Catching them also makes them work on PID 1.
#[derive(Debug)]
pub struct StopSignals(Vec<Signal>);

impl StopSignals {
    /// Starts to catch both signals.
    pub fn catch() -> io::Result<Self> {
        Ok(Self(vec![signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// Also stops when the terminal closes. Without a terminal, as under nohup, SIGHUP does nothing.
    pub fn or_hangup(mut self) -> io::Result<Self> {
        let hangup = signal(SignalKind::hangup())?;
        self.0.extend(io::stderr().is_terminal().then_some(hangup));
        Ok(self)
    }

    /// Waits for the next of them.
    pub async fn next(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}

/// Runs a program's `main`, and prints its error with every cause on one line.
pub fn run<E: Display>(
    mut runtime: Builder,
    main: impl Future<Output = Result<(), E>>,
) -> ExitCode {
    raise_file_limit();
    let outcome =
        runtime.enable_all().build().map_err(|error| error.to_string()).and_then(|runtime| {
            let outcome = runtime.block_on(main).map_err(|error| format!("{error:#}"));
            runtime.shutdown_timeout(EXIT_WAIT);
            outcome
        });
    let code = if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    let (done, written) = mpsc::channel::<()>();
    _ = std::thread::Builder::new().spawn(move || {
        let _done = done;
        crate::logs::flush();
        if let Err(message) = outcome {
            _ = writeln!(io::stderr(), "error: {message}");
        }
    });
    _ = written.recv_timeout(EXIT_WAIT);
    code
}

/// A runtime with a thread for each core that the process may use.
pub fn on_all_cores() -> Builder {
    match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    }
}
