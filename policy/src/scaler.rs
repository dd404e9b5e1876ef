//! From a [`Decider`]'s wish to the count to run: bounds, waking, and the way down to zero.

use crate::{DECISION_PERIOD, Decider, Decision, Second, Settings};

/// Keeps one service's replica count.
#[derive(Clone, Debug)]
pub struct Scaler {
    decider: Decider,
    decision: Decision,
    desired: u32,
    /// Whether `initial-scale` replicas have been ready at once. Until then that is a minimum.
    initialized: bool,
    /// Since when some replica has been ready, without a break.
    active_since: Option<Second>,
    /// Since when nothing but the retention period has kept the last replica.
    unwanted_since: Option<Second>,
    /// When a request last woke the service. Its load takes a moment to reach the windows.
    woken: Option<Second>,
    /// Until when a count that was not of our choosing does not fall.
    held_until: Second,
}

/// What is known of a service at one moment.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Observation {
    /// Replicas that take requests.
    pub ready: u32,
    /// Some replica is on its way, and within its deadline.
    pub starting: bool,
    /// Some request, stream or tunnel is waiting or open.
    pub busy: bool,
    /// Part of the load cannot be seen, so the count must not fall.
    pub blind: bool,
}

impl Scaler {
    /// Takes over a service with `ready` replicas running.
    pub fn new(settings: &Settings, now: Second, ready: u32) -> Self {
        let mut scaler = Self {
            decider: Decider::new(settings, now, ready),
            decision: Decision::default(),
            desired: 0,
            initialized: ready > 0 || settings.initial_scale == 0,
            active_since: None,
            unwanted_since: None,
            woken: None,
            held_until: Second::MIN,
        };
        scaler.desired = scaler.bounded(settings, ready);
        scaler
    }

    /// Takes over a service that an earlier scaler left at `count`, so `initial-scale` is past.
    pub fn resume(settings: &Settings, now: Second, count: u32) -> Self {
        let mut scaler = Self { initialized: true, desired: 0, ..Self::new(settings, now, 0) };
        scaler.hold(settings, now, count);
        scaler
    }

    /// Keeps at least `count`, which someone else chose, until the load of a `window` and of a
    /// `scale-down-delay` has been seen.
    pub fn hold(&mut self, settings: &Settings, now: Second, count: u32) {
        if count > self.desired {
            let time = settings.window.max(settings.scale_down_delay);
            self.held_until = now + time.as_secs() as Second;
        }
        self.desired = self.bounded(settings, self.desired.max(count));
    }

    /// The count to run.
    pub fn desired(&self) -> u32 {
        self.desired
    }

    /// The latest decision, before bounds.
    pub fn decision(&self) -> &Decision {
        &self.decision
    }

    /// Whether the service is at zero with no load on record, so that only a request or a change
    /// of settings can alter its count.
    pub fn is_dormant(&self) -> bool {
        self.desired == 0 && self.decision.stable_load == 0.0 && !self.decision.panicking
    }

    /// Adds `load` to the second `at`.
    pub fn record(&mut self, at: Second, load: f64) {
        self.decider.record(at, load);
    }

    /// Leaves zero for a held request, whatever the windows say.
    pub fn wake(&mut self, settings: &Settings, now: Second) {
        if self.desired == 0 {
            (self.woken, self.active_since) = (Some(now), None);
            self.desired = self.bounded(settings, settings.activation_scale.max(1));
        }
    }

    /// Brings the count up to date, and returns it.
    pub fn decide(&mut self, settings: &Settings, now: Second, seen: Observation) -> u32 {
        self.initialized |= seen.ready >= settings.bound(settings.initial_scale);
        self.active_since = (seen.ready > 0).then(|| self.active_since.unwrap_or(now));

        let decision = self.decider.decide(settings, now, seen.ready);
        self.decision = decision.unwrap_or(self.decision);
        let mut wanted = decision.map_or(self.desired, |decision| decision.desired);
        let has_just_woken = self.woken.is_some_and(|at| now - at <= DECISION_PERIOD);
        // A start is never given up halfway: the next request would only have to repeat it.
        let is_first_start = seen.starting && seen.ready == 0;
        if seen.blind || has_just_woken || is_first_start || now < self.held_until {
            wanted = wanted.max(self.desired);
        }
        if wanted > 0 || seen.busy {
            self.unwanted_since = None;
            wanted = wanted.max(1);
        } else if self.desired > 0 && self.keeps_last_replica(settings, now) {
            wanted = 1;
        }
        self.desired = self.bounded(settings, wanted);
        self.desired
    }

    fn keeps_last_replica(&mut self, settings: &Settings, now: Second) -> bool {
        if self.active_since.is_some_and(|since| now - since < settings.stable_seconds()) {
            return true;
        }
        let unwanted_for = now - *self.unwanted_since.get_or_insert(now);
        (unwanted_for as f64) < settings.retention_period.as_secs_f64()
    }

    fn bounded(&self, settings: &Settings, count: u32) -> u32 {
        let initial = if self.initialized { 0 } else { settings.initial_scale };
        settings.bound(count.max(initial))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A service whose replicas are ready one decision after they are wanted.
    struct Run {
        settings: Settings,
        scaler: Scaler,
        now: Second,
    }

    impl Run {
        fn new(pairs: &[(&str, &str)]) -> Self {
            let base =
                [("window", "6s"), ("target", "1"), ("target-utilization-percentage", "100")];
            let settings = Settings::from_pairs(base.iter().chain(pairs).copied()).unwrap();
            Self { scaler: Scaler::new(&settings, 0, 0), settings, now: 0 }
        }

        fn pass(&mut self, seconds: u32, load: Option<f64>, seen: Observation) -> u32 {
            for _ in 0..seconds {
                self.now += 1;
                load.inspect(|load| self.scaler.record(self.now, *load));
                let ready = if seen.starting { 0 } else { self.scaler.desired() };
                self.scaler.decide(&self.settings, self.now, Observation { ready, ..seen });
            }
            self.scaler.desired()
        }

        fn load(&mut self, seconds: u32, load: f64) -> u32 {
            self.pass(seconds, Some(load), Observation::default())
        }
    }

    #[test]
    fn an_unused_service_keeps_one_replica_for_a_window() {
        let mut run = Run::new(&[]);
        assert_eq!((run.load(6, 0.0), run.load(1, 0.0)), (1, 0));
        assert!(run.scaler.is_dormant());
    }

    #[test]
    fn initial_scale_is_a_minimum_until_it_is_reached() {
        let mut run = Run::new(&[("initial-scale", "4")]);
        assert_eq!(
            run.pass(30, Some(0.0), Observation { starting: true, ..Default::default() }),
            4
        );
        assert_eq!(run.load(20, 0.0), 0);
    }

    #[test]
    fn bounds_hold_and_change_live() {
        let mut run = Run::new(&[("min-scale", "2"), ("max-scale", "5")]);
        assert_eq!((run.load(4, 50.0), run.load(60, 0.0)), (5, 2));
        run.settings.set("min-scale", "3").unwrap();
        assert_eq!(run.load(1, 0.0), 3);
    }

    #[test]
    fn a_held_request_wakes_to_the_activation_scale() {
        for (pairs, woken) in [(&[][..], 1), (&[("activation-scale", "3")], 3)] {
            let mut run = Run::new(&[&[("initial-scale", "0")], pairs].concat());
            assert_eq!(run.load(3, 0.0), 0);
            run.scaler.wake(&run.settings, run.now);
            assert_eq!((run.scaler.desired(), run.load(1, 0.0)), (woken, woken));
        }
    }

    #[test]
    fn zero_waits_for_a_start_and_for_open_requests() {
        for seen in [
            Observation { starting: true, ..Default::default() },
            Observation { busy: true, ..Default::default() },
        ] {
            let mut run = Run::new(&[("initial-scale", "0")]);
            run.scaler.wake(&run.settings, run.now);
            assert_eq!((run.pass(60, Some(0.0), seen), run.load(7, 0.0)), (1, 0));
        }
    }

    #[test]
    fn retention_starts_over_when_load_returns() {
        let mut run = Run::new(&[("scale-to-zero-pod-retention-period", "20s")]);
        assert_eq!((run.load(20, 0.0), run.load(1, 1.0)), (1, 1));
        assert_eq!((run.load(25, 0.0), run.load(1, 0.0)), (1, 0));
    }

    #[test]
    fn missing_data_never_shrinks_the_count() {
        let mut run = Run::new(&[]);
        assert_eq!(run.load(20, 7.0), 7);
        assert_eq!(run.pass(60, None, Observation { blind: true, ..Default::default() }), 7);
        assert_eq!(run.pass(60, None, Observation::default()), 7);
    }

    #[test]
    fn scale_to_zero_can_be_turned_off() {
        assert_eq!(Run::new(&[("enable-scale-to-zero", "false")]).load(60, 0.0), 1);
    }

    #[test]
    fn a_count_that_is_taken_over_holds_for_the_window_and_the_delay() {
        for (delay, seconds) in [("0s", 6), ("20s", 20)] {
            let mut run = Run::new(&[("scale-down-delay", delay), ("max-scale-down-rate", "100")]);
            run.scaler = Scaler::resume(&run.settings, 0, 7);
            assert_eq!((run.load(seconds - 1, 1.0), run.load(1, 1.0)), (7, 1));
        }
    }

    #[test]
    fn a_service_that_is_taken_over_at_zero_stays_there() {
        let mut run = Run::new(&[("initial-scale", "3")]);
        run.scaler = Scaler::resume(&run.settings, 0, 0);
        assert_eq!((run.scaler.desired(), run.load(2, 0.0)), (0, 0));
    }
}
