//! The folder that `test-app` runs in: its journal, and the gates that hold it.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use crate::until_some;

pub struct Yard(TempDir);

/// A line of the journal: `start`, `request` or `term`.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub event: String,
    pub pid: u32,
    /// The requests that the process had, this one included.
    pub at_once: u32,
    pub id: String,
}

impl Default for Yard {
    fn default() -> Self {
        Self(TempDir::new().unwrap())
    }
}

impl Yard {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn open(&self, gate: &str) {
        self.write(gate, "");
    }

    /// Replaces a file in one step.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (draft, path) = (self.path().join("draft"), self.path().join(name));
        fs::write(&draft, content).unwrap();
        fs::rename(draft, &path).unwrap();
        path
    }

    pub fn entries(&self, event: &str) -> Vec<Entry> {
        let journal = fs::read_to_string(self.path().join("journal")).unwrap_or_default();
        let lines = journal.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let entries = lines.map(|line| {
            let [event, pid, at_once, id] = line.split(' ').collect::<Vec<_>>().try_into().unwrap();
            let (pid, at_once) = (pid.parse().unwrap(), at_once.parse().unwrap());
            Entry { event: event.into(), pid, at_once, id: id.into() }
        });
        entries.filter(|entry| entry.event == event).collect()
    }

    /// Waits for at least `count` entries of a kind.
    pub async fn awaited(&self, count: usize, event: &str) -> Vec<Entry> {
        let found = async || Some(self.entries(event)).filter(|entries| entries.len() >= count);
        until_some(&format!("the journal has {count} of `{event}`"), found).await
    }

    pub fn request_ids(&self) -> Vec<String> {
        self.entries("request").into_iter().map(|entry| entry.id).collect()
    }

    /// No request ran twice, no replica had more than `limit`, and none was signalled while busy.
    pub fn assert_orderly(&self, limit: u32) {
        let (requests, mut seen) = (self.entries("request"), HashSet::new());
        assert_eq!(requests.iter().find(|it| !seen.insert(&it.id)), None, "a request ran twice");
        assert_eq!(requests.iter().find(|it| it.at_once > limit), None, "the limit was exceeded");
        assert_eq!(
            self.entries("term").iter().find(|it| it.at_once > 0),
            None,
            "signalled while busy"
        );
    }
}
