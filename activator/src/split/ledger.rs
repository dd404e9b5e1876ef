//! What has happened to one backend's requests since the last report.

use std::{collections::BTreeMap, mem};

use parking_lot::Mutex;
use tidegate_proto::link::{BackendReport, Cohort};
use tokio::time::Instant;

/// The seconds that are kept while no autoscaler takes them: the longest `slow-window`.
const KEPT: usize = 3600;

pub(super) struct Ledger {
    epoch: Instant,
    news: Mutex<News>,
}

#[derive(Default)]
struct News {
    failure: String,
    /// By the second in which their requests began.
    cohorts: BTreeMap<u64, Cohort>,
}

pub(super) enum Verdict {
    Answered,
    Failed(String),
    /// It says nothing about the backend.
    Void,
}

/// One request, which counts from its start. If its caller leaves, it stands only if it was slow.
pub(super) struct Line<'a> {
    ledger: &'a Ledger,
    second: u64,
    is_slow: bool,
    stands: bool,
}

impl Default for Ledger {
    fn default() -> Self {
        Self { epoch: Instant::now(), news: Mutex::default() }
    }
}

impl Ledger {
    pub(super) fn open(&self) -> Line<'_> {
        let second = self.epoch.elapsed().as_secs();
        self.add(second, 1, 0);
        Line { ledger: self, second, is_slow: false, stands: false }
    }

    pub(super) fn fail(&self, cause: String) {
        self.news.lock().failure = cause;
    }

    pub(super) fn take_report(&self, split: &str, backend: &str) -> Option<BackendReport> {
        let News { failure, cohorts } = mem::take(&mut *self.news.lock());
        let now = self.epoch.elapsed().as_secs();
        let aged = |(second, cohort)| Cohort { age: now.saturating_sub(second) as u32, ..cohort };
        (!failure.is_empty() || !cohorts.is_empty()).then(|| BackendReport {
            split: split.into(),
            backend: backend.into(),
            failure,
            cohorts: cohorts.into_iter().map(aged).collect(),
        })
    }

    fn add(&self, second: u64, total: i32, slow: i32) {
        let cohorts = &mut self.news.lock().cohorts;
        let cohort = cohorts.entry(second).or_default();
        (cohort.total, cohort.slow) = (cohort.total + total, cohort.slow + slow);
        if cohorts.len() > KEPT {
            cohorts.pop_first();
        }
    }
}

impl Line<'_> {
    pub(super) fn mark_slow(&mut self) {
        (self.is_slow, self.stands) = (true, true);
        self.ledger.add(self.second, 0, 1);
    }

    pub(super) fn close(mut self, verdict: Verdict) {
        self.stands = matches!(verdict, Verdict::Answered);
        if let Verdict::Failed(cause) = verdict {
            self.ledger.fail(cause);
        }
    }
}

impl Drop for Line<'_> {
    fn drop(&mut self) {
        if !self.stands {
            self.ledger.add(self.second, -1, -i32::from(self.is_slow));
        }
    }
}
