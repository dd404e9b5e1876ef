//! Knative's algorithm: from load to a replica count, with a stable and a panic mode.

use crate::{
    DECISION_PERIOD, Second, Settings, peak::RecentPeak, settings::Aggregation, window::Window,
};

/// Turns one service's load into replica counts. It knows no bounds: see [`Scaler`](crate::Scaler).
#[derive(Clone, Debug)]
pub struct Decider {
    stable: Window,
    panic: Window,
    panicking: Option<Panic>,
    recent: RecentPeak,
}

/// What the load asks for, and the numbers behind that.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Decision {
    /// The replica count.
    pub desired: u32,
    /// The metric's average over the stable window.
    pub stable_load: f64,
    /// The metric's average over the panic window.
    pub panic_load: f64,
    /// Whether panic mode is on, in which the count never falls.
    pub panicking: bool,
    /// Spare capacity beyond `target-burst-capacity`.
    pub excess_burst_capacity: i64,
}

#[derive(Clone, Copy, Debug)]
struct Panic {
    renewed: Second,
    peak: u32,
}

impl Decider {
    /// A decider that finds replicas running starts in panic, so that it keeps them for as long
    /// as its windows take to fill.
    pub fn new(settings: &Settings, now: Second, ready: u32) -> Self {
        Self {
            stable: Window::new(settings.stable_seconds()),
            panic: Window::new(settings.panic_seconds()),
            panicking: (ready > 1).then_some(Panic { renewed: now, peak: ready }),
            recent: RecentPeak::default(),
        }
    }

    /// Adds `load` to the second `at`.
    pub fn record(&mut self, at: Second, load: f64) {
        self.stable.record(at, load);
        self.panic.record(at, load);
    }

    /// Decides for the second `now`. With no data, there is no decision.
    pub fn decide(&mut self, settings: &Settings, now: Second, ready: u32) -> Option<Decision> {
        self.stable.resize(settings.stable_seconds());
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
        let needed = |load: f64| (load / settings.target_per_replica()).ceil();
        let wanted = |load: f64| {
            let fewest = (base / settings.max_scale_down_rate).floor();
            let most = (base * settings.max_scale_up_rate).ceil();
            let floor = if needed(load) > 0.0 { settings.activation_scale } else { 0 };
            (needed(load).max(fewest).min(most) as u32).max(floor)
        };

        if needed(panic_load) / base >= settings.panic_threshold_percentage / 100.0 {
            self.panicking.get_or_insert(Panic { renewed: now, peak: 0 }).renewed = now;
        }
        self.panicking.take_if(|panic| now > panic.renewed + settings.stable_seconds());

        let mut desired = wanted(stable_load);
        if let Some(panic) = &mut self.panicking {
            panic.peak = panic.peak.max(desired).max(wanted(panic_load));
            desired = panic.peak;
        }
        let delay = settings.scale_down_delay.as_secs().div_ceil(DECISION_PERIOD as u64);
        if delay > 0 {
            desired = self.recent.record(now.div_euclid(DECISION_PERIOD), delay as i64, desired);
        }

        Some(Decision {
            desired,
            stable_load,
            panic_load,
            panicking: self.panicking.is_some(),
            excess_burst_capacity: excess_burst_capacity(settings, ready, panic_load),
        })
    }
}

fn excess_burst_capacity(settings: &Settings, ready: u32, load: f64) -> i64 {
    match settings.target_burst_capacity {
        wanted if wanted > 0.0 => {
            (f64::from(ready) * settings.capacity_per_replica() - wanted - load).floor() as i64
        }
        always_or_never => always_or_never as i64,
    }
}
