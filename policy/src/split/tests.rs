use proptest::{prelude::*, test_runner::RngSeed};

use super::{slowness::FOLLOWED, *};

const HOUR: Second = 3600;

/// At rest at `resting`, and then set to `weights` at time 0.
fn split(resting: &[u32], weights: &[u32]) -> Weights {
    let mut split = Weights::new(resting.iter().enumerate().map(|(i, w)| (i.to_string(), *w)), 0);
    split.set(&weights.iter().copied().enumerate().collect::<Vec<_>>(), 0).unwrap();
    split
}

fn pair(a: u32) -> Weights {
    split(&[50, 50], &[a, 100 - a])
}

fn weights(split: &Weights) -> Vec<u32> {
    split.backends().iter().map(|it| it.weight).collect()
}

fn fail(split: &mut Weights, backend: usize, now: Second) -> Vec<u32> {
    split.cut(backend, &[], &Tuning::default(), now);
    weights(split)
}

fn wait(split: &mut Weights, now: Second) -> Vec<u32> {
    split.restore(&Tuning::default(), now);
    weights(split)
}

fn judge(mut split: Weights, tallies: &[Tally]) -> Vec<u32> {
    let slow = split.slow(tallies, &Tuning::default());
    slow.iter().for_each(|backend| _ = split.cut(*backend, &slow, &Tuning::default(), 0));
    weights(&split)
}

fn of_100(slow: i64) -> Tally {
    Tally { slow, total: 100 }
}

#[test]
fn one_error_or_five_within_a_second_cut_one_step() {
    let mut split = pair(50);
    assert!((0..5).all(|_| fail(&mut split, 0, 0) == [40, 60]));
}

#[test]
fn the_hold_off_ends_at_exactly_a_minute() {
    let mut split = pair(50);
    assert_eq!([0, 59, 60].map(|now| fail(&mut split, 0, now)), [[40, 60], [40, 60], [30, 70]]);
}

#[test]
fn each_backend_has_its_own_hold_off() {
    let mut split = pair(50);
    fail(&mut split, 0, 0);
    assert_eq!(fail(&mut split, 1, 10), [50, 50]);
}

#[test]
fn a_cut_stops_at_zero_and_there_it_does_not_restart_the_hour() {
    let mut split = pair(5);
    assert_eq!(fail(&mut split, 0, 0), [0, 100]);
    assert_eq!(fail(&mut split, 0, HOUR - 1), [0, 100]);
    assert_eq!(wait(&mut split, HOUR), [10, 90]);
}

#[test]
fn thirty_slow_in_a_hundred_cut_unless_both_are_slow() {
    assert_eq!(judge(pair(50), &[of_100(30), Tally::default()]), [40, 60]);
    assert_eq!(judge(pair(50), &[of_100(29), of_100(0)]), [50, 50]);
    assert_eq!(judge(pair(50), &[of_100(30), of_100(90)]), [50, 50]);
}

#[test]
fn quiet_hours_restore_a_step_each_and_never_overshoot() {
    let mut split = pair(20);
    let times = [HOUR - 60, HOUR, 2 * HOUR, 3 * HOUR, 4 * HOUR];
    assert_eq!(times.map(|now| wait(&mut split, now)[0]), [20, 30, 40, 50, 50]);
    assert_eq!(wait(&mut pair(45), HOUR), [50, 50]);
}

#[test]
fn a_backend_that_is_down_is_probed_hourly() {
    let mut split = pair(0);
    for hour in 1..4 {
        assert_eq!(wait(&mut split, hour * (HOUR + 1)), [10, 90]);
        assert_eq!(fail(&mut split, 0, hour * (HOUR + 1) + 1), [0, 100]);
    }
}

#[test]
fn nothing_moves_with_one_backend_enabled_or_in_a_fixed_split() {
    let mut split = pair(30);
    split.enable(1, false, 0);
    assert_eq!([fail(&mut split, 0, 0), wait(&mut split, HOUR)], [[30, 70]; 2]);
    let (mut split, fixed) = (pair(30), Tuning { adaptive: false, ..Tuning::default() });
    assert!(!split.cut(0, &[], &fixed, 0) && !split.restore(&fixed, HOUR));
}

#[test]
fn several_backends_share_a_loss_in_proportion_and_slow_ones_get_none() {
    let three = || split(&[20, 60, 20], &[20, 60, 20]);
    assert_eq!(fail(&mut three(), 0, 0), [10, 68, 22]);
    assert_eq!(judge(three(), &[of_100(50), of_100(50), of_100(0)]), [10, 50, 40]);
    assert_eq!(fail(&mut split(&[20, 60, 20], &[100, 0, 0]), 0, 0), [90, 8, 2]);
}

#[test]
fn an_operator_keeps_the_total_and_restarts_the_hour() {
    let mut split = split(&[20, 60, 20], &[20, 60, 20]);
    split.set(&[(0, 60)], HOUR).unwrap();
    assert_eq!(wait(&mut split, 2 * HOUR - 1), [60, 30, 10]);
    assert_eq!(wait(&mut split, 2 * HOUR), [50, 35, 15]);
    assert!(split.set(&[(0, 101)], 0).is_err());
    assert!(split.set(&[(0, 1), (1, 1), (2, 1)], 0).is_err());
}

#[test]
fn new_resting_points_reset_the_weights_but_enable_nothing() {
    let mut earlier = pair(10);
    earlier.enable(0, false, 0);
    let (mut same, mut other) = (pair(50), split(&[60, 40], &[60, 40]));
    assert!(same.inherit(&earlier) && !other.inherit(&earlier));
    assert_eq!(same, earlier);
    assert_eq!((weights(&other), other.backends()[0].enabled), (vec![60, 40], false));
}

#[test]
fn a_message_is_slow_past_four_minutes_whether_it_is_delivered_or_not() {
    let (mut all, sent) = (Deliveries::default(), Delivery::Sent { backend: 0 });
    for (id, delivery, now) in [
        ("too old", sent, -1),
        ("just in time", sent, 0),
        ("late", sent, 0),
        ("missing", sent, 0),
        ("failed", sent, 0),
        ("failed", Delivery::Failed, 1),
        ("overtaken", Delivery::Delivered, 1),
        ("overtaken", sent, 2),
        ("just in time", Delivery::Delivered, 240),
        ("late", Delivery::Delivered, 241),
        ("just in time", Delivery::Delivered, 300),
        ("young", sent, 360),
    ] {
        all.report(id, delivery, now);
    }
    let tallies = all.tallies(2, &Tuning::default(), 600);
    assert_eq!(tallies, [Tally { slow: 2, total: 5 }, Tally::default()]);
}

#[test]
fn a_flood_of_messages_is_sampled_evenly() {
    let mut all = Deliveries::default();
    for number in 0..FOLLOWED * 3 / 2 {
        all.report(&number.to_string(), Delivery::Sent { backend: 0 }, 0);
        if number % 4 > 0 {
            all.report(&number.to_string(), Delivery::Delivered, 1);
        }
    }
    let Tally { slow, total } = all.tallies(1, &Tuning::default(), 300)[0];
    assert!(total <= FOLLOWED as i64 && (240..260).contains(&(slow * 1000 / total)));
}

#[test]
fn requests_leave_the_tally_when_they_fail_or_grow_old() {
    let mut requests = Requests::default();
    for (began, slow, total) in [(0, 5, 5), (1, 3, 10), (1, -1, -2), (2, 0, -7)] {
        requests.add(began, Tally { slow, total });
    }
    assert_eq!(requests.tally(&Tuning::default(), 601), Tally { slow: 2, total: 8 });
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_total_holds_and_quiet_brings_every_backend_to_rest(
        claims in prop::collection::vec(1..50_u32, 2..8),
        failures in prop::collection::vec(0..8_usize, 0..40),
    ) {
        let resting = apportion(TOTAL, &claims);
        let mut split = split(&resting, &resting);
        for (minute, backend) in (0..).zip(failures) {
            let now = fail(&mut split, backend % resting.len(), minute * 60);
            prop_assert_eq!(now.iter().sum::<u32>(), TOTAL);
        }
        for hour in 2..30 {
            let (before, after) = (weights(&split), wait(&mut split, hour * HOUR));
            prop_assert!(before.iter().zip(&after).all(|(old, new)| old.abs_diff(*new) <= 10));
        }
        prop_assert_eq!(weights(&split), resting);
    }
}
