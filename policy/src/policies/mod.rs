//! The policies: from samples to the count that they advise.

mod backlog;
mod decider;
mod history;
mod knative;
mod peak;
mod rules;
mod stabilized;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use self::decider::Decision;
pub(crate) use self::decider::excess_burst_capacity;
use self::{backlog::Backlog, knative::Knative, rules::Rules, stabilized::Stabilized};
use crate::{
    Second, Settings,
    feeds::{Feeds, Sample},
    record::{Input, Reason},
    schedule::Bounds,
    settings::PolicyName,
};

/// 2.1 / 0.7 is just over 3, and must not ask for a fourth replica.
const SLACK: f64 = 1e-9;

pub(crate) trait Policy {
    /// Called once for each `interval`.
    fn advise(&mut self, situation: &Situation<'_>) -> Advice;

    /// Called with each second's value, for a policy that needs more than samples.
    fn record(&mut self, _settings: &Settings, _at: Second, _signal: &str, _value: f64) {}

    /// A request has raised the count from zero.
    fn note_wake(&mut self, _now: Second, _count: u32) {}
}

/// What a policy goes by.
pub(crate) struct Situation<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) feeds: &'a Feeds,
    pub(crate) now: Second,
    /// The count that has been asked for, ready or not.
    pub(crate) current: u32,
    pub(crate) ready: u32,
    pub(crate) bounds: Bounds,
    pub(crate) last_change: Option<Second>,
    /// Of this service or of another in its `cooldown-group`.
    pub(crate) last_rise: Option<Second>,
}

#[derive(Clone, Debug)]
pub(crate) struct Advice {
    pub(crate) count: u32,
    pub(crate) reason: Reason,
    /// When the reason lapses, if it is a matter of time.
    pub(crate) until: Option<Second>,
    pub(crate) inputs: Vec<Input>,
    /// Knative's figures for the request load.
    pub(crate) decision: Option<Decision>,
}

/// A policy's memory, as it is stored.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Memory {
    Knative(Knative),
    Stabilized(Stabilized),
    Backlog(Backlog),
    Rules(Rules),
}

impl Memory {
    pub(crate) fn new(settings: &Settings, now: Second, ready: u32) -> Self {
        match settings.policy {
            PolicyName::Knative => Self::Knative(Knative::new(settings, now, ready)),
            PolicyName::Stabilized => Self::Stabilized(Stabilized::default()),
            PolicyName::Backlog => Self::Backlog(Backlog::default()),
            PolicyName::Rules => Self::Rules(Rules::default()),
        }
    }

    pub(crate) fn name(&self) -> PolicyName {
        match self {
            Self::Knative(_) => PolicyName::Knative,
            Self::Stabilized(_) => PolicyName::Stabilized,
            Self::Backlog(_) => PolicyName::Backlog,
            Self::Rules(_) => PolicyName::Rules,
        }
    }

    pub(crate) fn policy(&mut self) -> &mut dyn Policy {
        match self {
            Self::Knative(it) => it,
            Self::Stabilized(it) => it,
            Self::Backlog(it) => it,
            Self::Rules(it) => it,
        }
    }
}

impl Situation<'_> {
    fn sample(&self, signal: &str) -> Option<Sample> {
        self.feeds.sample(self.now, signal)
    }

    /// What each signal with a figure per replica asks for at its peak.
    fn peak_inputs(&self) -> Vec<Input> {
        let input = |(signal, per_replica): (&str, f64)| {
            let last = self.sample(signal).map(|sample| sample.peak);
            let wants = last.map(|value| whole(value / per_replica));
            Input { last, per_replica: Some(per_replica), wants, ..Input::of(signal) }
        };
        self.settings.demands().map(input).collect()
    }
}

impl Advice {
    pub(crate) fn new(count: u32, reason: Reason, inputs: Vec<Input>) -> Self {
        Self { count, reason, until: None, inputs, decision: None }
    }

    /// Changes the count, and with it the reason. The same count keeps the reason that it has.
    pub(crate) fn amend(&mut self, count: u32, reason: Reason) {
        if count != self.count {
            (self.count, self.reason, self.until) = (count, reason, None);
        }
    }

    /// The same, for a reason that lapses.
    pub(crate) fn defer(&mut self, count: u32, reason: Reason, until: Second) {
        if count != self.count {
            (self.count, self.reason, self.until) = (count, reason, Some(until));
        }
    }

    pub(crate) fn keep_within(&mut self, bounds: Bounds) {
        self.amend(self.count.max(bounds.min.0), bounds.min.1);
        self.amend(self.count.min(bounds.max.0), bounds.max.1);
    }

    pub(crate) fn lacks_data(&self) -> bool {
        self.inputs.iter().any(|input| input.last.is_none())
    }
}

fn whole(replicas: f64) -> u32 {
    (replicas - SLACK).ceil().min(i32::MAX.into()) as u32
}

fn largest(inputs: &[Input]) -> Option<u32> {
    inputs.iter().filter_map(|input| input.wants).max()
}
