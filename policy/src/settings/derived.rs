//! What follows from several settings together.

use std::time::Duration;

use super::{Metric, PolicyName, Settings};
use crate::{
    DECISION_PERIOD, Second,
    record::Reason,
    schedule::Bounds,
    seconds,
    signal::{CONCURRENCY, Kind, LOAD, PER_MINUTE, RPS},
};

/// GOV.UK Notify's figures for one instance.
const MESSAGES_PER_REPLICA: f64 = 250.0;
const REQUESTS_PER_MINUTE: f64 = 1500.0;

impl Settings {
    /// How far back the policy looks.
    pub fn window(&self) -> Duration {
        let default = if self.policy == PolicyName::Rules { 10 } else { 1 };
        self.window.unwrap_or(Duration::from_mins(default))
    }

    /// How often a [`Scaler`](crate::Scaler) must be asked to decide.
    pub fn decision_period(&self) -> Second {
        if self.policy == PolicyName::Knative { DECISION_PERIOD } else { 1 }
    }

    /// How often an outside signal is worth reading.
    pub fn reading_period(&self) -> Duration {
        let period = if self.policy == PolicyName::Knative { 5 } else { self.interval_seconds() };
        self.interval.unwrap_or(Duration::from_secs(period.unsigned_abs()))
    }

    /// The services whose rises start this one's cooldown too.
    pub fn cooldown_group(&self) -> Option<&str> {
        self.cooldown_group.as_deref().filter(|_| self.policy == PolicyName::Backlog)
    }

    /// The requests in flight at which a replica refuses more. 0 is no limit.
    pub fn max_replica_concurrency(&self) -> u32 {
        let default = if self.policy == PolicyName::Stabilized { 1024 } else { 0 };
        self.max_replica_concurrency.unwrap_or(default)
    }

    /// The requests that may wait for a slot of one of `ready` replicas.
    pub fn queue_depth_for(&self, ready: u32) -> u32 {
        let (most, slots) = (self.max_replica_concurrency(), self.container_concurrency);
        match [most, slots, ready].contains(&0) {
            true => self.queue_depth,
            false => self.queue_depth.min(most.saturating_sub(slots).saturating_mul(ready)),
        }
    }

    /// How long the app may take to start a reply. Unset, it never undercuts `request-timeout`.
    pub fn response_start_timeout(&self) -> Duration {
        let default = Duration::from_mins(if self.request_timeout.is_zero() { 5 } else { 0 });
        self.response_start_timeout.unwrap_or(default)
    }

    /// Whether `target-burst-capacity` sends every request through an activator.
    pub fn always_uses_activator(&self) -> bool {
        self.target_burst_capacity < 0.0
    }

    /// Whether anything but a request can call for a replica.
    pub fn runs_unasked(&self) -> bool {
        self.may_rise_unasked() || self.usual_bounds().min.0 > 0
    }

    /// Whether the count rests on this signal.
    pub fn watches(&self, signal: &str) -> bool {
        self.demands().any(|(it, _)| it == signal) || self.ruled_signals().any(|it| it == signal)
    }

    /// Each signal that asks for a count by itself, and the value that one replica handles.
    pub(crate) fn demands(&self) -> impl Iterator<Item = (&str, f64)> {
        let is_backlog = self.policy == PolicyName::Backlog;
        let traffic = [
            (self.metric.signal(), self.target_per_replica()),
            (CONCURRENCY, self.target_concurrency),
            (RPS, self.target_rps),
            (PER_MINUTE, self.target_per_minute.or(is_backlog.then_some(REQUESTS_PER_MINUTE))),
        ];
        let outside = self.signals.iter().map(move |signal| {
            let damping = if signal.kind == Kind::Scheduled { self.scheduled_factor } else { 1.0 };
            let each = signal
                .per_replica
                .or(self.target.filter(|_| self.is_worker))
                .or(is_backlog.then_some(MESSAGES_PER_REPLICA));
            (&*signal.name, each.map(|each| each * damping))
        });
        // A worker without signals needs something that asks for zero.
        let has_traffic = !self.is_worker || self.signals.is_empty();
        traffic
            .into_iter()
            .filter(move |_| has_traffic)
            .chain(outside)
            .filter_map(|(signal, each)| Some((signal, each?)))
    }

    /// The signals that the rules in force name, with repeats.
    pub(crate) fn ruled_signals(&self) -> impl Iterator<Item = &str> {
        let rules = [&self.scale_up_when, &self.scale_down_when].into_iter().flatten();
        let rules = rules.filter(|_| self.policy == PolicyName::Rules);
        rules.flat_map(|rule| rule.signals()).map(|(name, _)| self.resolve(name))
    }

    pub(crate) fn resolve<'a>(&self, name: &'a str) -> &'a str {
        if name == LOAD { self.metric.signal() } else { name }
    }

    /// Whether the count can leave zero without a request.
    pub(crate) fn may_rise_unasked(&self) -> bool {
        !self.signals.is_empty() || !self.schedule.periods().is_empty()
    }

    pub(crate) fn bounds_at(&self, unix_time: Second) -> Bounds {
        self.schedule.apply(self.usual_bounds(), &self.time_zone, unix_time)
    }

    pub(super) fn usual_bounds(&self) -> Bounds {
        let max = self.max_scale.filter(|max| *max > 0).unwrap_or(u32::MAX);
        let min = self.min_scale.max((!self.enable_scale_to_zero).into()).min(max);
        Bounds { min: (min, Reason::MinScale), max: (max, Reason::MaxScale) }
    }

    /// The load that fills a replica.
    pub(crate) fn capacity_per_replica(&self) -> f64 {
        match (self.metric, f64::from(self.container_concurrency)) {
            (Metric::Rps, _) => self.target.unwrap_or(self.rps_target_default),
            (Metric::Concurrency, 0.0) => self.target.unwrap_or(self.concurrency_target_default),
            (Metric::Concurrency, limit) => self.target.unwrap_or(limit).min(limit),
        }
    }

    /// The load that a replica should have, if the policy goes by that.
    pub(crate) fn target_per_replica(&self) -> Option<f64> {
        let has_default = self.metric == Metric::Rps || self.container_concurrency > 0;
        let plain = self.target.or(has_default.then(|| self.capacity_per_replica()));
        let percentage = self.target_utilization_percentage.unwrap_or(match self.metric {
            Metric::Concurrency => self.concurrency_target_percentage,
            Metric::Rps => 70.0,
        });
        match self.policy {
            PolicyName::Knative => {
                Some((self.capacity_per_replica() * (percentage / 100.0)).max(0.01))
            }
            PolicyName::Stabilized => plain.or(Some(1.0)),
            PolicyName::Backlog => plain.or(Some(MESSAGES_PER_REPLICA)),
            PolicyName::Rules => self.target,
        }
    }

    /// The least time between two of the policy's decisions.
    pub(crate) fn interval_seconds(&self) -> Second {
        let default = match self.policy {
            PolicyName::Knative => return 0,
            PolicyName::Stabilized => 10,
            PolicyName::Backlog => 20,
            PolicyName::Rules => seconds(self.window()).min(60),
        };
        self.interval.map_or(default, seconds)
    }

    pub(crate) fn cooldown(&self) -> Duration {
        let default = if self.policy == PolicyName::Rules { 10 } else { 5 };
        self.cooldown.unwrap_or(Duration::from_mins(default))
    }

    pub(crate) fn min_samples(&self) -> u32 {
        self.min_samples.unwrap_or(self.samples_per_window().min(5))
    }

    pub(super) fn samples_per_window(&self) -> u32 {
        (seconds(self.window()) / self.interval_seconds().max(1)) as u32 + 1
    }

    /// How long the policy must have watched before it can tell that a count is too high.
    pub(crate) fn memory_seconds(&self) -> Second {
        match self.policy {
            PolicyName::Knative => seconds(self.window().max(self.scale_down_delay)),
            PolicyName::Stabilized => seconds(self.window().max(self.downscale.period)),
            PolicyName::Backlog => seconds(self.cooldown()),
            PolicyName::Rules => self.interval_seconds() * Second::from(self.min_samples() - 1),
        }
    }

    pub(crate) fn panic_seconds(&self) -> Second {
        let seconds = self.window().as_secs_f64() * self.panic_window_percentage / 100.0;
        (seconds.round() as Second).max(1)
    }
}
