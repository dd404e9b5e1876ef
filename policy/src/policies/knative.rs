//! Knative's algorithm, run for each signal by itself.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Advice, Policy, Situation, decider::Decider};
use crate::{
    Second, Settings,
    record::{Input, Reason},
    signal::TRAFFIC,
};

/// Boxed, since a tree makes room for eleven entries, and most services have one.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Knative(BTreeMap<Arc<str>, Box<Decider>>);

impl Knative {
    pub(super) fn new(settings: &Settings, now: Second, ready: u32) -> Self {
        Self([(settings.metric.signal().into(), Decider::new(settings, now, ready).into())].into())
    }
}

impl Policy for Knative {
    fn record(&mut self, settings: &Settings, at: Second, signal: &str, value: f64) {
        match self.0.get_mut(signal) {
            Some(decider) => decider.record(at, value),
            None => self
                .0
                .entry(signal.into())
                .or_insert(Decider::new(settings, at, 0).into())
                .record(at, value),
        }
    }

    fn advise(&mut self, at: &Situation<'_>) -> Advice {
        let (mut inputs, mut load, mut largest) = (Vec::new(), None, None);
        for (signal, per_replica) in at.settings.demands() {
            let decider = self.0.get_mut(signal);
            let decided =
                decider.and_then(|it| it.decide(at.settings, at.now, at.ready, per_replica));
            let mut input = Input { per_replica: Some(per_replica), ..Input::of(signal) };
            input.last = at.sample(signal).map(|sample| sample.mean);
            if let Some((decision, reason)) = decided {
                (input.mean, input.panic_mean) =
                    (Some(decision.stable_load), Some(decision.panic_load));
                input.wants = Some(decision.desired);
                load = load.or((signal == at.settings.metric.signal()).then_some(decision));
                largest = largest
                    .filter(|(count, _)| *count >= decision.desired)
                    .or(Some((decision.desired, reason)));
            }
            // The windows have their own way with a gap in the traffic, and there is none at zero.
            if TRAFFIC.contains(&signal) {
                input.last = input.last.or(input.mean).or((at.current == 0).then_some(0.0));
            }
            inputs.push(input);
        }
        let idle = if at.current == 0 { Reason::Load } else { Reason::NoData };
        let (count, reason) = largest.unwrap_or((at.current, idle));
        Advice { decision: load, ..Advice::new(count, reason, inputs) }
    }
}
