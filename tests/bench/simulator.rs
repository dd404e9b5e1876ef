//! The simulator's speed, and how near it comes to the real stack.

use std::{
    cell::Cell,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tidegate_tests::{Tidegate, Yard, binary};
use tokio::time::{Instant, sleep, sleep_until};

use crate::report::{quantile, table};

/// Seconds, and requests in each: calm, a burst, a pause that reaches zero, and a return.
const TIDES: [(u32, u32); 4] = [(15, 2), (15, 40), (50, 0), (20, 10)];
const SETTINGS: [&str; 4] =
    ["container-concurrency=4", "window=6s", "initial-scale=0", "max-scale=100"];
const START_MS: u64 = 1000;
const FIGURES: [&str; 7] = [
    "replica_seconds",
    "peak_replicas",
    "cold_starts",
    "wait_p50",
    "wait_p90",
    "wait_p99",
    "wait_max",
];

#[derive(Clone, Copy)]
struct Request {
    arrival: Duration,
    work: Duration,
}

pub(crate) async fn run() {
    let yard = Yard::default();
    let day = write(&yard, &requests(&[(25_000, 40)]));
    let row = |policy: &str| {
        let started = Instant::now();
        let count = simulate(&day, &[&format!("policy={policy}"), SETTINGS[0]])["requests"].take();
        vec![policy.into(), count.to_string(), format!("{:.1}", started.elapsed().as_secs_f64())]
    };
    table(&["Policy", "Requests", "Seconds"], ["knative", "stabilized", "backlog"].map(row));

    let requests = requests(&TIDES);
    let runs = [simulate(&write(&yard, &requests), &SETTINGS), replay(&requests).await];
    let row = |name: &str| {
        let figures = runs.iter().map(|run| format!("{:.2}", run[name].as_f64().unwrap()));
        [name.to_owned()].into_iter().chain(figures).collect()
    };
    println!();
    table(&["Figure", "Simulated", "Real"], FIGURES.map(row));
}

fn requests(tides: &[(u32, u32)]) -> Vec<Request> {
    let mut random = StdRng::seed_from_u64(6);
    let rates = tides.iter().flat_map(|&(seconds, rate)| (0..seconds).map(move |_| rate));
    let seconds = (0..).zip(rates).flat_map(|(second, rate)| (0..rate).map(move |_| second));
    let request = |second: u64| Request {
        arrival: Duration::from_millis(second * 1000 + random.random_range(0..1000)),
        work: Duration::from_millis(random.random_range(200..800)),
    };
    seconds.map(request).collect()
}

fn write(yard: &Yard, requests: &[Request]) -> PathBuf {
    let row = |it: &Request| format!("{},{}\n", it.arrival.as_secs_f64(), it.work.as_secs_f64());
    let rows: String = requests.iter().map(row).collect();
    yard.write("requests.csv", format!("time,duration\n{rows}"))
}

fn simulate(trace: &Path, settings: &[&str]) -> Value {
    let mut command = Command::new(binary("tidegate"));
    command
        .arg("simulate")
        .arg(trace)
        .args(["--format=json", &format!("--start-time={START_MS}ms")]);
    let run = command.args(settings.iter().map(|it| format!("--set={it}"))).output().unwrap();
    serde_json::from_slice::<Value>(&run.stdout).unwrap()["runs"][0].take()
}

/// The simulator's figures, from the real stack. A wait is all of a reply's time but its work.
async fn replay(requests: &[Request]) -> Value {
    let settings = SETTINGS.join(", ").replace('=', ": ");
    let gate = Tidegate::app(&format!("--start-ms {START_MS}"), &settings).await;
    // The trace begins at an even second, and those are when the autoscaler decides.
    let past_even = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() % 2.0;
    sleep(Duration::from_secs_f64(2.0 - past_even)).await;
    let start = Instant::now();
    let wait = async |&Request { arrival, work }: &Request| {
        sleep_until(start + arrival).await;
        assert_eq!(gate.get(&format!("/?ms={}", work.as_millis())).await.status(), 200);
        start.elapsed().saturating_sub(arrival + work).as_secs_f64()
    };
    let (replica_seconds, peak) = (Cell::new(0.0), Cell::new(0));
    let count_replicas = async {
        loop {
            let since = Instant::now();
            sleep(Duration::from_millis(50)).await;
            let app = gate.service("app").await;
            let replicas = app.ready + app.starting + app.stopping;
            replica_seconds.update(|sum| sum + f64::from(replicas) * since.elapsed().as_secs_f64());
            peak.update(|peak| peak.max(replicas));
        }
    };
    let waits = tokio::select! {
        waits = join_all(requests.iter().map(wait)) => waits,
        never = count_replicas => never,
    };
    let decisions = gate.decisions("app").await;
    let wait = |share| quantile(waits.clone(), share);
    json!({
        "replica_seconds": replica_seconds.get(),
        "peak_replicas": peak.get(),
        "cold_starts": decisions.iter().filter(|it| it["from"] == 0 && it["to"] != 0).count(),
        "wait_p50": wait(0.5),
        "wait_p90": wait(0.9),
        "wait_p99": wait(0.99),
        "wait_max": wait(1.0),
    })
}
