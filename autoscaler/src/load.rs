//! Merges a service's pushed and scraped stats into one load per second.

use tidegate_proto::link::{SILENCE_LIMIT, Stat, Usage};

use crate::activators::LinkId;

/// A late report must not look like a second without load, so the previous one stands in for it.
const HELD_SECONDS: u8 = 2;
/// An activator reports a zero before it falls silent. One that has not is stalled, and its load
/// stands until the link has been declared lost.
const OWED_SECONDS: u8 = SILENCE_LIMIT.as_secs() as u8 + HELD_SECONDS;
/// Beyond any real load. It keeps a nonsensical stat from overflowing the sums.
const LOAD_LIMIT: f64 = 1e9;

/// The latest word from each source.
#[derive(Default)]
pub(crate) struct Load {
    activators: Vec<Report>,
    scraped: Samples,
}

/// The load of one second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Traffic {
    pub(crate) concurrency: f64,
    pub(crate) rps: f64,
}

struct Report {
    link: LinkId,
    samples: Samples,
    usage: Usage,
}

/// One source's stats since the last second was closed.
#[derive(Default)]
struct Samples {
    sum: Traffic,
    count: u32,
    previous: Traffic,
    held_for: u8,
}

impl Load {
    pub(crate) fn push(&mut self, link: LinkId, stat: Option<&Stat>, usage: Option<Usage>) {
        let report = match self.activators.iter().position(|report| report.link == link) {
            Some(index) => &mut self.activators[index],
            None => {
                let (samples, usage) = Default::default();
                self.activators.push_mut(Report { link, samples, usage })
            }
        };
        stat.into_iter().for_each(|stat| report.samples.add(Traffic::of(stat, false)));
        usage.into_iter().for_each(|usage| report.usage = usage);
    }

    /// An activator reports the requests that it proxies, so a sidecar's count of them is used only
    /// when no activator can be heard.
    pub(crate) fn scrape(&mut self, stat: &Stat, counts_proxied: bool) {
        self.scraped.add(Traffic::of(stat, counts_proxied));
    }

    pub(crate) fn forget(&mut self, link: LinkId) {
        self.activators.retain(|report| report.link != link);
    }

    /// The load of the second that has just ended, if any source knows it.
    pub(crate) fn close_second(&mut self) -> Option<Traffic> {
        let pushed = self.activators.iter_mut().map(|report| report.samples.take(OWED_SECONDS));
        pushed.chain([self.scraped.take(HELD_SECONDS)]).flatten().reduce(Traffic::plus)
    }

    pub(crate) fn queued(&self) -> u32 {
        self.total(|usage| usage.queued)
    }

    pub(crate) fn in_flight(&self) -> u32 {
        self.total(|usage| usage.in_flight)
    }

    pub(crate) fn in_flight_on(&self, id: &str) -> u32 {
        self.total(|usage| {
            usage.replicas.iter().find(|it| it.id == id).map_or(0, |it| it.in_flight)
        })
    }

    /// Whether every activator that has reported finds the replica closed.
    pub(crate) fn is_unreachable(&self, id: &str) -> bool {
        let says_so =
            |report: &Report| report.usage.replicas.iter().any(|it| it.id == id && it.unreachable);
        !self.activators.is_empty() && self.activators.iter().all(says_so)
    }

    /// The version of the route that `link` is known to follow.
    pub(crate) fn route_version(&self, link: LinkId) -> u64 {
        self.activators.iter().find(|it| it.link == link).map_or(0, |it| it.usage.route_version)
    }

    fn total(&self, count: impl Fn(&Usage) -> u32) -> u32 {
        self.activators.iter().map(|report| count(&report.usage)).fold(0, u32::saturating_add)
    }
}

impl Samples {
    fn add(&mut self, load: Traffic) {
        self.sum = self.sum.plus(load);
        self.count = self.count.saturating_add(1);
    }

    /// A load stands in for up to `patience` seconds without a stat.
    fn take(&mut self, patience: u8) -> Option<Traffic> {
        if self.count > 0 {
            let (Traffic { concurrency, rps }, count) = (self.sum, f64::from(self.count));
            let previous = Traffic { concurrency: concurrency / count, rps: rps / count };
            let held_for = 1 + if previous == Traffic::default() { HELD_SECONDS } else { patience };
            *self = Self { previous, held_for, ..Self::default() };
        }
        self.held_for = self.held_for.checked_sub(1)?;
        Some(self.previous)
    }
}

impl Traffic {
    pub(crate) fn of(stat: &Stat, counts_proxied: bool) -> Self {
        let value = |all: f64, proxied: f64| {
            let load = if counts_proxied { all } else { all - proxied };
            if load.is_nan() { 0.0 } else { load.clamp(0.0, LOAD_LIMIT) }
        };
        Self {
            concurrency: value(
                stat.average_concurrent_requests,
                stat.average_proxied_concurrent_requests,
            ),
            rps: value(stat.request_count, stat.proxied_request_count),
        }
    }

    fn plus(self, other: Self) -> Self {
        Self { concurrency: self.concurrency + other.concurrency, rps: self.rps + other.rps }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stat(all: f64, proxied: f64) -> Stat {
        Stat {
            average_concurrent_requests: all,
            average_proxied_concurrent_requests: proxied,
            request_count: all * 10.0,
            proxied_request_count: proxied * 10.0,
            ..Stat::default()
        }
    }

    #[test]
    fn a_request_that_both_hops_report_counts_once() {
        let mut load = Load::default();
        load.push(1, Some(&stat(5.0, 0.0)), None);
        load.push(2, Some(&stat(3.0, 0.0)), None);
        load.scrape(&stat(7.0, 6.0), false);
        assert_eq!(load.close_second(), Some(Traffic { concurrency: 9.0, rps: 90.0 }));
    }

    #[test]
    fn early_and_late_reports_make_no_spike_and_no_dip() {
        let mut load = Load::default();
        (0..2).for_each(|_| load.scrape(&stat(4.0, 0.0), false));
        let seconds = [(); 4].map(|()| load.close_second().map(|it| it.concurrency));
        assert_eq!(seconds, [Some(4.0), Some(4.0), Some(4.0), None]);
    }

    #[test]
    fn r28_a_frozen_activators_load_stands_until_its_link_is_lost() {
        let mut load = Load::default();
        load.push(1, Some(&stat(7.0, 0.0)), None);
        let seconds = std::iter::from_fn(|| load.close_second()).filter(|it| it.concurrency == 7.0);
        assert_eq!(seconds.count() as u64, SILENCE_LIMIT.as_secs() + 3);
    }

    #[test]
    fn nonsense_is_bounded() {
        let values = [f64::NAN, -1.0, f64::INFINITY].map(|n| Traffic::of(&stat(n, 0.0), false).rps);
        assert_eq!(values, [0.0, 0.0, LOAD_LIMIT]);
    }
}
