//! Cold starts, held requests and many services.

use std::{env, process::Command, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidegate_tests::{Peer, Tidegate, get};
use tokio::time::{Instant, sleep};

use crate::report::{median, megabytes, quantile, table};

const COLD_STARTS: usize = 100;
const CHAINS: usize = 5;
const HELD: u32 = 10_000;

/// What is added is the caller's whole wait, less the time from the app's `main` to its `listen`.
pub(crate) async fn cold_starts() {
    let mut random = StdRng::seed_from_u64(21);
    let service = |n| {
        format!(
            "s{n}: {{hosts: s{n}, command: APP --start-ms {}}}\n",
            random.random_range(100..900)
        )
    };
    let gate = Tidegate::up(&(0..COLD_STARTS + 3 * CHAINS).map(service).collect::<String>()).await;
    let singles = (0..COLD_STARTS).map(|n| format!("s{n}/")).collect();
    let chain = |n| format!("s{n}/?then=s{},s{}&via={}", n + 1, n + 2, gate.traffic);
    let chains = (COLD_STARTS..).step_by(3).take(CHAINS).map(chain).collect();

    let mut rows = Vec::new();
    for (name, urls) in
        [("One service", singles), ("A chain of three", chains)] as [(_, Vec<String>); 2]
    {
        let mut added = Vec::new();
        for url in &urls {
            let asked = Instant::now();
            let own = gate.get(url).await.start_up();
            added.push((asked.elapsed() - own).as_secs_f64() * 1e3);
        }
        let figures = [0.5, 0.99].map(|share| format!("{:.1}", quantile(added.clone(), share)));
        rows.push([name.to_owned(), urls.len().to_string()].into_iter().chain(figures).collect());
    }
    table(&["From zero", "Runs", "Median, ms", "p99, ms"], rows);
}

pub(crate) async fn held() {
    let gate = Tidegate::app("--start-gate go", "container-concurrency: 50, max-scale: 2").await;
    let before = megabytes(gate.process.id(), "VmRSS");
    let mut callers = Vec::new();
    for _ in 0..HELD {
        callers.push(Peer::asking(gate.traffic, get("/")).await);
    }
    gate.until("all are held", |app| app.queued == HELD).await;
    let each = (megabytes(gate.process.id(), "VmRSS") - before) * 1e3 / f64::from(HELD);
    gate.yard.open("go");
    let mut answered = 0;
    for caller in &mut callers {
        answered += u32::from(caller.reply().await.is_ok_and(|reply| reply.status() == 200));
    }
    table(
        &["Held", "Answered", "KB each"],
        [vec![HELD.to_string(), answered.to_string(), format!("{each:.1}")]],
    );
}

pub(crate) async fn autoscaler() {
    let row = |sizes: [&str; 2]| {
        let run =
            Command::new(env::current_exe().unwrap()).arg("--ticks").args(sizes).output().unwrap();
        let figures = String::from_utf8(run.stdout).unwrap();
        sizes.into_iter().chain(figures.split_whitespace()).map(str::to_owned).collect()
    };
    let rows = [["1000", "1000"], ["10000", "10000"], ["10000", "0"]].map(row);
    table(&["Services", "With load", "Median tick, ms", "p99 tick, ms", "MB"], rows);

    let services = |count| {
        (0..count).map(|n| format!("s{n}: {{hosts: s{n}, command: APP}}\n")).collect::<String>()
    };
    let mut rows = Vec::new();
    for count in [1, 1000, 10_000] {
        let (gate, rest) = (Tidegate::up(&services(count)).await, Duration::from_secs(5));
        assert_eq!(gate.get("unknown/").await.status(), 404);
        let before = gate.process.cpu();
        sleep(rest).await;
        let share = format!("{:.3}%", (gate.process.cpu() - before).div_duration_f64(rest) * 100.0);
        rows.push(vec![
            count.to_string(),
            share,
            format!("{:.1}", megabytes(gate.process.id(), "VmRSS")),
        ]);
    }
    println!();
    table(&["Services at zero in `tidegate up`", "Share of a core", "MB"], rows);
}

/// Prints the median and p99 of the ticks that decide, and the memory that the services take.
pub(crate) fn print_ticks(services: usize, loaded: usize) {
    let resident = || megabytes(std::process::id(), "VmRSS");
    let (before, mut after) = (resident(), 0.0);
    let ticks = tidegate_autoscaler::bench::ticks(services, loaded, 200, || after = resident());
    let deciding = || ticks.iter().skip(1).step_by(2).map(|tick| tick.as_secs_f64() * 1e3);
    println!("{:.2} {:.2} {:.1}", median(deciding()), quantile(deciding(), 0.99), after - before);
}
