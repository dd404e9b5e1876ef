//! Runs the autoscaler's own [`Scaler`] over recorded load.

mod pool;
mod requests;
mod series;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use serde::Serialize;

use crate::{
    Decision, Observation, Scaler, Second, Settings, record::Record, settings::PolicyName,
};

/// A run takes time for each second, so a stray date must not stretch it over decades.
const SPAN_LIMIT: Second = 400 * 86_400;
const REPLICA_LIMIT: u32 = 100_000;

/// Recorded load.
#[derive(Clone, Debug)]
pub struct Trace(Content);

#[derive(Clone, Debug)]
enum Content {
    Series(series::Series),
    Requests(requests::Log),
}

/// The state at the end of one second. Seconds in which a request log is at rest are left out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Step {
    /// In the trace's own seconds.
    pub time: Second,
    /// The value of the `metric`, or else of the trace's first signal.
    pub load: Option<f64>,
    /// The requests without a slot.
    pub waiting: f64,
    /// The replicas that take requests.
    pub ready: u32,
    /// The count that has been asked for.
    pub replicas: u32,
    /// Whether the policy was due in this second.
    pub is_decision: bool,
    /// Its result within the bounds, before the way to and from zero has had its say.
    pub desired: Option<u32>,
    /// The figures of the policy `knative`.
    pub decision: Option<Decision>,
    /// What `tidegate explain` would show.
    pub records: Vec<Record>,
}

/// What a run has cost, and how its requests have fared.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// From the first row to the last, or to the end of the last request.
    pub seconds: f64,
    /// It includes replicas that are starting or draining.
    pub replica_seconds: f64,
    /// The most replicas at once.
    pub peak_replicas: u32,
    /// How often load found the count at zero.
    pub cold_starts: u64,
    /// Only a request log has these.
    #[serde(flatten)]
    pub requests: Option<Outcomes>,
}

/// How a log's requests have fared. Waits are in seconds, and of those that were served.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Outcomes {
    pub requests: u64,
    /// By a full queue, or after `queue-timeout`.
    pub refusals: u64,
    pub wait_mean: f64,
    pub wait_p50: f64,
    pub wait_p90: f64,
    pub wait_p95: f64,
    pub wait_p99: f64,
    pub wait_max: f64,
}

/// A run that would not end in reasonable time.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Error {
    #[error("the trace and its requests last more than {} days; check the unit of its times", SPAN_LIMIT / 86_400)]
    TooLong,
    #[error("the policy asks for more than {REPLICA_LIMIT} replicas; set `max-scale` or `target`")]
    TooManyReplicas,
}

impl Trace {
    /// A value of each of `signals` for each of `times`, in any order. A value stands until the
    /// next time, and `None` is a lack of data. With `ready`, those counts are replayed.
    pub fn series(
        times: &[f64],
        signals: Vec<(Arc<str>, Vec<Option<f64>>)>,
        ready: Option<Vec<u32>>,
    ) -> Self {
        Self(Content::Series(series::Series::new(times, signals, ready)))
    }

    /// Each request's arrival and duration in seconds, in any order.
    pub fn requests(requests: Vec<(f64, f64)>) -> Self {
        Self(Content::Requests(requests::Log::new(requests)))
    }

    /// Its first and last second. A log's requests run on after that.
    pub fn span(&self) -> (Second, Second) {
        match &self.0 {
            Content::Series(series) => series.span(),
            Content::Requests(log) => log.span(),
        }
    }

    /// New replicas are ready after `start_time`, and those of `initial-scale` from the outset.
    pub fn run(
        &self,
        settings: &Settings,
        start_time: Duration,
        mut observe: impl FnMut(Step),
    ) -> Result<Summary, Error> {
        let (first, last) = self.span();
        if last.saturating_sub(first) > SPAN_LIMIT || first.unsigned_abs() > 1 << 40 {
            return Err(Error::TooLong);
        }
        match &self.0 {
            Content::Series(series) => series.run(settings, start_time.as_secs_f64(), &mut observe),
            Content::Requests(log) => log.run(settings, start_time.as_secs_f64(), &mut observe),
        }
    }
}

impl Step {
    /// Lets `scaler` decide, if the autoscaler would in this second.
    fn decide(scaler: &mut Scaler, settings: &Settings, time: Second, seen: Observation) -> Self {
        let mut step = Self { time, ready: seen.ready, ..Self::default() };
        if time % settings.decision_period() == 0 {
            step.is_decision = scaler.is_due(settings, time);
            scaler.decide(settings, time, seen);
            step.desired = scaler.advised();
            let has_figures = step.desired.is_some() && settings.policy == PolicyName::Knative;
            step.decision = has_figures.then(|| *scaler.decision());
        }
        Self { replicas: scaler.desired(), records: scaler.take_records(), ..step }
    }
}
