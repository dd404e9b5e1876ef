//! The largest of the recent decisions, which delays scaling down.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// A sliding maximum.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct RecentPeak {
    /// Slots rise and values fall from front to back.
    candidates: VecDeque<(i64, u32)>,
}

impl RecentPeak {
    /// Records `value` in `slot`, and returns the largest of the latest `width` slots.
    pub(crate) fn record(&mut self, slot: i64, width: i64, value: u32) -> u32 {
        while self.candidates.pop_back_if(|(_, old)| *old <= value).is_some() {}
        while self.candidates.pop_front_if(|(at, _)| *at <= slot - width).is_some() {}
        self.candidates.push_back((slot, value));
        self.candidates.front().map_or(value, |&(_, peak)| peak)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn agrees_with_a_scan(width in 1..10_i64, steps in vec((0..4_i64, 0..20_u32), 1..80)) {
            let (mut peak, mut history, mut slot) = (RecentPeak::default(), Vec::new(), 0);
            for (step, value) in steps {
                slot += step;
                history.push((slot, value));
                let recent = history.iter().filter(|(at, _)| *at > slot - width);
                prop_assert_eq!(Some(peak.record(slot, width, value)), recent.map(|e| e.1).max());
            }
        }
    }
}
