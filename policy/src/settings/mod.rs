//! A service's settings. Each has one name, in a file, after `--set` and in an annotation.

mod checks;
mod derived;
mod table;
pub(crate) mod value;

use std::{sync::Arc, time::Duration};

use jiff::tz::TimeZone;

pub use self::table::{Definition, KNATIVE_PREFIX, TIDEGATE_PREFIX, definitions};
use crate::{
    nearest,
    rule::Rule,
    schedule::Schedule,
    signal::{self, Signal},
};

/// Everything that can be tuned for one service. [`definitions`] explains each field.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Settings {
    pub container_concurrency: u32,
    pub policy: PolicyName,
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
    pub time_zone: TimeZone,
    pub ignore_paths: Vec<String>,
    pub ignore_user_agents: Vec<String>,
    pub ignore_status: u16,
    pub ignore_body: Arc<str>,
    pub waiting_page_after: Duration,
    pub waiting_page: Arc<str>,
    /// Those from outside. No name sets these, since a tenant has no say in their sources.
    pub signals: Vec<Signal>,
    /// It takes no requests. No name sets this either.
    pub is_worker: bool,
    window: Option<Duration>,
    interval: Option<Duration>,
    cooldown: Option<Duration>,
    cooldown_group: Option<String>,
    min_samples: Option<u32>,
    max_replica_concurrency: Option<u32>,
    target_concurrency: Option<f64>,
    target_rps: Option<f64>,
    target_per_minute: Option<f64>,
    scheduled_factor: f64,
    schedule: Schedule,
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
    pub(crate) upscale: Restraint,
    pub(crate) downscale: Restraint,
    pub(crate) fallback_scale: u32,
    pub(crate) fallback_after: u32,
    pub(crate) step: u32,
    pub(crate) look_ahead: Duration,
    pub(crate) scale_up_when: Option<Rule>,
    pub(crate) scale_down_when: Option<Rule>,
}

/// The algorithm that decides the count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PolicyName {
    /// Knative's: a stable window and a panic mode.
    Knative,
    /// Cortex's: a change must last before it applies.
    Stabilized,
    /// GOV.UK Notify's: up at once, and down by steps.
    Backlog,
    /// Thresholds with a cooldown.
    Rules,
}

/// What holds the policy `stabilized` back in one direction.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Restraint {
    pub(crate) period: Duration,
    pub(crate) factor: f64,
    pub(crate) tolerance: f64,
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
    #[error("{text}")]
    Unusable { names: &'static [&'static str], text: String },
}

impl PolicyName {
    /// As the setting spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Knative => "knative",
            Self::Stabilized => "stabilized",
            Self::Backlog => "backlog",
            Self::Rules => "rules",
        }
    }
}

impl Metric {
    /// The name of its signal.
    pub fn signal(self) -> &'static str {
        match self {
            Self::Concurrency => signal::CONCURRENCY,
            Self::Rps => signal::RPS,
        }
    }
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
            policy: PolicyName::Knative,
            time_zone: TimeZone::UTC,
            ignore_paths: Vec::new(),
            ignore_user_agents: Vec::new(),
            ignore_status: 200,
            ignore_body: Arc::default(),
            waiting_page_after: Duration::ZERO,
            waiting_page: Arc::default(),
            signals: Vec::new(),
            is_worker: false,
            window: None,
            interval: None,
            cooldown: None,
            cooldown_group: None,
            min_samples: None,
            max_replica_concurrency: None,
            target_concurrency: None,
            target_rps: None,
            target_per_minute: None,
            scheduled_factor: 2.0,
            schedule: Schedule::default(),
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
            upscale: Restraint { period: Duration::from_mins(1), factor: 1.5, tolerance: 0.05 },
            downscale: Restraint { period: Duration::from_mins(5), factor: 0.75, tolerance: 0.05 },
            fallback_scale: 0,
            fallback_after: 3,
            step: 1,
            look_ahead: Duration::from_mins(1),
            scale_up_when: None,
            scale_down_when: None,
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
            Err(expected) => {
                // A whole page is too much to quote.
                let value = value[..value.floor_char_boundary(1000)].to_owned();
                Err(Error::Invalid { name, value, expected })
            }
        }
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
            ("ignore-paths", "/up, health"),
            ("ignore-paths", "/*/health"),
            ("ignore-status", "101"),
            ("waiting-page-after", "1ms"),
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
    fn r37_settings_that_cannot_work_together_are_refused() {
        let (rules, stabilized) = (("policy", "rules"), ("policy", "stabilized"));
        for (pairs, expected) in [
            (&[rules][..], "needs `scale-up-when` or `scale-down-when`"),
            (
                &[rules, ("scale-up-when", "mean(laod) > 1")],
                "at character 6, `laod` is no signal; the nearest is `load`",
            ),
            (&[rules, ("scale-up-when", "true"), ("min-samples", "12")], "holds only 11"),
            (&[stabilized, ("window", "15s")], "a multiple of `interval` (10s)"),
            (
                &[stabilized, ("target", "9"), ("max-replica-concurrency", "8")],
                "could never be reached",
            ),
            (&[stabilized, ("max-downscale-factor", "1")], "from 0 to below 1"),
            (&[("container-concurrency", "9"), ("max-replica-concurrency", "8")], "(9) is above"),
            (&[("target-concurrency", "1")], "use `target` for this one"),
        ] {
            assert!(error(pairs).contains(expected), "{}", error(pairs));
        }
        let warnings = Settings::from_pairs([("cooldown", "1m")]).unwrap().warnings();
        assert_eq!(warnings[0].1, "`cooldown` has no effect under the policy `knative`");
    }

    #[test]
    fn a_target_above_the_limit_is_capped_with_a_warning() {
        let settings =
            Settings::from_pairs([("target", "8"), ("container-concurrency", "2")]).unwrap();
        assert_eq!(settings.target_per_replica(), Some(1.4));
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
