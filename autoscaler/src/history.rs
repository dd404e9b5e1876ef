//! The recent decisions that `explain` shows. Each also goes to the log and to the journal.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use tracing::info;

/// For each service.
pub(crate) const KEPT: usize = 100;

/// A decision as JSON, which is smaller than its parts and keeps a later release's fields.
pub(crate) type Line = Arc<RawValue>;

#[derive(Default)]
pub(crate) struct History {
    recent: HashMap<Arc<str>, VecDeque<Line>>,
    unwritten: Vec<Line>,
}

/// The answer of `GET /explain/NAME`.
#[derive(Serialize)]
pub(crate) struct Explanation {
    pub(crate) service: String,
    /// Oldest first.
    pub(crate) decisions: Vec<Line>,
    /// What is wrong at present.
    pub(crate) faults: Vec<String>,
}

#[derive(Serialize)]
struct Named<'a, T> {
    service: &'a str,
    #[serde(flatten)]
    record: &'a T,
}

impl History {
    /// `text` is the `record` in words.
    pub(crate) fn add(&mut self, service: &Arc<str>, record: &impl Serialize, text: &str) {
        let Ok(line) = to_raw_value(&Named { service, record }).map(Line::from) else { return };
        info!(service = &**service, decision = line.get(), "{service}: {text}");
        self.recall(service, line.clone());
        self.unwritten.push(line);
    }

    /// Takes a line from the journal.
    pub(crate) fn recall(&mut self, service: &Arc<str>, line: Line) {
        let lines = self.recent.entry(service.clone()).or_default();
        lines.drain(..lines.len().saturating_sub(KEPT - 1));
        lines.push_back(line);
    }

    pub(crate) fn of(&self, service: &str) -> Vec<Line> {
        self.recent.get(service).into_iter().flatten().cloned().collect()
    }

    pub(crate) fn forget(&mut self, service: &str) {
        self.recent.remove(service);
    }

    pub(crate) fn take_unwritten(&mut self) -> Vec<Line> {
        std::mem::take(&mut self.unwritten)
    }
}
