//! A service's settings. Each has one name, in a file, after `--set` and in an annotation.

mod table;
mod value;

use std::time::Duration;

pub use self::table::{Definition, KNATIVE_PREFIX, TIDEGATE_PREFIX, definitions};
use crate::{Second, nearest};

/// Everything that can be tuned for one service. [`definitions`] explains each field.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Settings {
    pub container_concurrency: u32,
    pub metric: Metric,
    pub max_scale: Option<u32>,
    pub load_balancing: Balancing,
    pub queue_depth: u32,
    pub queue_timeout: Duration,
    pub idle_timeout: Duration,
    pub request_timeout: Duration,
    pub readiness_path: Option<String>,
    pub progress_deadline: Duration,
    pub drain_timeout: Duration,
    pub termination_grace_period: Duration,
    pub quiet_period: Duration,
    pub scale_to_zero_grace_period: Duration,
    pub window: Duration,
    response_start_timeout: Option<Duration>,
    target: Option<f64>,
    target_utilization_percentage: Option<f64>,
    concurrency_target_default: f64,
    concurrency_target_percentage: f64,
    rps_target_default: f64,
    min_scale: u32,
    enable_scale_to_zero: bool,
    panic_window_percentage: f64,
    pub(crate) initial_scale: u32,
    pub(crate) activation_scale: u32,
    pub(crate) target_burst_capacity: f64,
    pub(crate) panic_threshold_percentage: f64,
    pub(crate) aggregation: Aggregation,
    pub(crate) scale_down_delay: Duration,
    pub(crate) retention_period: Duration,
    pub(crate) max_scale_up_rate: f64,
    pub(crate) max_scale_down_rate: f64,
}

/// The load that a service scales on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// Requests that are waiting or running.
    Concurrency,
    /// Requests that arrive per second.
    Rps,
}

/// How an activator picks a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Balancing {
    /// One of the others, chosen by `container-concurrency`.
    Auto,
    /// The less loaded of two random replicas.
    Random,
    /// The oldest replica with a free slot.
    FirstAvailable,
    /// The next replica with a free slot.
    RoundRobin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aggregation {
    Linear,
    WeightedExponential,
}

/// A setting that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Error {
    #[error("unknown setting `{name}`{}", .nearest.map(|it| format!("; the nearest valid name is `{it}`")).unwrap_or_default())]
    Unknown { name: String, nearest: Option<&'static str> },
    #[error("`{name}` is {value:?}, but expected {expected}")]
    Invalid { name: &'static str, value: String, expected: String },
    #[error("`{}` ({}) is above `{}` ({}); lower the first or raise the second", .names[0], .values[0], .names[1], .values[1])]
    Conflict { names: [&'static str; 2], values: [u32; 2] },
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            container_concurrency: 0,
            metric: Metric::Concurrency,
            max_scale: None,
            load_balancing: Balancing::Auto,
            queue_depth: 10_000,
            queue_timeout: Duration::from_mins(10),
            idle_timeout: Duration::from_hours(1),
            request_timeout: Duration::ZERO,
            readiness_path: None,
            progress_deadline: Duration::from_mins(10),
            drain_timeout: Duration::from_hours(1),
            termination_grace_period: Duration::from_secs(30),
            quiet_period: Duration::from_secs(20),
            scale_to_zero_grace_period: Duration::from_secs(30),
            window: Duration::from_secs(60),
            response_start_timeout: None,
            target: None,
            target_utilization_percentage: None,
            concurrency_target_default: 100.0,
            concurrency_target_percentage: 70.0,
            rps_target_default: 200.0,
            min_scale: 0,
            enable_scale_to_zero: true,
            panic_window_percentage: 10.0,
            initial_scale: 1,
            activation_scale: 0,
            target_burst_capacity: 211.0,
            panic_threshold_percentage: 200.0,
            aggregation: Aggregation::Linear,
            scale_down_delay: Duration::ZERO,
            retention_period: Duration::ZERO,
            max_scale_up_rate: 1000.0,
            max_scale_down_rate: 2.0,
        }
    }
}

impl Settings {
    /// The defaults, changed by names and values and then checked.
    pub fn from_pairs<'a>(
        pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, Error> {
        let mut settings = Self::default();
        for (name, value) in pairs {
            settings.set(name, value)?;
        }
        settings.check().map(|()| settings)
    }

    /// Changes one setting, and returns its current name. Call [`check`](Self::check) after the
    /// last change.
    pub fn set(&mut self, name: &str, value: &str) -> Result<&'static str, Error> {
        let Some(definition) = Definition::find(name) else {
            let aliases = definitions().iter().flat_map(|it| it.aliases.iter().copied());
            let nearest = nearest(name, definitions().iter().map(|it| it.name).chain(aliases));
            return Err(Error::Unknown { name: name.to_owned(), nearest });
        };
        let name = definition.name;
        match (definition.apply)(self, value.trim()) {
            Ok(()) => Ok(name),
            Err(expected) => Err(Error::Invalid { name, value: value.to_owned(), expected }),
        }
    }

    /// Refuses settings that contradict each other.
    pub fn check(&self) -> Result<(), Error> {
        let min = ("min-scale", self.min_scale);
        let activation = ("activation-scale", self.activation_scale);
        let max = ("max-scale", self.max_scale.unwrap_or(0));
        for (low, high) in [(min, max), (activation, max), (min, activation)] {
            if high.1 > 0 && low.1 > high.1 {
                return Err(Error::Conflict { names: [low.0, high.0], values: [low.1, high.1] });
            }
        }
        Ok(())
    }

    /// Settings that are allowed but will not act as written, each with the reason.
    pub fn warnings(&self) -> Vec<(&'static str, String)> {
        let mut warnings = Vec::new();
        if let Some(target) = self.target.filter(|target| *target > self.capacity_per_replica()) {
            let limit = self.container_concurrency;
            let text =
                format!("`target` ({target}) is capped at `container-concurrency` ({limit})");
            warnings.push(("target", text));
        }
        let (initial, capped) = (self.initial_scale, self.bound(self.initial_scale));
        if capped < initial {
            let text = format!("`initial-scale` ({initial}) is capped at `max-scale` ({capped})");
            warnings.push(("initial-scale", text));
        }
        warnings
    }

    /// Gives an unset `max-scale` a platform's default, or more where other settings need more.
    pub fn default_max_scale(&mut self, limit: u32) {
        let needed = self.min_scale.max(self.initial_scale).max(self.activation_scale);
        self.max_scale.get_or_insert(limit.max(needed));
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

    pub(crate) fn bound(&self, count: u32) -> u32 {
        let min = self.min_scale.max((!self.enable_scale_to_zero).into());
        count.max(min).min(self.max_scale.filter(|max| *max > 0).unwrap_or(u32::MAX))
    }

    /// The load that fills a replica.
    pub(crate) fn capacity_per_replica(&self) -> f64 {
        match (self.metric, f64::from(self.container_concurrency)) {
            (Metric::Rps, _) => self.target.unwrap_or(self.rps_target_default),
            (Metric::Concurrency, 0.0) => self.target.unwrap_or(self.concurrency_target_default),
            (Metric::Concurrency, limit) => self.target.unwrap_or(limit).min(limit),
        }
    }

    /// The load that a replica should have.
    pub(crate) fn target_per_replica(&self) -> f64 {
        let percentage = self.target_utilization_percentage.unwrap_or(match self.metric {
            Metric::Concurrency => self.concurrency_target_percentage,
            Metric::Rps => 70.0,
        });
        (self.capacity_per_replica() * (percentage / 100.0)).max(0.01)
    }

    pub(crate) fn stable_seconds(&self) -> Second {
        self.window.as_secs() as Second
    }

    pub(crate) fn panic_seconds(&self) -> Second {
        let seconds = self.window.as_secs_f64() * self.panic_window_percentage / 100.0;
        (seconds.round() as Second).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(pairs: &[(&str, &str)]) -> String {
        Settings::from_pairs(pairs.iter().copied()).unwrap_err().to_string()
    }

    #[test]
    fn a_misspelt_name_gets_the_nearest() {
        for (typo, name) in [
            ("max-scael", "max-scale"),
            ("min_scale", "min-scale"),
            ("containerConcurrency", "container-concurrency"),
            ("windw", "window"),
            ("concurrency", "container-concurrency"),
        ] {
            assert!(error(&[(typo, "1")]).ends_with(&format!("is `{name}`")), "{typo}");
        }
    }

    #[test]
    fn values_outside_knatives_ranges_are_refused() {
        for pair in [
            ("window", "60"),
            ("window", "5s"),
            ("window", "6.5s"),
            ("target", "0"),
            ("target", "NaN"),
            ("target", "inf"),
            ("min-scale", "-1"),
            ("max-scale", "2147483648"),
            ("activation-scale", "1"),
            ("target-burst-capacity", "-2"),
            ("max-scale-up-rate", "1"),
            ("panic-threshold-percentage", "100"),
            ("metric", "cpu"),
            ("readiness-path", "/a b"),
        ] {
            let start = format!("`{}` is {:?}, but expected ", pair.0, pair.1);
            assert!(error(&[pair]).starts_with(&start), "{pair:?}");
        }
    }

    #[test]
    fn contradictions_name_both_settings() {
        let text = error(&[("minScale", "5"), ("maxScale", "2")]);
        assert!(text.starts_with("`min-scale` (5) is above `max-scale` (2)"), "{text}");
        assert!(Settings::from_pairs([("min-scale", "5"), ("max-scale", "0")]).is_ok());
    }

    #[test]
    fn a_target_above_the_limit_is_capped_with_a_warning() {
        let settings =
            Settings::from_pairs([("target", "8"), ("container-concurrency", "2")]).unwrap();
        assert_eq!(settings.target_per_replica(), 1.4);
        assert_eq!(
            settings.warnings()[0].1,
            "`target` (8) is capped at `container-concurrency` (2)"
        );
    }

    #[test]
    fn a_platforms_default_maximum_yields_to_other_settings() {
        for (pair, max) in
            [(("window", "6s"), 10), (("min-scale", "12"), 12), (("max-scale", "0"), 0)]
        {
            let mut settings = Settings::from_pairs([pair]).unwrap();
            settings.default_max_scale(10);
            assert_eq!(settings.max_scale, Some(max));
        }
    }

    #[test]
    fn raising_the_request_timeout_is_enough_for_a_long_request() {
        let settings = Settings::from_pairs([("request-timeout", "20m")]).unwrap();
        assert_eq!(settings.response_start_timeout(), Duration::ZERO);
    }

    #[test]
    fn each_documented_default_is_the_real_one() {
        for definition in definitions().iter().filter(|d| !d.default.contains(' ')) {
            let settings = Settings::from_pairs([(definition.name, definition.default)]);
            assert_eq!(settings, Ok(Settings::default()), "{}", definition.name);
        }
    }
}
