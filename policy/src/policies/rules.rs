//! Thresholds with a cooldown: one step up or down when the user's rule holds.

use serde::{Deserialize, Serialize};

use super::{Advice, Policy, Situation, history::History, largest};
use crate::{
    record::{Input, Reason},
    rule::{Rule, Statistic},
    seconds,
};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Rules(History);

impl Policy for Rules {
    fn advise(&mut self, at: &Situation<'_>) -> Advice {
        let (settings, oldest) = (at.settings, at.now - seconds(at.settings.window()));
        let mut inputs: Vec<Input> = Vec::new();
        for signal in settings.ruled_signals() {
            if inputs.iter().all(|input| *input.signal != *signal) {
                inputs.push(self.0.advance(at, signal, oldest));
            }
        }
        let holds = |rule: &Option<Rule>| {
            rule.as_ref().map_or(Some(false), |it| self.holds(it, at, &inputs))
        };
        let (count, reason) =
            match (holds(&settings.scale_up_when), holds(&settings.scale_down_when)) {
                (Some(true), _) => (at.current.saturating_add(settings.step), Reason::UpRule),
                (Some(false), Some(true)) => {
                    (at.current.saturating_sub(settings.step), Reason::DownRule)
                }
                (Some(false), Some(false)) => (at.current, Reason::NoRule),
                _ if inputs.iter().any(|input| input.last.is_none()) => {
                    (at.current, Reason::NoData)
                }
                _ if inputs.iter().any(|it| it.samples < Some(settings.min_samples())) => {
                    (at.current, Reason::TooFewSamples)
                }
                _ => (at.current, Reason::BrokenRule),
            };

        let mut advice = Advice::new(count, reason, inputs);
        advice.keep_within(at.bounds);
        let end = at.last_change.map(|change| change + seconds(settings.cooldown()));
        if let Some(end) = end.filter(|end| at.now <= *end) {
            advice.defer(at.current, Reason::Cooldown, end);
        }
        let demands = at.peak_inputs();
        advice.amend(advice.count.max(largest(&demands).unwrap_or(0)), Reason::Load);
        advice.inputs.extend(demands);
        advice
    }
}

impl Rules {
    /// `None` if the answer rests on a signal that has too little data.
    fn holds(&self, rule: &Rule, at: &Situation<'_>, inputs: &[Input]) -> Option<bool> {
        rule.holds(at.current, |statistic, name| {
            let signal = at.settings.resolve(name);
            let input = inputs.iter().find(|input| *input.signal == *signal)?;
            input.last.filter(|_| input.samples >= Some(at.settings.min_samples()))?;
            match statistic {
                Statistic::Mean if rule.is_whole() && self.0.is_whole(signal) => {
                    input.mean.map(f64::trunc)
                }
                Statistic::Mean => input.mean,
                Statistic::Max => input.max,
                Statistic::Min => input.min,
                Statistic::Last => input.last,
            }
        })
    }
}
