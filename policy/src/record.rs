//! A decision and the numbers behind it, for people and for programs.

use std::{collections::BTreeMap, fmt::Write, sync::Arc, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    Second, Settings, policies::Advice, rule::Rule, schedule::Bounds, settings::PolicyName,
};

/// A change of count, or of the reason for holding it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Record {
    /// When it was decided.
    pub time: Timestamp,
    /// The `policy` setting.
    pub policy: String,
    /// The count before.
    pub from: u32,
    /// The count after.
    pub to: u32,
    /// The replicas that were ready.
    pub ready: u32,
    /// The rule or limit that had the last word.
    pub reason: Reason,
    /// The expression that held, under the `rules` policy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// What each signal showed.
    pub inputs: Vec<Input>,
    /// The bounds and the policy's settings. Times are in seconds.
    pub thresholds: BTreeMap<String, f64>,
    /// All of it in words.
    pub text: String,
}

/// One signal at one decision. A figure that the policy does not use is `None`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Input {
    /// Its name.
    pub signal: Arc<str>,
    /// The latest sample. `None` means that there is no data.
    pub last: Option<f64>,
    /// The mean over `window`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean: Option<f64>,
    /// The mean over the panic window.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub panic_mean: Option<f64>,
    /// The lowest sample in `window`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    /// The highest sample in `window`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
    /// The samples in `window`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub samples: Option<u32>,
    /// The value that one replica handles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_replica: Option<f64>,
    /// The count that it asks for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wants: Option<u32>,
    /// Why it cannot be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// What decided a count. [`Record::text`] has each in words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Reason {
    Load,
    Request,
    Panic,
    StepLimit,
    ActivationScale,
    ScaleDownDelay,
    Tolerance,
    UpscaleStabilization,
    DownscaleStabilization,
    WarmUp,
    Cooldown,
    UpRule,
    DownRule,
    NoRule,
    BrokenRule,
    TooFewSamples,
    NoData,
    TakenOver,
    OtherWriter,
    Starting,
    Busy,
    LastReplica,
    MinScale,
    MaxScale,
    InitialScale,
    Schedule,
    Fallback,
    InFlight,
    PlatformLimit,
    /// One that only a later release knows.
    #[default]
    #[serde(other)]
    Other,
}

/// What a record needs besides the advice that came of it.
pub(crate) struct Occasion {
    pub(crate) now: Second,
    pub(crate) unix_time: Second,
    pub(crate) from: u32,
    pub(crate) ready: u32,
    pub(crate) bounds: Bounds,
}

impl Input {
    pub(crate) fn of(signal: &str) -> Self {
        Self { signal: signal.into(), ..Self::default() }
    }

    /// The first of those that ask for the most.
    pub(crate) fn leading(inputs: &[Self]) -> Option<&Self> {
        inputs.iter().rev().max_by_key(|input| input.wants).filter(|input| input.wants > Some(0))
    }

    fn describe(&self) -> String {
        let mut parts =
            vec![self.last.map_or("has no data".into(), |it| format!("is {}", short(it)))];
        let figures = [
            ("mean", self.mean),
            ("panic mean", self.panic_mean),
            ("min", self.min),
            ("max", self.max),
        ];
        parts.extend(
            figures.iter().filter_map(|(name, it)| Some(format!("{name} {}", short((*it)?)))),
        );
        parts.extend(
            self.samples
                .map(|count| format!("{count} sample{}", if count == 1 { "" } else { "s" })),
        );
        let asked = self.per_replica.zip(self.wants);
        parts.extend(
            asked.map(|(each, count)| {
                format!("which at {} per replica asks for {count}", short(each))
            }),
        );
        format!("{} {}", self.signal, parts.join(", "))
    }
}

impl Record {
    pub(crate) fn new(settings: &Settings, at: &Occasion, advice: Advice) -> Self {
        let (from, to) = (at.from, advice.count);
        let rule = match advice.reason {
            Reason::UpRule => settings.scale_up_when.as_ref(),
            Reason::DownRule => settings.scale_down_when.as_ref(),
            _ => None,
        };
        let mut text = match from == to {
            true => format!("Holding at {to}: "),
            false => format!("Scaled from {from} to {to}: "),
        };
        text += &why(settings, &advice, rule.map_or("", Rule::source));
        if let Some(until) = advice.until {
            _ = write!(text, ", for {} more", time(Duration::from_secs(until.abs_diff(at.now))));
        }
        let inputs: Vec<_> = advice.inputs.iter().map(Input::describe).collect();
        text += &if inputs.is_empty() { ".".into() } else { format!(" ({}).", inputs.join("; ")) };
        Self {
            time: Timestamp::from_second(at.unix_time).unwrap_or_default(),
            policy: settings.policy.name().into(),
            from,
            to,
            ready: at.ready,
            reason: advice.reason,
            rule: rule.map(|rule| rule.source().into()),
            inputs: advice.inputs,
            thresholds: thresholds(settings, at.bounds),
            text,
        }
    }
}

fn why(settings: &Settings, advice: &Advice, rule: &str) -> String {
    let lasted =
        |name, period| format!("no more has been asked for throughout `{name}` ({})", time(period));
    let fixed = match advice.reason {
        Reason::Load | Reason::Other => {
            return match Input::leading(&advice.inputs) {
                Some(input) => format!("{} asks for it", input.signal),
                None => "there is no load".into(),
            };
        }
        Reason::UpRule => return format!("`scale-up-when` holds: {rule}"),
        Reason::DownRule => return format!("`scale-down-when` holds: {rule}"),
        Reason::TooFewSamples => {
            return format!("the rules need {} samples", settings.min_samples());
        }
        Reason::UpscaleStabilization => {
            return lasted("upscale-stabilization-period", settings.upscale.period);
        }
        Reason::DownscaleStabilization => {
            let period = time(settings.downscale.period);
            return format!(
                "that many were asked for within `downscale-stabilization-period` ({period})"
            );
        }
        Reason::Cooldown => {
            let group = settings.cooldown_group().map(|name| format!(" of the group {name}"));
            return format!("the cooldown{} is running", group.unwrap_or_default());
        }
        Reason::Request => "a request is waiting",
        Reason::Panic => "a burst has started panic mode, in which the count only rises",
        Reason::StepLimit => "one decision may not go further",
        Reason::ActivationScale => "`activation-scale` is the least for any load",
        Reason::ScaleDownDelay => "that many were asked for within `scale-down-delay`",
        Reason::Tolerance => "the load is within the tolerance",
        Reason::WarmUp => "the policy is still gathering its first stabilization period",
        Reason::NoRule => "neither rule holds",
        Reason::BrokenRule => "a rule has no answer, as after 0 / 0",
        Reason::NoData => "data is missing, so the count does not fall",
        Reason::TakenOver => "the count is from before, and stays until enough has been seen",
        Reason::OtherWriter => "someone else has set that count",
        Reason::Starting => "a replica has only just been asked for",
        Reason::Busy => "a request is still open",
        Reason::LastReplica => "the last replica stays for a window and its retention period",
        Reason::Fallback => "a signal keeps failing, and that is `fallback-scale`",
        Reason::InFlight => "messages are in flight, or have just been",
        Reason::PlatformLimit => "that is the platform's own limit",
        Reason::MinScale => "that is `min-scale`",
        Reason::MaxScale => "that is `max-scale`",
        Reason::InitialScale => "that is `initial-scale`",
        Reason::Schedule => "that is the bound of the `schedule`",
    };
    fixed.into()
}

fn thresholds(settings: &Settings, bounds: Bounds) -> BTreeMap<String, f64> {
    let (window, cooldown) = (settings.window().as_secs_f64(), settings.cooldown().as_secs_f64());
    let (up, down, step) = (&settings.upscale, &settings.downscale, settings.step.into());
    let own: &[(&str, f64)] = match settings.policy {
        PolicyName::Knative => &[
            ("window", window),
            ("panic-threshold-percentage", settings.panic_threshold_percentage),
            ("max-scale-up-rate", settings.max_scale_up_rate),
            ("max-scale-down-rate", settings.max_scale_down_rate),
            ("scale-down-delay", settings.scale_down_delay.as_secs_f64()),
        ],
        PolicyName::Stabilized => &[
            ("window", window),
            ("upscale-stabilization-period", up.period.as_secs_f64()),
            ("downscale-stabilization-period", down.period.as_secs_f64()),
            ("max-upscale-factor", up.factor),
            ("max-downscale-factor", down.factor),
            ("upscale-tolerance", up.tolerance),
            ("downscale-tolerance", down.tolerance),
        ],
        PolicyName::Backlog => &[("cooldown", cooldown), ("step", step)],
        PolicyName::Rules => &[
            ("window", window),
            ("cooldown", cooldown),
            ("step", step),
            ("min-samples", settings.min_samples().into()),
        ],
    };
    let max = (bounds.max.0 < u32::MAX).then_some(("max-scale", bounds.max.0.into()));
    let all = own.iter().copied().chain([("min-scale", bounds.min.0.into())]).chain(max);
    all.map(|(name, value)| (name.into(), value)).collect()
}

/// Up to two decimals, or enough to show that it is not zero.
fn short(number: f64) -> f64 {
    let scale = if number.abs() < 0.01 { 1e6 } else { 100.0 };
    (number * scale).round() / scale
}

fn time(time: Duration) -> String {
    format!("{:#}", jiff::SignedDuration::from_secs(time.as_secs() as i64))
}
