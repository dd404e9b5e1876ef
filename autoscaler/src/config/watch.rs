//! Notices that the file should be read again.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::{signal::unix::Signal, task::spawn_blocking, time::sleep};

use super::{Config, ConfigError};

/// Polling sees through symlink swaps, renames and network mounts, where events do not.
const PERIOD: Duration = Duration::from_millis(250);

/// The inode, the size, and the time of the last change. `None` if the file is missing.
type Stamp = Option<(u64, u64, i64, i64)>;

#[derive(Debug)]
pub(crate) struct Watcher {
    path: PathBuf,
    /// The state of the file just before it was last read.
    read: Stamp,
}

impl Watcher {
    pub(super) fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), read: stamp(path) }
    }

    /// Reads the file when it has changed, or on `hangup`.
    pub(crate) async fn reload(&mut self, hangup: &mut Signal) -> Result<Config, ConfigError> {
        tokio::select! {
            () = self.changed() => {}
            Some(()) = hangup.recv() => {}
        }
        self.read = stamp(&self.path);
        let path = self.path.clone();
        let loaded = spawn_blocking(move || Config::load(&path)).await;
        loaded.unwrap_or_else(|error| Err(ConfigError { place: None, message: error.to_string() }))
    }

    /// Waits for the file to rest too, so that one which is being written is not read in part.
    async fn changed(&self) {
        let mut previous = self.read;
        loop {
            sleep(PERIOD).await;
            let current = stamp(&self.path);
            if current != self.read && current == previous {
                return;
            }
            previous = current;
        }
    }
}

/// A pipe, as in `tidegate up <(...)`, has no stamp: it cannot be read twice.
fn stamp(path: &Path) -> Stamp {
    let file = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}
