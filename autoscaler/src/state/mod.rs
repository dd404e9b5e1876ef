//! The folder `state-dir`: what the policies remember, and the journal of their decisions.

mod journal;
mod memory;
mod snapshot;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, File, TryLockError},
    io,
    path::Path,
    sync::Arc,
};

use anyhow::{Context, anyhow};
use tidegate_policy::{Scaler, Second, split::Weights};
use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};
use tracing::{info, warn};

pub(crate) use self::memory::Memory;
use self::{journal::Journal, snapshot::Snapshot};
use crate::history::{History, Line};

/// Writes that may wait for a slow disk.
const BACKLOG: usize = 256;

/// Writes from a thread of its own, so that a slow or full disk delays no decision.
struct Store {
    writes: mpsc::Sender<Write>,
    /// A snapshot may be large, so only one waits at a time.
    waiting: Arc<()>,
    writer: JoinHandle<()>,
}

enum Write {
    Lines(Vec<Line>),
    Snapshot(Box<Snapshot>, Arc<()>),
}

/// What an earlier run has left.
#[derive(Default)]
struct Legacy {
    saved_at: Second,
    services: HashMap<Arc<str>, Heirloom>,
    splits: BTreeMap<Arc<str>, Weights>,
    history: History,
}

pub(crate) enum Heirloom {
    Scaler {
        scaler: Box<Scaler>,
        saved_at: Second,
    },
    /// Of a service at rest, or from the journal where the state is lost.
    Count(u32),
}

impl Store {
    fn open(folder: &Path) -> anyhow::Result<(Self, Legacy)> {
        Self::try_open(folder).with_context(|| format!("cannot keep state in {}", folder.display()))
    }

    fn try_open(folder: &Path) -> anyhow::Result<(Self, Legacy)> {
        fs::create_dir_all(folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => anyhow!("another Tidegate is using it"),
            TryLockError::Error(error) => error.into(),
        })?;
        let mut legacy = Legacy::default();
        let journal = Journal::open(folder, &mut legacy)?;
        if let Some(snapshot) = Snapshot::read(folder)? {
            snapshot.bequeath(&mut legacy);
        }

        let ((writes, queue), folder) = (mpsc::channel(BACKLOG), folder.to_owned());
        let writer = spawn_blocking(move || {
            write_all(queue, journal, &folder);
            drop(lock);
        });
        Ok((Self { writes, waiting: Arc::default(), writer }, legacy))
    }

    fn append(&self, lines: Vec<Line>) {
        if !lines.is_empty() && self.writes.try_send(Write::Lines(lines)).is_err() {
            warn!("the disk of `state-dir` is too slow; the journal misses some decisions");
        }
    }

    /// Whether the previous snapshot has been written.
    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.waiting) == 1
    }

    fn save(&self, snapshot: Snapshot) {
        _ = self.writes.try_send(Write::Snapshot(snapshot.into(), self.waiting.clone()));
    }

    /// Waits for what has not been written yet.
    async fn close(self) {
        drop(self.writes);
        _ = self.writer.await;
    }
}

fn write_all(mut queue: mpsc::Receiver<Write>, mut journal: Journal, folder: &Path) {
    let mut is_failing = [false; 2];
    while let Some(write) = queue.blocking_recv() {
        let (is_failing, what, outcome): (_, _, io::Result<()>) = match write {
            Write::Lines(lines) => (&mut is_failing[0], "journal", journal.append(&lines)),
            Write::Snapshot(snapshot, _waiting) => {
                (&mut is_failing[1], "state", snapshot.write(folder))
            }
        };
        match (std::mem::replace(is_failing, outcome.is_err()), outcome) {
            (false, Err(error)) => {
                warn!("cannot write the {what} in {}: {error}", folder.display());
            }
            (true, Ok(())) => info!("the {what} is being written again"),
            _ => {}
        }
    }
}
