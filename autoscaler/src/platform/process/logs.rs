//! A replica's output, with its name before each line.

use std::{
    io::{self, Write},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader},
    process::Child,
    task::{JoinSet, spawn_blocking},
    time::timeout,
};

/// A longer line is printed in pieces.
const LINE_SIZE: u64 = 64 << 10;
const QUOTE_SIZE: usize = 300;

pub(super) struct Logs {
    relays: JoinSet<()>,
    last_error: Arc<Mutex<Vec<u8>>>,
}

impl Logs {
    /// Passes the child's stdout and stderr on to ours.
    pub(super) fn relay(name: &str, child: &mut Child) -> Self {
        let (mut relays, last_error) = (JoinSet::new(), Arc::<Mutex<Vec<u8>>>::default());
        let prefix = format!("[{name}] ");
        if let Some(out) = child.stdout.take() {
            relays.spawn(relay(out, prefix.clone(), io::stdout, |_| {}));
        }
        if let Some(errors) = child.stderr.take() {
            let last = last_error.clone();
            relays.spawn(relay(errors, prefix, io::stderr, move |line| {
                if !line.trim_ascii().is_empty() {
                    line[..line.len().min(QUOTE_SIZE)].clone_into(&mut last.lock());
                }
            }));
        }
        Self { relays, last_error }
    }

    /// The last line on stderr of a child that has ended.
    pub(super) async fn last_words(&mut self) -> Option<String> {
        self.drain(Duration::from_millis(20)).await;
        let line = String::from_utf8_lossy(&self.last_error.lock()).replace(char::is_control, " ");
        Some(line.trim().to_owned()).filter(|line| !line.is_empty())
    }

    pub(super) async fn finish(mut self) {
        self.drain(Duration::from_secs(1)).await;
    }

    /// The pipes stay open for as long as any descendant holds them, hence the limit.
    async fn drain(&mut self, limit: Duration) {
        _ = timeout(limit, async { while self.relays.join_next().await.is_some() {} }).await;
    }
}

/// A slow `sink` slows the app, as it would without us. A closed one does not stop it.
async fn relay<W: Write + 'static>(
    source: impl AsyncRead + Unpin,
    prefix: String,
    sink: fn() -> W,
    on_line: impl Fn(&[u8]),
) {
    let (mut source, mut batch) = (BufReader::new(source), Vec::new());
    loop {
        batch.extend_from_slice(prefix.as_bytes());
        let start = batch.len();
        if !matches!((&mut source).take(LINE_SIZE).read_until(b'\n', &mut batch).await, Ok(1..)) {
            return;
        }
        on_line(&batch[start..]);
        if !batch.ends_with(b"\n") {
            batch.push(b'\n');
        }
        if !source.buffer().contains(&b'\n') {
            let lines = std::mem::take(&mut batch);
            _ = spawn_blocking(move || sink().write_all(&lines)).await;
        }
    }
}
