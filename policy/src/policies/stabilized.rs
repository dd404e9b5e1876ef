//! Cortex's algorithm: a mean over a target, which moves the count only once it has lasted.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Advice, Policy, SLACK, Situation, history::History, whole};
use crate::{
    Second,
    record::{Input, Reason},
    seconds,
};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Stabilized {
    samples: History,
    /// What each tick has asked for, before stabilization.
    wishes: VecDeque<(Second, u32)>,
    first_tick: Option<Second>,
}

impl Policy for Stabilized {
    fn advise(&mut self, at: &Situation<'_>) -> Advice {
        let (current, oldest) = (at.current, at.now - seconds(at.settings.window()) + 1);
        let input = |(signal, per_replica): (&str, f64)| {
            let input = self.samples.advance(at, signal, oldest);
            let wants = input.last.and(input.mean).map(|mean| whole(mean / per_replica));
            Input { per_replica: Some(per_replica), wants, min: None, max: None, ..input }
        };
        let inputs: Vec<_> = at.settings.demands().map(input).collect();
        let needs = inputs.iter().filter_map(|it| Some(it.last.and(it.mean)? / it.per_replica?));
        let Some(need) = needs.reduce(f64::max) else {
            return Advice::new(current, Reason::NoData, inputs);
        };

        let mut advice = Advice::new(whole(need), Reason::Load, inputs);
        if advice.lacks_data() {
            advice.amend(advice.count.max(current), Reason::NoData);
        }
        let (up, down, base) = (&at.settings.upscale, &at.settings.downscale, f64::from(current));
        if f64::from(advice.count) + SLACK >= base * (1.0 - down.tolerance)
            && need - SLACK <= base * (1.0 + up.tolerance)
        {
            advice.amend(current, Reason::Tolerance);
        }
        let fewest = whole(base * down.factor).min(current.saturating_sub(1));
        let most = whole(base * up.factor).max(current.saturating_add(1));
        advice.amend(advice.count.clamp(fewest, most), Reason::StepLimit);
        advice.keep_within(at.bounds);
        self.stabilize(at, &mut advice);
        advice
    }

    fn note_wake(&mut self, now: Second, count: u32) {
        self.wishes.push_back((now, count));
    }
}

impl Stabilized {
    fn stabilize(&mut self, at: &Situation<'_>, advice: &mut Advice) {
        let [up, down] =
            [&at.settings.upscale, &at.settings.downscale].map(|it| seconds(it.period));
        self.wishes.push_back((at.now, advice.count));
        while self.wishes.pop_front_if(|(then, _)| *then < at.now - up.max(down)).is_some() {}

        let is_rise = advice.count > at.current;
        let period = if is_rise { up } else { down };
        let recent = self.wishes.iter().filter(|(then, _)| *then >= at.now - period).map(|it| it.1);
        let lasting = match is_rise {
            true => recent.min().unwrap_or(0).max(at.current),
            false => recent.max().unwrap_or(0).min(at.current),
        };
        let warm = *self.first_tick.get_or_insert(at.now) + period;
        match at.now < warm {
            true => advice.defer(at.current, Reason::WarmUp, warm),
            false if is_rise => advice.amend(lasting, Reason::UpscaleStabilization),
            false => advice.amend(lasting, Reason::DownscaleStabilization),
        }
    }
}
