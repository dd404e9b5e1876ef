//! What people are told of a service.

use std::collections::BTreeMap;

use tidegate_policy::{Second, record::Input};
use tidegate_proto::status::{ServiceStatus, SignalStatus};

use super::Service;
use crate::recent::{Chart, Point};

impl Service {
    pub(crate) fn status(&self) -> ServiceStatus {
        let (census, decision) = (self.fleet.census(), self.scaler.decision());
        let mut status = ServiceStatus::default();
        status.name = self.name.to_string();
        status.ready = census.ready;
        status.desired = self.desired();
        status.starting = census.starting;
        status.stopping = census.stopping;
        status.in_flight = self.load.in_flight();
        status.queued = self.load.queued();
        status.load = decision.stable_load;
        status.panicking = decision.panicking;
        status.excess_burst_capacity = decision.excess_burst_capacity;
        status.activator_in_path = self.is_behind_activators();
        status.policy = self.spec.settings.policy.name().into();
        status.leading_signal = self.scaler.leading_signal().map(str::to_owned);
        // A signal that is both in a rule and has a figure per replica has that in its last input.
        let inputs: BTreeMap<_, _> =
            self.scaler.inputs().iter().map(|it| (&it.signal, it)).collect();
        status.signals = inputs.into_values().map(|input| self.signal_status(input)).collect();
        status.error = self.faults().next();
        status
    }

    /// Adds this second to its chart.
    pub(crate) fn sample(&mut self, time: Second) {
        self.recent.add(Point {
            time,
            load: self.charted_load().1.map(|load| load as f32),
            desired: self.desired(),
            ready: self.fleet.census().ready,
            queued: self.load.queued(),
            panicking: self.scaler.decision().panicking,
            activator_in_path: self.is_behind_activators(),
        });
    }

    pub(crate) fn chart(&self, now: Second) -> Chart {
        self.recent.chart(self.charted_load().0, now)
    }

    /// A worker has no traffic, so it shows its first signal.
    fn charted_load(&self) -> (&str, Option<f64>) {
        let settings = &self.spec.settings;
        let Some(signal) = settings.signals.first().filter(|_| settings.is_worker) else {
            return (settings.metric.signal(), Some(self.traffic));
        };
        let input = self.scaler.inputs().iter().find(|it| *it.signal == *signal.name);
        (&signal.name, input.and_then(|it| it.last))
    }

    fn is_behind_activators(&self) -> bool {
        !self.spec.settings.is_worker && !self.fleet.is_direct()
    }

    fn signal_status(&self, input: &Input) -> SignalStatus {
        let mut status = SignalStatus::default();
        (status.name, status.value, status.wants) =
            (input.signal.to_string(), input.last, input.wants);
        status.error =
            self.gauges.faults().find(|(name, _)| **name == *input.signal).map(|it| it.1);
        status
    }
}
