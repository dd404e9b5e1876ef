//! The recent samples of several signals.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::Situation;
use crate::{Second, record::Input};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct History(BTreeMap<Arc<str>, VecDeque<(Second, f64)>>);

impl History {
    /// Takes a sample of `signal`, drops those from before `oldest`, and sums up the rest.
    pub(super) fn advance(&mut self, at: &Situation<'_>, signal: &str, oldest: Second) -> Input {
        let (mut input, last) = (Input::of(signal), at.sample(signal).map(|it| it.mean));
        let samples = self.0.entry(input.signal.clone()).or_default();
        samples.extend(last.map(|value| (at.now, value)));
        while samples.pop_front_if(|(at, _)| *at < oldest).is_some() {}
        let values = || samples.iter().map(|(_, value)| *value);
        input.mean = values().reduce(|sum, it| sum + it).map(|sum| sum / samples.len() as f64);
        (input.min, input.max) = (values().reduce(f64::min), values().reduce(f64::max));
        (input.last, input.samples) = (last, Some(samples.len() as u32));
        input
    }

    pub(super) fn is_whole(&self, signal: &str) -> bool {
        self.0.get(signal).into_iter().flatten().all(|(_, value)| value.fract() == 0.0)
    }
}
