use super::*;
use crate::signal::CONCURRENCY;

/// A service whose replicas are ready one decision after they are wanted.
struct Run {
    settings: Settings,
    scaler: Scaler,
    now: Second,
}

impl Run {
    fn new(pairs: &[(&str, &str)]) -> Self {
        let base = [("window", "6s"), ("target", "1"), ("target-utilization-percentage", "100")];
        let settings = Settings::from_pairs(base.iter().chain(pairs).copied()).unwrap();
        Self { scaler: Scaler::new(&settings, 0, 0), settings, now: 0 }
    }

    fn pass(&mut self, seconds: u32, load: Option<f64>, seen: Observation) -> u32 {
        for _ in 0..seconds {
            self.now += 1;
            if let Some(load) = load {
                self.scaler.record(&self.settings, self.now, CONCURRENCY, load);
                self.scaler.record(&self.settings, self.now, RPS, 0.0);
            }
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
    assert!(run.scaler.is_dormant(&run.settings));
}

#[test]
fn initial_scale_is_a_minimum_until_it_is_reached() {
    let mut run = Run::new(&[("initial-scale", "4")]);
    assert_eq!(run.pass(30, Some(0.0), Observation { starting: true, ..Default::default() }), 4);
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

#[test]
fn a_restart_holds_a_count_that_was_raised_meanwhile() {
    let mut run = Run::new(&[("policy", "backlog"), ("interval", "1s"), ("cooldown", "12s")]);
    assert_eq!(run.load(30, 0.0), 0);
    run.scaler.restore(&run.settings, run.now, 1, Some(10));
    assert_eq!((run.load(11, 0.0), run.load(1, 0.0)), (10, 9));
}

#[test]
fn a_restart_starts_nothing_above_a_lowered_maximum_but_steps_down_what_runs() {
    for (running, expected) in [(None, 2), (Some(8), 8)] {
        let mut run = Run::new(&[("policy", "backlog")]);
        assert_eq!(run.load(1, 8.0), 8);
        run.settings.set("max-scale", "2").unwrap();
        run.scaler.restore(&run.settings, run.now, 1, running);
        assert_eq!(run.scaler.desired(), expected);
        assert_eq!(Scaler::relaunch(&run.settings, run.now, 8).desired(), 2);
    }
}

#[test]
fn another_writers_count_is_recorded_as_a_change_before_the_bounds_apply() {
    let mut run = Run::new(&[("max-scale", "5")]);
    assert_eq!(run.load(10, 2.0), 2);
    run.scaler.take_records();
    run.scaler.adopt(&run.settings, run.now, 9);
    let records = run.scaler.take_records();
    let changes: Vec<_> = records.iter().map(|it| (it.from, it.to, it.reason)).collect();
    assert_eq!(changes, [(2, 9, Reason::OtherWriter), (9, 5, Reason::MaxScale)]);
}
