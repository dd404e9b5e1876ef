//! Knative's algorithm: from load to a replica count, with a stable and a panic mode.

use serde::{Deserialize, Serialize};

use super::peak::RecentPeak;
use crate::{
    DECISION_PERIOD, Second, Settings, record::Reason, seconds, settings::Aggregation,
    window::Window,
};

/// Turns one signal into replica counts. It knows no bounds.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Decider {
    stable: Window,
    panic: Window,
    panicking: Option<Panic>,
    recent: RecentPeak,
}

/// The figures of the request load.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Decision {
    pub(crate) desired: u32,
    /// The metric's average over the stable window.
    pub stable_load: f64,
    /// The metric's average over the panic window.
    pub panic_load: f64,
    /// Whether panic mode is on, in which the count never falls.
    pub panicking: bool,
    /// Spare capacity beyond `target-burst-capacity`.
    pub excess_burst_capacity: i64,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
struct Panic {
    renewed: Second,
    peak: u32,
}

impl Decider {
    /// A decider that finds replicas running starts in panic, so that it keeps them for as long
    /// as its windows take to fill.
    pub(super) fn new(settings: &Settings, now: Second, ready: u32) -> Self {
        Self {
            stable: Window::new(seconds(settings.window())),
            panic: Window::new(settings.panic_seconds()),
            panicking: (ready > 1).then_some(Panic { renewed: now, peak: ready }),
            recent: RecentPeak::default(),
        }
    }

    /// Adds `load` to the second `at`.
    pub(super) fn record(&mut self, at: Second, load: f64) {
        self.stable.record(at, load);
        self.panic.record(at, load);
    }

    /// Decides for the second `now`. With no data, there is no decision.
    pub(super) fn decide(
        &mut self,
        settings: &Settings,
        now: Second,
        ready: u32,
        target: f64,
    ) -> Option<(Decision, Reason)> {
        self.stable.resize(seconds(settings.window()));
        self.panic.resize(settings.panic_seconds());
        // An activator that is always in the path reports all load, so its silence means none.
        if !self.stable.has_data(now) && !settings.always_uses_activator() {
            return None;
        }
        let average = |window: &Window| match settings.aggregation {
            Aggregation::Linear => window.mean(now),
            Aggregation::WeightedExponential => window.weighted_mean(now),
        };
        let (stable_load, panic_load) = (average(&self.stable), average(&self.panic));

        let base = f64::from(ready.max(1));
        let needed = |load: f64| (load / target).ceil();
        let wanted = |load: f64| {
            let fewest = (base / settings.max_scale_down_rate).floor();
            let most = (base * settings.max_scale_up_rate).ceil();
            let floor = if needed(load) > 0.0 { settings.activation_scale } else { 0 };
            (needed(load).max(fewest).min(most) as u32).max(floor)
        };

        if needed(panic_load) / base >= settings.panic_threshold_percentage / 100.0 {
            self.panicking.get_or_insert(Panic { renewed: now, peak: 0 }).renewed = now;
        }
        self.panicking.take_if(|panic| now > panic.renewed + seconds(settings.window()));

        let mut desired = wanted(stable_load);
        let mut reason = match f64::from(desired) {
            count if count == needed(stable_load) => Reason::Load,
            _ if desired == settings.activation_scale => Reason::ActivationScale,
            _ => Reason::StepLimit,
        };
        if let Some(panic) = &mut self.panicking {
            panic.peak = panic.peak.max(desired).max(wanted(panic_load));
            (desired, reason) = (panic.peak, Reason::Panic);
        }
        let delay = settings.scale_down_delay.as_secs().div_ceil(DECISION_PERIOD as u64);
        if delay > 0 {
            let peak = self.recent.record(now.div_euclid(DECISION_PERIOD), delay as i64, desired);
            (desired, reason) =
                if peak > desired { (peak, Reason::ScaleDownDelay) } else { (desired, reason) };
        }

        let decision = Decision {
            desired,
            stable_load,
            panic_load,
            panicking: self.panicking.is_some(),
            excess_burst_capacity: excess_burst_capacity(settings, ready, panic_load),
        };
        Some((decision, reason))
    }
}

pub(crate) fn excess_burst_capacity(settings: &Settings, ready: u32, load: f64) -> i64 {
    match settings.target_burst_capacity {
        wanted if wanted > 0.0 => {
            (f64::from(ready) * settings.capacity_per_replica() - wanted - load).floor() as i64
        }
        always_or_never => always_or_never as i64,
    }
}
