//! Load through every kind of scaling event at once.

use std::env;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidegate_tests::{Load, Tidegate};

const LIMIT: u32 = 3;

/// `CHURN_REQUESTS` makes it longer, and `CHURN_SEED` different.
#[tokio::test]
async fn no_request_fails_runs_twice_or_exceeds_the_limit() {
    let number = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let (total, mut random) =
        (number("CHURN_REQUESTS", 6000), StdRng::seed_from_u64(number("CHURN_SEED", 1) as u64));
    let service = |version: u32, limit: u32, (min, max): (u32, u32), balancing: &str| {
        let settings =
            format!("container-concurrency: {limit}, min-scale: {min}, max-scale: {max}");
        format!(
            "app: {{command: APP --version v{version}, settings: {{{settings}, load-balancing: {balancing}}}}}"
        )
    };
    let gate = Tidegate::up(&service(0, LIMIT, (0, 4), "auto")).await;
    let (mut answered, mut version, mut reloads, mut zeros) = (0, 0, 0, 0);

    while answered < total || zeros == 0 {
        let mut load = Load::start(gate.traffic, random.random_range(16..32), 8);
        for _ in 0..8 {
            version += u32::from(random.random_ratio(1, 3));
            let (limit, count) = (random.random_range(1..=LIMIT), random.random_range(1..=8));
            let balancing = ["random", "first-available", "round-robin"][random.random_range(0..3)];
            // A comment of its own makes each file a change.
            reloads += 1;
            gate.rewrite(&format!(
                "{}\n# {reloads}",
                service(version, limit, (count, count), balancing)
            ));
            let reloaded = async || gate.process.output().matches("reloaded").count() >= reloads;
            tidegate_tests::until("the file is reloaded", reloaded).await;
            gate.until("the count is reached", |app| app.ready == count && app.starting == 0).await;
            load.advance(random.random_range(50..400) * total / 6000).await;
        }
        reloads += 1;
        gate.rewrite(&service(version, LIMIT, (0, 4), "auto"));
        answered += load.finish().await;
        gate.until_zero().await;
        zeros += 1;
    }
    let mut from_zero = Load::start(gate.traffic, 16, 8);
    from_zero.advance(200).await;
    answered += from_zero.finish().await;

    gate.yard.assert_orderly(LIMIT);
    assert_eq!(gate.yard.entries("request").len(), answered);
    let replicas = gate.yard.entries("start").len();
    println!(
        "{answered} requests, {replicas} replicas, {reloads} reloads, {version} rollovers, {zeros} times at zero"
    );
}
