//! Runs the real control loop on many services, with replicas that exist only in memory.

use std::{sync::Arc, time::Duration};

use tidegate_policy::Settings;
use tidegate_proto::link::{Peer, Stat, Usage, WireStatMessage, WireStatMessages};
use tokio::{sync::mpsc, time::Instant};

use crate::{
    clock::Time,
    config::{Config, Runs, Spec},
    control::{Control, Event},
    platform::{Progress, memory::Memory},
    scrape::Scraped,
};

/// The time that each of `seconds` ticks takes, with its reports, when `loaded` of `services` have
/// traffic and the others are at zero. `then` runs while all of it is still in memory.
pub fn ticks(services: usize, loaded: usize, seconds: i64, then: impl FnOnce()) -> Vec<Duration> {
    let mut settings = Settings::default();
    for (name, value) in [("initial-scale", "0"), ("container-concurrency", "10")] {
        settings.set(name, value).expect("a valid setting");
    }
    let name = |number| format!("service-{number}");
    let spec =
        |number| Spec::new(vec![name(number)], Runs::Program(Arc::default()), settings.clone());
    let platform = Memory::default();
    let services = (0..services).map(|number| (name(number).into(), spec(number))).collect();
    let mut control = Control::new(
        Config { services, ..Config::empty() },
        Box::new(platform.clone()),
        Arc::default(),
        Default::default(),
        Time::default(),
    );
    let (sender, mut routes) = mpsc::channel(16);
    control.handle(Event::Linked(0, Peer { name: "activator".into(), ..Peer::default() }, sender));

    let mut replicas = Vec::new();
    let tick = |second: i64| {
        let report = |number: usize| {
            let load = 14.0 + 7.0 * ((second + number as i64) as f64 / 20.0).sin();
            let stat = Stat { average_concurrent_requests: load, ..Stat::default() };
            let queued = (second == 1).into();
            let usage = Usage {
                route_version: u64::MAX,
                queued,
                in_flight: load as u32,
                ..Usage::default()
            };
            WireStatMessage {
                name: name(number),
                stat: Some(stat),
                usage: Some(usage),
                ..Default::default()
            }
        };
        let messages = (0..loaded).map(report).collect();
        let mut events =
            vec![Event::Reports(0, WireStatMessages { messages, ..Default::default() })];
        let progress = |order: &crate::platform::Order, progress| {
            Event::Replica(order.service.clone(), order.id.clone(), progress)
        };
        let stopped = replicas
            .extract_if(.., |order: &mut crate::platform::Order| order.stop.try_recv().is_ok());
        events.extend(stopped.map(|order| progress(&order, Progress::Gone)));
        for order in platform.0.lock().drain(..) {
            events.extend(
                [Progress::Placed(Memory::endpoints()), Progress::Ready]
                    .map(|it| progress(&order, it)),
            );
            replicas.push(order);
        }

        let (started, mut scraped) = (Instant::now(), Vec::new());
        events.into_iter().for_each(|event| control.handle(event));
        control.settle();
        let idle = || Scraped { total: Some(Stat::default()), direct: None };
        control.tick(Time { now: second, skew: 0 }, |name, _| {
            scraped.push(Event::Scraped(name, idle()));
        });
        scraped.into_iter().for_each(|event| control.handle(event));
        let elapsed = started.elapsed();
        while routes.try_recv().is_ok() {}
        elapsed
    };
    let times = (1..=seconds).map(tick).collect();
    then();
    times
}
