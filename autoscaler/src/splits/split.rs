//! One split: what its backends have done, and the changes that follow.

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use humantime::format_duration;
use jiff::Timestamp;
use serde::Serialize;
use tidegate_policy::{
    Second,
    split::{Deliveries, Delivery, Requests, Tally, Weights},
};
use tidegate_proto::{
    link::{self, BackendReport, Cohort, millis},
    status::{BackendStatus, SplitChange, SplitStatus},
};

use super::{DeliveryReport, DeliveryStatus};
use crate::{clock::Time, config::SplitSpec};

/// Every reason for a change, so that each has a count from the start.
const REASONS: [&str; 6] = ["failure", "slow", "slow-delivery", "restore", "operator", "file"];

pub(super) struct Split {
    name: Arc<str>,
    pub(super) spec: SplitSpec,
    pub(super) weights: Weights,
    /// Of each backend.
    requests: Vec<Requests>,
    deliveries: Deliveries,
    counts: BTreeMap<String, u64>,
    unpublished: Vec<Change>,
}

/// A line of the journal. A service's has a number under `to`, so this one must not.
#[derive(Serialize)]
pub(super) struct Change {
    time: Timestamp,
    reason: &'static str,
    /// The one that was cut.
    #[serde(skip_serializing_if = "Option::is_none")]
    backend: Option<String>,
    backends: Vec<BackendStatus>,
    pub(super) text: String,
}

impl Split {
    pub(super) fn new(
        name: Arc<str>,
        spec: SplitSpec,
        earlier: Option<&Weights>,
        time: Time,
    ) -> Self {
        let resting = spec.backends.iter().map(|it| (it.name.clone(), it.weight));
        let mut weights = Weights::new(resting, time.now);
        let was_reset = earlier.is_some_and(|earlier| !weights.inherit(earlier));
        let mut split = Self {
            requests: vec![Requests::default(); spec.backends.len()],
            deliveries: Deliveries::default(),
            counts: REASONS.map(|reason| (reason.to_owned(), 0)).into(),
            unpublished: Vec::new(),
            name,
            spec,
            weights,
        };
        if was_reset {
            split.record("file", None, "The file has other backends or weights", time);
        }
        split
    }

    /// What is known of the backends is kept while they are the same.
    pub(super) fn with(self, spec: SplitSpec, time: Time) -> Self {
        let names =
            |spec: &SplitSpec| spec.backends.iter().map(|it| it.name.clone()).collect::<Vec<_>>();
        let mut next = Self::new(self.name, spec, Some(&self.weights), time);
        if names(&self.spec) == names(&next.spec) {
            (next.requests, next.deliveries) = (self.requests, self.deliveries);
        }
        next.counts.iter_mut().for_each(|(reason, count)| *count += self.counts[reason]);
        next.unpublished.splice(..0, self.unpublished);
        next
    }

    pub(super) fn on_report(&mut self, report: BackendReport, time: Time) {
        let Ok(backend) = self.index(&report.backend) else { return };
        for Cohort { age, total, slow } in report.cohorts {
            let tally = Tally { slow: slow.into(), total: total.into() };
            self.requests[backend].add(time.now - Second::from(age), tally);
        }
        if !report.failure.is_empty() && self.weights.cut(backend, &[], &self.spec.tuning, time.now)
        {
            let cause = format!("{} failed: {}", report.backend, report.failure);
            self.record("failure", Some(backend), &cause, time);
        }
    }

    /// Takes all of the reports or none.
    pub(super) fn on_deliveries(
        &mut self,
        reports: &[DeliveryReport],
        now: Second,
    ) -> Result<(), String> {
        let delivery = |report: &DeliveryReport| match (&report.status, &report.backend) {
            (DeliveryStatus::Sent, Some(name)) => {
                self.index(name).map(|backend| Delivery::Sent { backend })
            }
            (DeliveryStatus::Sent, None) => Err("a report of `sent` needs a `backend`".into()),
            (DeliveryStatus::Delivered, _) => Ok(Delivery::Delivered),
            (DeliveryStatus::Failed, _) => Ok(Delivery::Failed),
        };
        let deliveries = reports.iter().map(delivery).collect::<Result<Vec<_>, _>>()?;
        for (report, delivery) in reports.iter().zip(deliveries) {
            self.deliveries.report(&report.id, delivery, now);
        }
        Ok(())
    }

    /// Slowness comes first, so that a slow backend is not restored and cut in one second.
    pub(super) fn tick(&mut self, before: Second, time: Time) {
        let tuning = self.spec.tuning.clone();
        let period = tuning.slow_check_interval.as_secs() as Second;
        if time.now / period > before / period {
            let tallies: Vec<_> =
                self.requests.iter_mut().map(|it| it.tally(&tuning, time.now)).collect();
            self.cut_slow("slow", &tallies, "requests", tuning.slow_after, time);
            let tallies = self.deliveries.tallies(tallies.len(), &tuning, time.now);
            self.cut_slow(
                "slow-delivery",
                &tallies,
                "deliveries",
                tuning.slow_delivery_after,
                time,
            );
        }
        if self.weights.restore(&tuning, time.now) {
            let cause =
                format!("Nothing has changed for {}", format_duration(tuning.restore_after));
            self.record("restore", None, &cause, time);
        }
    }

    /// Makes all of the change or none.
    pub(super) fn change(&mut self, change: &SplitChange, time: Time) -> Result<(), String> {
        let mut weights = self.weights.clone();
        for (name, enabled) in &change.enabled {
            weights.enable(self.index(name)?, *enabled, time.now);
        }
        let chosen = change.weights.iter().map(|(name, weight)| Ok((self.index(name)?, *weight)));
        let chosen = chosen.collect::<Result<Vec<_>, String>>()?;
        if !chosen.is_empty() {
            weights.set(&chosen, time.now).map_err(|error| error.to_string())?;
        } else if change.enabled.is_empty() {
            return Err("expected `weights` or `enabled`".into());
        }
        self.weights = weights;
        self.record("operator", None, "An operator has asked for it", time);
        Ok(())
    }

    pub(super) fn take_changes(&mut self) -> Vec<Change> {
        mem::take(&mut self.unpublished)
    }

    pub(super) fn route(&self) -> link::Split {
        let tuning = &self.spec.tuning;
        let backends = self.spec.backends.iter().zip(self.weights.backends());
        link::Split {
            name: self.name.to_string(),
            hosts: self.spec.hosts.clone(),
            backends: backends
                .map(|(it, now)| link::Backend {
                    weight: now.weight,
                    disabled: !now.enabled,
                    ..it.clone()
                })
                .collect(),
            timeouts: Some(link::Timeouts {
                queue: 0,
                response_start: millis(tuning.response_start_timeout),
                idle: millis(tuning.idle_timeout),
                request: millis(tuning.request_timeout),
            }),
            slow_after: if tuning.adaptive { millis(tuning.slow_after) } else { 0 },
        }
    }

    pub(super) fn status(&self) -> SplitStatus {
        let mut status = SplitStatus::default();
        (status.name, status.adaptive) = (self.name.to_string(), self.spec.tuning.adaptive);
        status.changes = self.counts.clone();
        for backend in self.weights.backends() {
            let it = status.backends.push_mut(BackendStatus::default());
            (it.name, it.enabled) = (backend.name.clone(), backend.enabled);
            (it.weight, it.resting) = (backend.weight, backend.resting);
        }
        status
    }

    fn cut_slow(
        &mut self,
        reason: &'static str,
        tallies: &[Tally],
        work: &str,
        limit: Duration,
        time: Time,
    ) {
        let slow = self.weights.slow(tallies, &self.spec.tuning);
        for &backend in &slow {
            if self.weights.cut(backend, &slow, &self.spec.tuning, time.now) {
                let (name, Tally { slow, total }) =
                    (&self.spec.backends[backend].name, tallies[backend]);
                let limit = format_duration(limit);
                let cause = format!("{name} is slow: {slow} of {total} {work} took over {limit}");
                self.record(reason, Some(backend), &cause, time);
            }
        }
    }

    fn record(&mut self, reason: &'static str, cut: Option<usize>, cause: &str, time: Time) {
        *self.counts.entry(reason.into()).or_default() += 1;
        let backends = self.status().backends;
        let share = |it: &BackendStatus| {
            format!("{} {}{}", it.name, it.weight, if it.enabled { "" } else { " (disabled)" })
        };
        let shares = backends.iter().map(share).collect::<Vec<_>>().join(", ");
        self.unpublished.push(Change {
            time: Timestamp::from_second(time.now + time.skew).unwrap_or_default(),
            backend: cut.map(|index| backends[index].name.clone()),
            text: format!("Weights are now {shares}. {cause}."),
            reason,
            backends,
        });
    }

    fn index(&self, backend: &str) -> Result<usize, String> {
        let names = || self.spec.backends.iter().map(|it| &*it.name);
        names().position(|name| name == backend).ok_or_else(|| {
            let known = names().collect::<Vec<_>>().join("`, `");
            format!("`{}` has no backend `{}`; it has `{known}`", self.name, backend.escape_debug())
        })
    }
}
