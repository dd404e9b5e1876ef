//! The worked examples of each policy's description.

use crate::{
    Observation, Scaler, Second, Settings,
    record::{Reason, Record},
    signal::{CONCURRENCY, Kind, RPS, Reading, Signal},
};

/// A service whose replicas are ready at once. Each call of `tick` is one interval.
struct Run {
    settings: Settings,
    scaler: Scaler,
    now: Second,
    seen: Observation,
}

impl Run {
    /// `pairs` are settings, separated by `|`.
    fn new(count: u32, pairs: &str, signals: &[(&str, Kind, Option<f64>)]) -> Self {
        let mut settings = Settings::default();
        for (name, value) in pairs.split('|').map(|pair| pair.split_once('=').unwrap()) {
            settings.set(name.trim(), value).unwrap();
        }
        let signal = |&(name, kind, per_replica)| Signal {
            kind,
            per_replica,
            ..Signal::named(name).unwrap()
        };
        settings.signals = signals.iter().map(signal).collect();
        settings.check().unwrap();
        Self {
            scaler: Scaler::new(&settings, 0, count),
            settings,
            now: 0,
            seen: Observation::default(),
        }
    }

    /// Traffic that is not named is zero.
    fn tick(&mut self, values: &[(&str, f64)]) -> u32 {
        let unnamed =
            [CONCURRENCY, RPS].into_iter().filter(|it| values.iter().all(|(name, _)| name != it));
        for (signal, value) in unnamed.map(|it| (it, 0.0)).chain(values.iter().copied()) {
            self.scaler.record(&self.settings, self.now, signal, value);
        }
        let seen = Observation { ready: self.scaler.desired(), ..self.seen };
        let count = self.scaler.decide(&self.settings, self.now, seen);
        self.now += self.settings.interval_seconds().max(1);
        count
    }

    fn series(&mut self, signal: &str, values: impl IntoIterator<Item = f64>) -> Vec<u32> {
        values.into_iter().map(|value| self.tick(&[(signal, value)])).collect()
    }

    /// The seconds from now at which the count changes under a steady value, and to what.
    fn changes(&mut self, signal: &str, value: f64, seconds: Second) -> Vec<(Second, u32)> {
        let (start, mut changes) = (self.now, Vec::new());
        while self.now <= start + seconds {
            let (at, before) = (self.now - start, self.scaler.desired());
            changes.extend(Some((at, self.tick(&[(signal, value)]))).filter(|it| it.1 != before));
        }
        changes
    }

    fn last_record(&mut self) -> Record {
        self.scaler.take_records().pop().unwrap()
    }
}

mod stabilized {
    use super::*;

    const AT_ONCE: &str = "upscale-stabilization-period=0s | downscale-stabilization-period=0s";

    fn run(count: u32, pairs: &str) -> Run {
        Run::new(count, &format!("policy=stabilized | min-scale=1 | {pairs}"), &[])
    }

    #[test]
    fn one_tick_when_history_is_no_limit() {
        const TENTH: &str = "upscale-tolerance=0.1 | downscale-tolerance=0.1";
        for (count, load, pairs, expected) in [
            (4, 8.0, "target=2", 4),
            (4, 8.0, "target=1.6", 5),
            (10, 0.0, "max-downscale-factor=0.5", 5),
            (5, 1000.0, "max-upscale-factor=10", 50),
            (20, 18.0, TENTH, 20),
            (20, 19.0, TENTH, 20),
            (20, 21.0, TENTH, 20),
            (20, 22.0, TENTH, 20),
            (20, 17.0, TENTH, 17),
            (20, 17.5, TENTH, 20),
            (20, 22.1, TENTH, 23),
            (10, 10.3, "target=1", 10),
            (10, 0.0, "target=1", 8),
            (3, 0.0, "target=1", 2),
            (3, 100.0, "target=1", 5),
            (2, 2.1, "target=0.7 | max-upscale-factor=10", 3),
            (5, 1000.0, "max-scale=6", 6),
        ] {
            let got = run(count, &format!("{AT_ONCE} | {pairs}")).tick(&[(CONCURRENCY, load)]);
            assert_eq!(got, expected, "{count} replicas, {load} in flight, {pairs}");
        }
    }

    #[test]
    fn a_fall_stops_at_the_highest_wish_of_its_period() {
        for (highest, expected) in [(9.0, 9), (12.0, 10)] {
            let loads = [highest].into_iter().chain([8.0; 30]);
            assert_eq!(run(10, "window=10s").series(CONCURRENCY, loads)[30], expected);
        }
    }

    #[test]
    fn a_rise_stops_at_the_lowest_wish_of_its_period() {
        for (lowest, expected) in [(5.0, 5), (2.0, 4)] {
            let loads = [lowest].into_iter().chain([6.0; 6]);
            let mut run = run(4, "window=10s | max-downscale-factor=0.5");
            assert_eq!(run.series(CONCURRENCY, loads)[6], expected);
        }
    }

    #[test]
    fn a_step_in_load_takes_its_time() {
        for (pairs, load, seconds, expected) in [
            ("target=1", 8.0, 70, &[(60, 5), (70, 6)][..]),
            ("target=1", 4.22, 110, &[(110, 5)]),
            ("window=10s | upscale-stabilization-period=0s", 8.0, 60, &[(0, 6), (10, 8)]),
        ] {
            let mut run = run(4, pairs);
            assert_eq!(run.changes(CONCURRENCY, 4.0, 400), []);
            assert_eq!(run.changes(CONCURRENCY, load, seconds), expected, "{load}");
        }
    }

    #[test]
    fn neither_direction_moves_during_its_warm_up() {
        assert_eq!(run(4, "target=1").changes(CONCURRENCY, 8.0, 60), [(60, 6)]);
        assert_eq!(run(4, "target=1").changes(CONCURRENCY, 0.0, 300), [(300, 3)]);
    }

    #[test]
    fn a_missing_sample_is_left_out() {
        let mut run = run(4, AT_ONCE);
        assert_eq!(run.series(CONCURRENCY, [4.0, f64::NAN, f64::NAN, 4.0]), [4; 4]);
    }

    #[test]
    fn a_changed_bound_applies_at_once() {
        let mut run = run(8, "target=1");
        run.settings.set("max-scale", "3").unwrap();
        assert_eq!(run.tick(&[(CONCURRENCY, 8.0)]), 3);
    }

    #[test]
    fn a_wake_is_a_wish_for_one() {
        let mut run = Run::new(0, "policy=stabilized | initial-scale=0", &[]);
        assert_eq!(run.changes(CONCURRENCY, 0.0, 400), []);
        run.scaler.wake(&run.settings, run.now);
        assert_eq!(run.changes(CONCURRENCY, 0.0, 400), [(310, 0)]);
    }
}

mod backlog {
    use super::*;

    const SENDER: &str = "min-scale=4 | max-scale=20";

    /// `jobs` are items and the seconds until they are due.
    fn decide(
        count: u32,
        bounds: &str,
        queues: &[f64],
        minutes: &[f64],
        jobs: &[(f64, f64)],
    ) -> u32 {
        let signals = [
            ("queues", Kind::Sum, None),
            ("api", Kind::PerMinute, Some(1500.0)),
            ("jobs", Kind::Scheduled, None),
        ];
        let mut run = Run::new(count, &format!("policy=backlog | {bounds}"), &signals);
        let plain =
            |all: &[f64]| all.iter().map(|&amount| Reading { amount, due_in: 0.0 }).collect();
        let jobs: Vec<_> =
            jobs.iter().map(|&(amount, due_in)| Reading { amount, due_in }).collect();
        let readings = [plain(queues), plain(minutes), jobs];
        let value = |it: usize| {
            (signals[it].0, run.settings.signals[it].value(&readings[it], &run.settings))
        };
        let values = [0, 1, 2].map(value);
        run.tick(&values)
    }

    #[test]
    fn queues_add_up() {
        let counts =
            [[700.0, 550.0], [700.0, 551.0], [0.0, 0.0]].map(|it| decide(4, SENDER, &it, &[], &[]));
        assert_eq!(counts, [5, 6, 4]);
        assert_eq!(decide(2, "min-scale=2 | max-scale=5", &[10_000.0], &[], &[]), 5);
    }

    #[test]
    fn the_peak_of_the_last_five_minutes_counts() {
        let api = |minutes| decide(2, "min-scale=2 | max-scale=20", &[], minutes, &[]);
        assert_eq!(api(&[30_000.0, 1200.0, 7600.0, 3000.0, 900.0, 400.0]), 6);
        assert_eq!(api(&[]), 2);
    }

    #[test]
    fn our_own_traffic_is_counted_by_the_minute() {
        let mut run =
            Run::new(1, "policy=backlog | min-scale=1 | interval=1s | cooldown=0s | step=9", &[]);
        assert_eq!(run.series(RPS, [100.0; 60]).pop(), Some(4));
        assert_eq!(run.changes(RPS, 0.0, 400), [(240, 1)]);
    }

    #[test]
    fn scheduled_work_counts_when_it_is_near_and_is_damped() {
        let sender = |queue, job| decide(4, SENDER, &[queue], &[], &[job]);
        let counts = [(3000.0, 45.0), (3000.0, 90.0), (3000.0, -5.0), (20_000.0, 30.0)]
            .map(|it| sender(0.0, it));
        assert_eq!(counts, [6, 4, 6, 20]);
        assert_eq!(sender(2000.0, (3000.0, 45.0)), 8);
        assert_eq!(decide(4, "min-scale=4", &[], &[], &[(20_000.0, 30.0)]), 40);
    }

    #[test]
    fn it_comes_down_one_at_a_time_after_the_groups_cooldown() {
        for (group_rise, expected) in
            [(None, [(300, 4), (320, 3)]), (Some(200), [(500, 4), (520, 3)])]
        {
            let mut run = Run::new(3, "policy=backlog", &[("queue", Kind::Sum, None)]);
            assert_eq!(run.tick(&[("queue", 1250.0)]), 5);
            run.seen.group_rise = group_rise;
            // These times are from the second tick, at 20 s.
            assert_eq!(run.changes("queue", 750.0, 600), expected);
        }
    }

    #[test]
    fn after_a_fresh_start_the_first_wish_to_shrink_starts_the_cooldown() {
        let mut run = Run::new(4, "policy=backlog", &[("queue", Kind::Sum, None)]);
        assert_eq!(run.changes("queue", 1000.0, 1000), []);
        run.settings.set("max-scale", "2").unwrap();
        assert_eq!(run.changes("queue", 1000.0, 1000), [(320, 3), (340, 2)]);
    }

    #[test]
    fn an_unreadable_signal_lets_the_count_rise_but_not_fall() {
        let signals = [("a", Kind::Sum, None), ("b", Kind::Sum, None)];
        let mut run = Run::new(4, "policy=backlog", &signals);
        assert_eq!(run.changes("a", 0.0, 1000), []);
        assert_eq!(run.last_record().reason, Reason::NoData);
        assert_eq!(run.tick(&[("a", 1500.0)]), 6);
    }
}

mod rules {
    use super::*;

    fn run(count: u32, up: &str, down: &str, signals: &[&str]) -> Run {
        let pairs =
            format!("policy=rules | min-scale=1 | scale-up-when={up} | scale-down-when={down}");
        Run::new(
            count,
            &pairs,
            &signals.iter().map(|name| (*name, Kind::Sum, None)).collect::<Vec<_>>(),
        )
    }

    fn sample(count: u32) -> Run {
        run(count, "mean(bus) > 500", "max(bus) < 300", &["bus"])
    }

    #[test]
    fn five_samples_decide() {
        for (samples, expected) in [
            (&[900.0; 4][..], 3),
            (&[900.0; 5], 4),
            (&[500.0, 500.0, 500.0, 500.0, 504.0], 3),
            (&[500.0, 500.0, 500.0, 500.0, 505.0], 4),
            (&[500.0, 500.0, 500.0, 500.0, 500.5], 4),
            (&[0.0, 0.0, 0.0, 0.0, 2600.0], 4),
            (&[299.0; 5], 2),
            (&[0.0, 0.0, 0.0, 0.0, 300.0], 3),
        ] {
            assert_eq!(
                sample(3).series("bus", samples.to_vec()).pop(),
                Some(expected),
                "{samples:?}"
            );
        }
    }

    #[test]
    fn the_cooldown_must_be_strictly_past() {
        assert_eq!(sample(3).changes("bus", 900.0, 15 * 60), [(4 * 60, 4), (15 * 60, 5)]);
    }

    #[test]
    fn a_sample_that_is_exactly_a_window_old_stays() {
        let counts = sample(3).series("bus", [400.0].into_iter().chain([0.0; 11]));
        assert_eq!(counts[10..], [3, 2]);
    }

    #[test]
    fn a_rule_over_two_queues() {
        for (second, expected) in [(7.0, 3), (0.0, 2)] {
            let mut run = run(3, "false", "max(a) == 0 && max(b) == 0", &["a", "b"]);
            let counts = [second, 0.0, 0.0, 0.0, 0.0].map(|b| run.tick(&[("a", 0.0), ("b", b)]));
            assert_eq!(counts[4], expected);
        }
    }

    #[test]
    fn a_threshold_that_depends_on_the_count() {
        for (count, expected) in [(8, 7), (2, 2)] {
            let mut run = run(count, "false", "max(cpu) < (replicas >= 8 ? 60 : 30)", &["cpu"]);
            assert_eq!(run.series("cpu", [45.0; 5]).pop(), Some(expected));
        }
    }

    #[test]
    fn it_can_react_in_seconds() {
        let pairs = "policy=rules | scale-up-when=last(load) > 9 | interval=1s | min-samples=1 | cooldown=2s | step=3";
        assert_eq!(Run::new(1, pairs, &[]).changes(CONCURRENCY, 10.0, 3), [(0, 4), (3, 7)]);
    }

    #[test]
    fn a_step_that_a_bound_prevents_starts_no_cooldown() {
        assert_eq!(sample(1).series("bus", [0.0, 0.0, 0.0, 0.0, 0.0, 9000.0])[4..], [1, 2]);
    }

    #[test]
    fn a_record_has_the_rule_and_the_numbers() {
        let mut run = sample(3);
        run.series("bus", [0.0, 0.0, 0.0, 0.0, 2600.0]);
        let record = run.last_record();
        assert_eq!(
            record.text,
            "Scaled from 3 to 4: `scale-up-when` holds: mean(bus) > 500 \
             (bus is 2600, mean 520, min 0, max 2600, 5 samples)."
        );
        assert_eq!((record.time.as_second(), record.thresholds["cooldown"]), (240, 600.0));
        run.tick(&[("bus", 2600.0)]);
        assert!(
            run.last_record()
                .text
                .starts_with("Holding at 4: the cooldown is running, for 9m more")
        );
    }
}

#[test]
fn r40_the_largest_recommendation_wins_under_every_policy() {
    for policy in [
        "knative | target-utilization-percentage=100",
        "stabilized | upscale-stabilization-period=0s",
        "backlog | target-requests-per-minute=1e9",
        "rules | scale-down-when=true | cooldown=0s",
    ] {
        let mut run = Run::new(
            1,
            &format!("policy={policy} | target=2 | target-rps=10"),
            &[("jobs", Kind::Sum, Some(100.0))],
        );
        for (values, expected, winner) in [
            ([6.0, 0.0, 0.0], 3, Some(CONCURRENCY)),
            ([0.0, 40.0, 0.0], 4, Some(RPS)),
            ([0.0, 0.0, 500.0], 5, Some("jobs")),
            ([6.0, 70.0, 500.0], 7, Some(RPS)),
            ([0.0, 0.0, 0.0], 0, None),
        ] {
            let values: Vec<_> = [CONCURRENCY, RPS, "jobs"].into_iter().zip(values).collect();
            let count = (0..300).map(|_| run.tick(&values)).last();
            assert_eq!(
                (count, run.scaler.leading_signal()),
                (Some(expected), winner),
                "{policy}: {values:?}"
            );
        }
    }
}

fn worker(count: u32, policy: &str) -> Run {
    let mut run = Run::new(
        count,
        &format!("policy={policy} | interval=1s | window=6s"),
        &[("jobs", Kind::Sum, Some(10.0))],
    );
    run.settings.is_worker = true;
    run.scaler = Scaler::resume(&run.settings, 0, count);
    run
}

const QUICK: [&str; 4] = [
    "knative",
    "stabilized | downscale-stabilization-period=5s",
    "backlog | cooldown=5s",
    "rules | scale-down-when=max(jobs) == 0 | cooldown=5s",
];

#[test]
fn r33_work_in_flight_keeps_the_last_worker_but_starts_none() {
    for policy in QUICK {
        let mut run = worker(2, policy);
        run.seen.working = true;
        assert_eq!(run.series("jobs", [0.0; 100]).pop(), Some(1), "{policy}");
        run.seen.working = false;
        assert_eq!(run.series("jobs", [0.0; 20]).pop(), Some(0), "{policy}");
        run.seen.working = true;
        assert_eq!(run.changes("jobs", 0.0, 100), [], "{policy}");
    }
}

#[test]
fn r34_an_outage_lifts_to_the_fallback_never_lowers_and_ends_without_a_dip() {
    for (policy, (count, expected)) in QUICK.into_iter().flat_map(|it| [(it, (0, 2)), (it, (5, 5))])
    {
        let mut run = worker(count, &format!("{policy} | fallback-scale=2"));
        for failures in 1..100 {
            run.seen.failures = failures;
            assert_eq!(run.tick(&[]), if failures < 3 { count } else { expected }, "{policy}");
        }
        run.seen.failures = 0;
        assert_eq!(run.series("jobs", [0.0; 3]), [expected; 3], "{policy}");
        assert_eq!(run.series("jobs", [0.0; 100]).pop(), Some(0), "{policy}");
    }
}

#[test]
fn a_platforms_own_limits_bound_the_count() {
    let mut run = worker(2, "backlog | cooldown=0s");
    run.seen.range = Some((1, 3));
    assert_eq!(run.series("jobs", [900.0, 0.0, 0.0, 0.0]), [3, 2, 1, 1]);
}
