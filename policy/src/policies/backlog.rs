//! GOV.UK Notify's algorithm: up at once, and down by steps after a cooldown.

use serde::{Deserialize, Serialize};

use super::{Advice, Policy, Situation, largest};
use crate::{Second, record::Reason, seconds};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Backlog {
    /// It starts the cooldown where no rise is on record.
    first_wish_to_shrink: Option<Second>,
}

impl Policy for Backlog {
    fn advise(&mut self, at: &Situation<'_>) -> Advice {
        let inputs = at.peak_inputs();
        let mut advice = Advice::new(largest(&inputs).unwrap_or(0), Reason::Load, inputs);
        advice.keep_within(at.bounds);
        if advice.count >= at.current {
            return advice;
        }
        let start =
            at.last_rise.unwrap_or_else(|| *self.first_wish_to_shrink.get_or_insert(at.now));
        let (end, lowest) =
            (start + seconds(at.settings.cooldown()), at.current.saturating_sub(at.settings.step));
        match at.now > end {
            true => advice.amend(advice.count.max(lowest), Reason::StepLimit),
            false => advice.defer(at.current, Reason::Cooldown, end),
        }
        advice
    }
}
