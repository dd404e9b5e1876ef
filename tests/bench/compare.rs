//! Proxies side by side, in interleaved rounds.

use std::{fs, time::Duration};

use tokio::time::sleep;

use crate::{
    Flags, Part,
    generator::{SMALL, Workload},
    proxies::{Origin, Proxy},
    report::{median, megabytes, table},
};

#[derive(Clone, Copy)]
struct Sample {
    /// Microseconds per request.
    cpu: f64,
    rate: f64,
    idle_memory: f64,
    loaded_memory: f64,
}

pub(crate) async fn run(part: Part, flags: &Flags) {
    let work = match part {
        Part::Large => Workload { path: "/large", connections: 8, ..SMALL },
        Part::H2c => Workload { http2: true, ..SMALL },
        Part::Saturated => Workload { limit: 8, ..SMALL },
        Part::Reconnect => Workload { reconnects: true, ..SMALL },
        Part::Latency => Workload { connections: 1, ..SMALL },
        _ => SMALL,
    };
    let mut proxies =
        vec![Proxy::Sidecar, Proxy::Activator, Proxy::WholePath, Proxy::Haproxy, Proxy::Nginx];
    proxies.extend(which::which("envoy").is_ok().then_some(Proxy::Envoy));
    proxies.extend(flags.sidecar.iter().cloned().map(Proxy::Other));
    let is_chosen = |proxy: &Proxy| flags.only.iter().any(|name| proxy.name().contains(name));
    proxies.retain(|it| {
        it.can_do(&work) && (flags.only.is_empty() || is_chosen(it) || *it == Proxy::Haproxy)
    });

    let (origin, core) = (Origin::start().await, if part == Part::Latency { "0" } else { "1" });
    let (mut rounds, mut direct) = (Vec::new(), Vec::new());
    for _ in 0..flags.rounds {
        let mut round = Vec::new();
        for proxy in &proxies {
            round.push(measure(proxy, &origin, &work, core, flags.seconds).await);
        }
        if part == Part::Latency {
            direct.push(work.send(origin.address, flags.seconds).await / flags.seconds as f64);
        }
        rounds.push(round);
    }

    let of = |index: usize, figure: fn(&Sample) -> f64| {
        median(rounds.iter().map(|round| figure(&round[index])))
    };
    if part == Part::Latency {
        let added = |index| 1e6 / of(index, |it| it.rate) - 1e6 / median(direct.clone());
        let rows = proxies
            .iter()
            .enumerate()
            .map(|(index, it)| vec![it.name(), format!("{:.1}", added(index))]);
        return table(&["Proxy", "Added latency, µs"], rows);
    }
    let position = |wanted| proxies.iter().position(|proxy| *proxy == wanted);
    let peers = [Proxy::Haproxy, Proxy::Nginx].into_iter().filter_map(position);
    let best = peers.map(|index| of(index, |it| it.cpu)).fold(f64::MAX, f64::min);
    let haproxy_rate = of(position(Proxy::Haproxy).unwrap(), |it| it.rate);
    let row = |(index, proxy): (usize, &Proxy)| {
        let (cpu, rate) = (of(index, |it| it.cpu), of(index, |it| it.rate));
        vec![
            proxy.name(),
            format!("{cpu:.1}"),
            format!("{:.2}", cpu / best),
            format!("{rate:.0}"),
            format!("{:.2}", rate / haproxy_rate),
            format!(
                "{:.1} / {:.1}",
                of(index, |it| it.idle_memory),
                of(index, |it| it.loaded_memory)
            ),
        ]
    };
    let header = ["Proxy", "CPU, µs", "× best peer", "Requests/s", "× HAProxy", "MB idle / loaded"];
    table(&header, proxies.iter().enumerate().map(row));
}

/// Each round has a new process, and a second of load to warm it up.
async fn measure(
    proxy: &Proxy,
    origin: &Origin,
    work: &Workload,
    cores: &str,
    seconds: u64,
) -> Sample {
    let (process, address) = proxy.start(origin, work, cores).await;
    sleep(Duration::from_millis(200)).await;
    let idle_memory = megabytes(process.id(), "VmRSS");
    work.send(address, 1).await;
    let before = process.cpu();
    let requests = work.send(address, seconds).await;
    Sample {
        cpu: (process.cpu() - before).as_secs_f64() * 1e6 / requests,
        rate: requests / seconds as f64,
        idle_memory,
        loaded_memory: megabytes(process.id(), "VmHWM"),
    }
}

/// Shows how the work spreads over the activator's threads when it may use every core.
pub(crate) async fn cores(flags: &Flags) {
    let cores = format!("0-{}", std::thread::available_parallelism().unwrap().get() - 1);
    let origin = Origin::start().await;
    let (process, address) = Proxy::Activator.start(&origin, &SMALL, &cores).await;
    let requests = SMALL.send(address, flags.seconds * flags.rounds as u64).await;
    let total = process.cpu().as_secs_f64();
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().map(|thread| {
        let stat = fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
        format!("{:.0}%", stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e7 / total)
    });
    let row = vec![
        cores,
        format!("{:.1}", total * 1e6 / requests),
        threads.collect::<Vec<_>>().join(", "),
    ];
    table(&["Cores", "CPU, µs", "Share of each thread"], [row]);
}
