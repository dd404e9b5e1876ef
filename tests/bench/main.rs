//! The benchmarks. `docs/performance.md` has the method and the current figures.
#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run should stop loudly")]

mod compare;
mod footprint;
mod generator;
mod proxies;
mod report;
mod scale;
mod simulator;

use std::{path::PathBuf, time::Duration};

use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Measures Tidegate beside HAProxy, nginx and, if it is on PATH, Envoy.
///
/// It needs Linux, two cores, and haproxy, nginx, wrk, h2load and taskset.
#[derive(Parser)]
struct Flags {
    /// What to measure [default: all but soak]
    parts: Vec<Part>,
    /// Rounds of each comparison
    #[arg(long, default_value_t = 7)]
    rounds: usize,
    /// Seconds of load in each round
    #[arg(long, default_value_t = 2)]
    seconds: u64,
    /// Minutes of load in the soak
    #[arg(long, default_value_t = 10)]
    soak_minutes: u64,
    /// Another sidecar to compare, started with Knative's environment
    #[arg(long, value_name = "PATH")]
    sidecar: Vec<PathBuf>,
    /// Compare only the proxies whose names contain this
    #[arg(long, value_name = "NAME")]
    only: Vec<String>,
    /// Measure one size of the autoscaler, in a process of its own
    #[arg(long, hide = true, num_args = 2)]
    ticks: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// 100-byte replies on 64 connections
    Small,
    /// 1 MiB replies
    Large,
    /// 100-byte replies over h2c on both sides
    H2c,
    /// 64 connections for 8 slots
    Saturated,
    /// A new connection for each request
    Reconnect,
    /// One connection, with everything on one core
    Latency,
    /// The activator's use of every core
    Cores,
    /// The sidecar at rest, and 1 GiB bodies
    Footprint,
    /// The time that a cold start adds
    ColdStart,
    /// 10,000 requests held at zero
    Held,
    /// 1,000 and 10,000 services
    Autoscaler,
    /// The simulator's speed, and its figures beside the real stack's
    Simulator,
    /// The sidecar's memory under long load
    Soak,
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let flags = Flags::parse();
    if let [services, loaded] = flags.ticks[..] {
        return scale::print_ticks(services, loaded);
    }
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();

    let is_chosen = |part: &&Part| {
        flags.parts.contains(part) || (flags.parts.is_empty() && **part != Part::Soak)
    };
    for part in Part::value_variants().iter().filter(is_chosen) {
        println!("\n## {}\n", part.to_possible_value().unwrap().get_help().unwrap());
        match part {
            Part::Cores => compare::cores(&flags).await,
            Part::Footprint => footprint::at_rest_and_streaming().await,
            Part::Soak => footprint::soak(Duration::from_mins(flags.soak_minutes)).await,
            Part::ColdStart => scale::cold_starts().await,
            Part::Held => scale::held().await,
            Part::Autoscaler => scale::autoscaler().await,
            Part::Simulator => simulator::run().await,
            _ => compare::run(*part, &flags).await,
        }
    }
}
