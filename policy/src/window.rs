//! A ring buffer of one-second buckets, and its two averages.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::Second;

/// The load of the most recent seconds.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Window {
    width: Second,
    /// Empty until the first write, so that a service at zero holds no memory.
    buckets: Vec<f64>,
    /// The sum of the buckets, so that a long window costs no more than a short one.
    total: f64,
    first_write: Second,
    last_write: Second,
    /// The latest second with any load. Past it the mean is 0, whatever error `total` has gathered.
    last_load: Second,
}

impl Window {
    pub(crate) fn new(width: Second) -> Self {
        let (width, last_load) = (width.max(1), Second::MIN);
        Self { width, buckets: Vec::new(), total: 0.0, first_write: 0, last_write: 0, last_load }
    }

    /// Adds `value` to the bucket of the second `at`, unless that has left the window.
    pub(crate) fn record(&mut self, at: Second, value: f64) {
        if self.buckets.is_empty() || at >= self.last_write + self.width {
            self.buckets.clear();
            self.buckets.resize(self.width as usize, 0.0);
            (self.total, self.first_write, self.last_write) = (0.0, at, at);
        } else if at <= self.last_write - self.width {
            return;
        }
        for skipped in self.last_write + 1..=at {
            self.total -= std::mem::take(self.bucket_mut(skipped));
        }
        *self.bucket_mut(at) += value;
        self.total += value;
        if value != 0.0 {
            self.last_load = self.last_load.max(at);
        }
        self.first_write = self.first_write.min(at);
        self.last_write = self.last_write.max(at);
    }

    pub(crate) fn has_data(&self, now: Second) -> bool {
        !self.buckets.is_empty() && now - self.last_write <= self.width
    }

    /// The mean from the first write to the last. A gap between writes counts as zero.
    pub(crate) fn mean(&self, now: Second) -> f64 {
        let (oldest, newest) = self.written(now).into_inner();
        if self.last_load < oldest {
            return 0.0;
        }
        let expired = self.last_write - self.width + 1..=now - self.width;
        let sum = expired.fold(self.total, |sum, at| sum - self.bucket(at));
        // Rounding keeps float noise from tipping a `ceil` into one more replica.
        (sum.max(0.0) / (newest - oldest + 1) as f64 * 1e6).round() / 1e6
    }

    /// An average in which each second weighs a fixed share less than the next.
    pub(crate) fn weighted_mean(&self, now: Second) -> f64 {
        // The oldest bucket weighs about this much, but smoothing never goes below 0.2.
        const PRECISION: f64 = 0.0001;
        let smoothing = (1.0 - PRECISION.powf(1.0 / self.width as f64)).max(0.2);
        let silence = (now - self.last_write).clamp(0, self.width);
        let mut weight = smoothing * (1.0 - smoothing).powi(silence as i32);
        let mut sum = 0.0;
        for at in self.written(now).rev() {
            sum += self.bucket(at) * weight;
            weight *= 1.0 - smoothing;
        }
        sum
    }

    /// Changes the width, and keeps the newest seconds that fit.
    pub(crate) fn resize(&mut self, width: Second) {
        if width != self.width {
            let old = std::mem::replace(self, Self::new(width));
            old.written(old.last_write).for_each(|at| self.record(at, old.bucket(at)));
        }
    }

    /// The seconds between the first and the last write that are still in the window.
    fn written(&self, now: Second) -> RangeInclusive<Second> {
        let oldest = now.max(self.last_write) - self.width + 1;
        let never_written = Second::from(self.buckets.is_empty());
        oldest.max(self.first_write)..=self.last_write - never_written
    }

    fn bucket(&self, at: Second) -> f64 {
        self.buckets[at.rem_euclid(self.width) as usize]
    }

    fn bucket_mut(&mut self, at: Second) -> &mut f64 {
        &mut self.buckets[at.rem_euclid(self.width) as usize]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn window(width: Second, writes: &[(Second, f64)]) -> Window {
        let mut window = Window::new(width);
        writes.iter().for_each(|&(at, value)| window.record(at, value));
        window
    }

    #[test]
    fn an_unwritten_window_has_no_data() {
        let window = Window::new(6);
        assert!(!window.has_data(0));
        assert_eq!((window.mean(0), window.weighted_mean(0)), (0.0, 0.0));
    }

    #[test]
    fn a_partial_window_averages_what_it_has_and_a_gap_is_zero() {
        assert_eq!(window(60, &[(10, 4.0), (11, 8.0)]).mean(30), 6.0);
        assert_eq!(window(60, &[(10, 4.0), (12, 8.0)]).mean(12), 4.0);
    }

    #[test]
    fn a_write_after_an_idle_window_starts_afresh() {
        assert_eq!(window(6, &[(0, 100.0), (6, 3.0)]).mean(6), 3.0);
    }

    #[test]
    fn a_huge_load_leaves_no_residue() {
        let mut window = window(3, &[(0, 1e15), (1, 0.3)]);
        (2..5).for_each(|at| window.record(at, 0.0));
        assert_eq!(window.mean(4), 0.0);
    }

    #[test]
    fn resizing_keeps_the_newest_seconds() {
        let mut window = window(4, &[(0, 9.0), (1, 1.0), (2, 2.0), (3, 3.0), (4, 6.0)]);
        window.resize(60);
        assert_eq!(window.mean(4), 3.0);
        window.resize(2);
        assert_eq!(window.mean(4), 4.5);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_ring_agrees_with_a_plain_map(
            width in 1..20_i64,
            steps in vec((-8..12_i64, 0..100_u8), 1..60),
            silence in 0..25_i64,
        ) {
            let (mut ring, mut map, mut last) = (Window::new(width), BTreeMap::new(), None);
            for (step, value) in steps {
                let at = last.unwrap_or(0) + step;
                ring.record(at, value.into());
                match last {
                    Some(last) if at <= last - width => continue,
                    Some(last) if at >= last + width => map.clear(),
                    _ => {}
                }
                *map.entry(at).or_insert(0.0) += f64::from(value);
                last = last.max(Some(at));
            }
            let (first, last) = (*map.keys().next().unwrap(), last.unwrap());
            let now = last + silence;
            let sum: f64 = map.range(now - width + 1..).map(|(_, value)| value).sum();
            let seconds = (last - first + 1).min(width - silence).max(1);
            prop_assert!((ring.mean(now) - sum / seconds as f64).abs() < 1e-6);
            prop_assert_eq!(ring.has_data(now), silence <= width);
            prop_assert!(ring.weighted_mean(now) <= map.values().copied().fold(0.0, f64::max));
        }
    }
}
