use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

use super::*;

fn run(trace: &Trace, pairs: &str, start_time: u64) -> Result<(Summary, Vec<Step>), Error> {
    let settings =
        Settings::from_pairs(pairs.split_whitespace().map(|it| it.split_once('=').unwrap()))
            .unwrap();
    let mut steps = Vec::new();
    let summary = trace.run(&settings, Duration::from_secs(start_time), |step| steps.push(step))?;
    Ok((summary, steps))
}

fn series(rows: &[(f64, f64)]) -> Trace {
    let (times, loads): (Vec<_>, _) = rows.iter().map(|&(time, load)| (time, Some(load))).unzip();
    Trace::series(&times, vec![("load".into(), loads)], None)
}

#[test]
fn requests_wait_for_a_start_and_then_for_each_other() {
    let trace = Trace::requests(vec![(0.5, 2.0), (0.0, 2.0), (1.0, 2.0)]);
    let (summary, _) =
        run(&trace, "initial-scale=0 container-concurrency=1 max-scale=1", 3).unwrap();
    let waits = summary.requests.unwrap();
    assert_eq!((waits.wait_mean, waits.wait_p50, waits.wait_max), (4.5, 4.5, 6.0));
    assert_eq!((summary.cold_starts, summary.replica_seconds, summary.peak_replicas), (1, 9.0, 1));
}

#[test]
fn a_full_queue_a_long_wait_and_a_full_replica_refuse() {
    for (pairs, refusals) in [
        ("container-concurrency=1 queue-depth=3", 6),
        ("container-concurrency=1 queue-timeout=25s", 7),
        ("container-concurrency=1 max-replica-concurrency=5", 5),
        ("max-replica-concurrency=2", 8),
    ] {
        let (summary, _) =
            run(&Trace::requests(vec![(0.0, 10.0); 10]), &format!("max-scale=1 {pairs}"), 0)
                .unwrap();
        assert_eq!(summary.requests.unwrap().refusals, refusals, "{pairs}");
    }
}

#[test]
fn a_value_counts_for_as_long_as_it_stands() {
    let load = |second: u32| if (1..9).contains(&(second % 10)) { 100.0 } else { 0.0 };
    let rows = |is_kept: fn(&u32) -> bool| -> Vec<_> {
        (0..=601).filter(is_kept).map(|second| (f64::from(second), load(second))).collect()
    };
    let traces = [rows(|_| true), rows(|second| [1, 9].contains(&(second % 10)) || *second == 0)];
    let [each_second, each_change] =
        traces.map(|rows| run(&series(&rows), "policy=stabilized target=10", 1).unwrap().0);
    assert_eq!((each_second.peak_replicas, &each_second), (8, &each_change));
}

#[test]
fn a_rest_costs_nothing_and_ends_with_a_cold_start() {
    let trace = Trace::requests(vec![(0.0, 1.0), (30e6, 1.0)]);
    let (summary, steps) = run(&trace, "initial-scale=0 window=6s", 1).unwrap();
    assert!(steps.len() < 20 && summary.replica_seconds < 14.0, "{summary:?}");
    assert_eq!(summary.cold_starts, 2);
}

#[test]
fn a_series_holds_its_values_and_replicas_take_their_start_time() {
    let (_, steps) =
        run(&series(&[(0.0, 5.0), (20.0, 5.0)]), "target=1 target-utilization-percentage=100", 7)
            .unwrap();
    assert_eq!((steps[0].desired, steps[6].ready, steps[7].ready), (Some(5), 1, 5));
}

#[test]
fn a_row_is_one_sample_for_a_policy_that_takes_samples() {
    let trace = series(&[(0.0, 4.0), (10.0, 8.0), (20.0, 8.0)]);
    let pairs = "policy=stabilized initial-scale=4 window=10s upscale-stabilization-period=0s";
    let desired: Vec<_> =
        run(&trace, pairs, 0).unwrap().1.iter().filter_map(|it| it.desired).collect();
    assert_eq!(desired, [4, 6, 8]);
}

#[test]
fn an_absurd_run_is_refused() {
    assert_eq!(run(&series(&[(0.0, 1.0), (1.7e9, 1.0)]), "", 0).err(), Some(Error::TooLong));
    assert_eq!(run(&Trace::requests(vec![(0.0, 1e300)]), "", 0).err(), Some(Error::TooLong));
    assert_eq!(
        run(&series(&[(0.0, 1e12), (9.0, 1e12)]), "", 0).err(),
        Some(Error::TooManyReplicas)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn every_request_is_served_within_the_bounds_and_the_slots(
        requests in vec((0.0..300.0, 0.0..5.0), 1..200),
        policy in select(&["knative", "stabilized", "backlog", "rules scale-down-when=true cooldown=0s"][..]),
        start_time in 0..20_u64,
    ) {
        let work: f64 = requests.iter().map(|(_, duration)| duration).sum();
        let pairs = format!("policy={policy} window=10s container-concurrency=2 max-scale=5 initial-scale=0");
        let (summary, steps) = run(&Trace::requests(requests), &pairs, start_time).unwrap();
        prop_assert_eq!(summary.requests.unwrap().refusals, 0);
        prop_assert!(summary.peak_replicas <= 5 && summary.replica_seconds * 2.0 + 1e-6 >= work);
        prop_assert!(steps.iter().all(|step| step.waiting == 0.0 || step.replicas > 0));
    }
}
