//! Gives a Service up, in an order that never leaves it dead.

use std::time::Duration;

use tokio::time::Instant;

use super::{Outcome, Pass, Surroundings, Tenant};
use crate::{
    kubernetes::{
        cache::{Cache, ServiceInfo, SliceInfo, WorkloadName},
        controller::{
            calls,
            hand_back::HandBack,
            ports::Ports,
            writer::{Action, Write},
        },
        names::WORKLOAD,
    },
    platform::workload::Workload,
};

/// How long a route outlives its workload, for requests that were sent there a moment before.
const AFTERLIFE: Duration = Duration::from_secs(30);

impl Tenant {
    /// The Service is someone else's again. It gets a pod before our slices go.
    pub(super) fn step_aside(&self, pass: &mut Pass<'_>, service: Option<&ServiceInfo>) {
        if pass.workload.replicas == 0 {
            pass.scale(1, "since Tidegate no longer holds its requests");
        }
        let is_served = self.is_served_by_selector(pass.around.cache)
            || service.is_none_or(|it| !it.has_selector);
        if is_served && pass.workload.replicas > 0 {
            pass.writes.extend(self.clear(pass.around.cache, service));
        }
    }

    /// No workload claims the service any more.
    pub(super) fn wind_up(&mut self, around: &Surroundings<'_>, ports: &mut Ports) -> Outcome {
        let (cache, is_late) =
            (around.cache, self.left.get_or_insert_with(Instant::now).elapsed() >= AFTERLIFE);
        let service = cache.services.get(&self.key).next();
        let (mut slices, has_slices) = (cache.our_slices(&self.key), self.has_slices(cache));
        let former = slices.find_map(|(_, it)| {
            WorkloadName::parse(&self.name.namespace, it.annotations.get(WORKLOAD)?)
        });
        let mut writes = Vec::new();
        let has_selector = service.is_some_and(|service| service.has_selector);
        if former.is_none() || (has_selector && self.is_served_by_selector(cache)) {
            writes = self.clear(cache, service);
        } else if let Some(workload) = former {
            let slices = cache.our_slices(&self.key).map(|(name, _)| name.to_owned()).collect();
            let needs_selector = service.is_some() && !has_selector;
            let hand_back =
                HandBack { service: self.name.clone(), workload, needs_selector, slices };
            writes.push(Write::of("hand-back", Action::HandBack(hand_back)));
        }

        self.was_in_charge = false;
        let state = self.workload.as_ref().filter(|_| !is_late).map(|workload| Workload {
            port: has_slices.then(|| ports.assign(&self.key)).flatten(),
            ..self.state(around, workload, &self.pods(cache, workload))
        });
        Outcome {
            news: self.news(around, state),
            writes,
            is_waiting: true,
            is_over: is_late && !has_slices,
        }
    }

    /// Removes all that we have added to the Service.
    fn clear(&self, cache: &Cache, service: Option<&ServiceInfo>) -> Vec<Write> {
        let slices = cache
            .our_slices(&self.key)
            .map(|(name, _)| Write::new(name, calls::delete_slice(&self.name, name)));
        let condition = service.and_then(|service| service.ready.as_ref());
        slices
            .chain(condition.map(|_| Write::new("condition", calls::set_ready(&self.name, None))))
            .collect()
    }

    fn is_served_by_selector(&self, cache: &Cache) -> bool {
        cache
            .slices
            .get(&self.key)
            .any(|slice| matches!(slice, SliceInfo::OfSelector { has_ready: true, .. }))
    }
}
