//! Merges a service's pushed and scraped stats into one load per second.

use tidegate_policy::settings::Metric;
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

struct Report {
    link: LinkId,
    samples: Samples,
    usage: Usage,
}

/// One source's stats since the last second was closed.
#[derive(Default)]
struct Samples {
    sum: f64,
    count: u32,
    previous: f64,
    held_for: u8,
}

impl Load {
    pub(crate) fn push(
        &mut self,
        link: LinkId,
        metric: Metric,
        stat: Option<&Stat>,
        usage: Option<Usage>,
    ) {
        let report = match self.activators.iter().position(|report| report.link == link) {
            Some(index) => &mut self.activators[index],
            None => {
                let (samples, usage) = Default::default();
                self.activators.push_mut(Report { link, samples, usage })
            }
        };
        stat.into_iter().for_each(|stat| report.samples.add(value(stat, metric, false)));
        usage.into_iter().for_each(|usage| report.usage = usage);
    }

    /// An activator reports the requests that it proxies, so a sidecar's count of them is used only
    /// when no activator can be heard.
    pub(crate) fn scrape(&mut self, metric: Metric, stat: &Stat, counts_proxied: bool) {
        self.scraped.add(value(stat, metric, counts_proxied));
    }

    pub(crate) fn forget(&mut self, link: LinkId) {
        self.activators.retain(|report| report.link != link);
    }

    /// The load of the second that has just ended, if any source knows it.
    pub(crate) fn close_second(&mut self) -> Option<f64> {
        let pushed = self.activators.iter_mut().map(|report| report.samples.take(OWED_SECONDS));
        pushed.chain([self.scraped.take(HELD_SECONDS)]).flatten().reduce(|sum, load| sum + load)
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
    fn add(&mut self, load: f64) {
        self.sum += load;
        self.count = self.count.saturating_add(1);
    }

    /// A load stands in for up to `patience` seconds without a stat.
    fn take(&mut self, patience: u8) -> Option<f64> {
        if self.count > 0 {
            let previous = self.sum / f64::from(self.count);
            let held_for = 1 + if previous > 0.0 { patience } else { HELD_SECONDS };
            *self = Self { previous, held_for, ..Self::default() };
        }
        self.held_for = self.held_for.checked_sub(1)?;
        Some(self.previous)
    }
}

pub(crate) fn value(stat: &Stat, metric: Metric, counts_proxied: bool) -> f64 {
    let (all, proxied) = match metric {
        Metric::Rps => (stat.request_count, stat.proxied_request_count),
        _ => (stat.average_concurrent_requests, stat.average_proxied_concurrent_requests),
    };
    let load = if counts_proxied { all } else { all - proxied };
    if load.is_nan() { 0.0 } else { load.clamp(0.0, LOAD_LIMIT) }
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
        for (metric, expected) in [(Metric::Concurrency, 9.0), (Metric::Rps, 90.0)] {
            let mut load = Load::default();
            load.push(1, metric, Some(&stat(5.0, 0.0)), None);
            load.push(2, metric, Some(&stat(3.0, 0.0)), None);
            load.scrape(metric, &stat(7.0, 6.0), false);
            assert_eq!(load.close_second(), Some(expected));
        }
    }

    #[test]
    fn early_and_late_reports_make_no_spike_and_no_dip() {
        let mut load = Load::default();
        (0..2).for_each(|_| load.scrape(Metric::Concurrency, &stat(4.0, 0.0), false));
        let seconds = [(); 4].map(|()| load.close_second());
        assert_eq!(seconds, [Some(4.0), Some(4.0), Some(4.0), None]);
    }

    #[test]
    fn r28_a_frozen_activators_load_stands_until_its_link_is_lost() {
        let mut load = Load::default();
        load.push(1, Metric::Concurrency, Some(&stat(7.0, 0.0)), None);
        let seconds = std::iter::from_fn(|| load.close_second()).filter(|load| *load == 7.0);
        assert_eq!(seconds.count() as u64, SILENCE_LIMIT.as_secs() + 3);
    }

    #[test]
    fn nonsense_is_bounded() {
        let values =
            [f64::NAN, -1.0, f64::INFINITY].map(|n| value(&stat(n, 0.0), Metric::Rps, false));
        assert_eq!(values, [0.0, 0.0, LOAD_LIMIT]);
    }
}
