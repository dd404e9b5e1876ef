//! Replicas that an outside platform runs, of which we know only the count.

use std::{sync::Arc, time::Duration};

use tidegate_policy::Settings;

use super::{Census, Goal, Routed};
use crate::{
    connector::Connector,
    platform::remote::{Driver, Remote, Seen},
    scrape::Round,
};

/// Counts change seldom behind our back, and a write is preceded by a reading anyway.
const SHORTEST_PERIOD: Duration = Duration::from_secs(5);

pub(crate) struct Counted {
    service: Arc<str>,
    driver: Driver,
    seen: Seen,
}

impl Counted {
    pub(crate) fn new(service: Arc<str>, remote: Arc<Connector<dyn Remote>>) -> Self {
        Self { driver: Driver::start(service.clone(), remote), service, seen: Seen::default() }
    }

    pub(crate) fn set_remote(&mut self, remote: &Arc<Connector<dyn Remote>>) {
        if self.driver.remote != *remote {
            *self = Self::new(self.service.clone(), remote.clone());
        }
    }

    /// Takes the latest reading. Gives its count if that is not of our choosing.
    pub(crate) fn observe(&mut self) -> Option<u32> {
        let before = std::mem::replace(&mut self.seen, self.driver.seen());
        self.seen.count.filter(|_| before.epoch != self.seen.epoch).map(|count| count.asked)
    }

    /// The fewest and the most that the platform can run, once it has been read.
    pub(crate) fn range(&self) -> Option<(u32, u32)> {
        self.seen
            .count
            .map(|count| (self.driver.remote.client.least(), count.most.unwrap_or(u32::MAX)))
    }

    /// A service that is leaving keeps the count that it has.
    pub(crate) fn reconcile(&self, goal: &Goal<'_>) {
        let count = self
            .range()
            .filter(|_| goal.is_staying)
            .map(|(least, most)| goal.desired.min(most).max(least));
        self.driver.order(
            count.zip(Some(self.seen.epoch)),
            goal.settings.reading_period().max(SHORTEST_PERIOD),
        );
    }

    pub(crate) fn census(&self) -> Census {
        let (asked, running) = self.seen.count.map_or((0, 0), |count| (count.asked, count.running));
        Census {
            ready: running.min(asked),
            starting: asked.saturating_sub(running),
            stopping: running.saturating_sub(asked),
        }
    }

    /// None of them is ours to wait for.
    pub(crate) fn is_empty(&self) -> bool {
        true
    }

    pub(crate) fn failure(&self) -> Option<&str> {
        None
    }

    pub(crate) fn error(&self) -> Option<&str> {
        self.seen.error.as_deref()
    }

    pub(crate) fn routed(&self) -> impl Iterator<Item = Routed<'_>> {
        std::iter::empty()
    }

    pub(crate) fn scrape_round(&self, _: &Settings) -> Option<Round> {
        None
    }
}
