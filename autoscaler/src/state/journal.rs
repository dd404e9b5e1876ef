//! `decisions.jsonl`, and the file before it.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Heirloom, Legacy};
use crate::history::Line;

/// Of each of the two files: about 15,000 decisions.
pub(super) const FILE_SIZE: u64 = 8 << 20;
/// Oldest first.
const NAMES: [&str; 2] = ["decisions.1.jsonl", "decisions.jsonl"];

pub(super) struct Journal {
    paths: [PathBuf; 2],
}

#[derive(Deserialize)]
struct Gist {
    service: Arc<str>,
    to: Option<u32>,
}

impl Journal {
    /// Gives `legacy` the recent decisions, and the count that each service last had.
    pub(super) fn open(folder: &Path, legacy: &mut Legacy) -> io::Result<Self> {
        let paths = NAMES.map(|name| folder.join(name));
        for path in paths.iter().filter(|path| path.exists()) {
            for line in BufReader::new(File::open(path)?.take(2 * FILE_SIZE)).split(b'\n') {
                let Ok(line) = serde_json::from_slice::<Box<RawValue>>(&line?) else { continue };
                let Ok(Gist { service, to }) = serde_json::from_str(line.get()) else { continue };
                legacy.history.recall(&service, line.into());
                legacy.services.extend(to.map(|count| (service, Heirloom::Count(count))));
            }
        }
        Ok(Self { paths })
    }

    /// The file is opened each time, so that it may be moved or removed meanwhile.
    pub(super) fn append(&mut self, lines: &[Line]) -> io::Result<()> {
        let [previous, current] = &self.paths;
        let open = || File::options().read(true).append(true).create(true).open(current);
        let mut file = open()?;
        let (mut size, mut last) = (file.metadata()?.len(), [b'\n']);
        // A crash or a full disk may have left half a line.
        file.read_at(&mut last, size.saturating_sub(1))?;
        let mut gap = if last == [b'\n'] { "" } else { "\n" };
        for line in lines {
            let text = format!("{}{line}\n", std::mem::take(&mut gap));
            if size + text.len() as u64 > FILE_SIZE {
                fs::rename(current, previous)?;
                (file, size) = (open()?, 0);
            }
            file.write_all(text.as_bytes())?;
            size += text.len() as u64;
        }
        Ok(())
    }
}
