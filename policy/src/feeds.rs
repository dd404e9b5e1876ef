//! Each signal's values since a policy last sampled it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::{
    Second,
    signal::{MINUTES, TRAFFIC},
};

/// An outside signal that has not been recorded for longer than this has no data.
const FRESH: Second = 2;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Feeds {
    feeds: BTreeMap<Arc<str>, Feed>,
    /// The requests of each recent minute, by the minute's number.
    minutes: VecDeque<(Second, f64)>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
struct Feed {
    at: Second,
    last: f64,
    peak: f64,
    sum: f64,
    count: u32,
}

/// Traffic is seen every second, and none of those is wasted. An outside signal has one value.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) mean: f64,
    pub(crate) peak: f64,
}

impl Feeds {
    pub(crate) fn record(&mut self, at: Second, signal: &str, value: f64) {
        let feed = match self.feeds.get_mut(signal) {
            Some(feed) => feed,
            None => self.feeds.entry(signal.into()).or_default(),
        };
        let (peak, sum, count) =
            (feed.peak.max(value), feed.sum + value, feed.count.saturating_add(1));
        *feed = Feed { at, last: value, peak, sum, count };
    }

    /// Adds one second's requests, and returns the peak of the last five minutes' counts.
    pub(crate) fn count_requests(&mut self, at: Second, requests: f64) -> f64 {
        let minute = at.div_euclid(60);
        match self.minutes.back_mut() {
            Some((latest, count)) if *latest == minute => *count += requests,
            _ => self.minutes.push_back((minute, requests)),
        }
        self.minutes.retain(|(it, _)| minute - it < MINUTES as Second);
        self.minutes.iter().map(|(_, count)| *count).fold(0.0, f64::max)
    }

    pub(crate) fn sample(&self, now: Second, signal: &str) -> Option<Sample> {
        let feed = self.feeds.get(signal)?;
        match TRAFFIC.contains(&signal) {
            true => (feed.count > 0)
                .then(|| Sample { mean: feed.sum / f64::from(feed.count), peak: feed.peak }),
            false => {
                (now - feed.at <= FRESH).then_some(Sample { mean: feed.last, peak: feed.last })
            }
        }
    }

    /// Starts the next sample.
    pub(crate) fn turn(&mut self) {
        self.feeds.values_mut().for_each(|it| (it.peak, it.sum, it.count) = (0.0, 0.0, 0));
    }
}
