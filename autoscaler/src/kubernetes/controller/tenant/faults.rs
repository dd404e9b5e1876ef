//! Finds what is wrong with a service, and tells its owner.

use std::sync::Arc;

use tracing::warn;

use super::{Pass, Tenant};
use crate::kubernetes::{
    cache::{ServiceInfo, SliceInfo, WorkloadInfo},
    controller::{
        calls::{self, Subject},
        notices::Notice,
        slices,
        writer::Write,
    },
    names::SERVICE,
};

impl Tenant {
    /// Why the service is not ours to manage.
    pub(super) fn obstacle(
        &self,
        pass: &Pass<'_>,
        service: Option<&ServiceInfo>,
    ) -> Option<Notice> {
        let (name, cache) = (&self.name.name, pass.around.cache);
        let elsewhere = format!("or name another in the annotation {SERVICE}");
        let foreign = cache.slices.get(&self.key).find_map(|slice| match slice {
            SliceInfo::Foreign { name } => Some(name),
            _ => None,
        });
        let (reason, text) = match (service, foreign) {
            (Some(it), _) if !it.is_proxied || !it.ports.iter().any(slices::is_tcp) => (
                "UnusableService",
                format!("the Service {name} needs a cluster IP and a TCP port; give it those, {elsewhere}"),
            ),
            (Some(it), _) if it.has_selector => (
                "ServiceHasSelector",
                format!("the Service {name} has a selector, so its traffic bypasses Tidegate; remove the selector, {elsewhere}"),
            ),
            (_, Some(slice)) => (
                "ServiceHasEndpoints",
                format!("the Service {name} has endpoints of someone else's in {slice}; delete those, {elsewhere}"),
            ),
            _ if !pass.workload.is_stamped && !self.has_slices(cache) => (
                "NotInjected",
                "it was labelled while the webhook was not installed; run `kubectl rollout restart` on it".into(),
            ),
            _ => return None,
        };
        Some(Notice::fault(reason, format!("not scaling: {text}")))
    }

    pub(super) fn diagnose(&self, pass: &mut Pass<'_>, is_managed: bool, port: Option<u16>) {
        let plan = self.plan.as_ref();
        let failed_start = plan.and_then(|plan| plan.failed_start.as_ref());
        let is_down = !pass.pods.iter().any(|pod| pod.is_ready());
        pass.notices.extend(
            failed_start
                .map(|text| Notice { is_fault: is_down, ..Notice::fault("FailedStart", text) }),
        );
        let service = pass.around.cache.services.get(&self.key).next();
        pass.notices.extend(service.filter(|it| it.is_node_local).map(|_| {
            Notice::remark("LocalTrafficPolicy", "the Service's traffic policy is Local, so a node without an activator drops requests; use Cluster")
        }));
        for (holds, reason, text) in [
            (port.is_none(), "NoPort", "the activators have no port left for another service"),
            (
                pass.around.activators.is_empty(),
                "NoActivator",
                "no activator is ready, so the last pod stays",
            ),
            (
                plan.is_some_and(|plan| plan.is_unheard),
                "SidecarsUnreachable",
                "the autoscaler cannot read the sidecars' load; a NetworkPolicy may be in the way",
            ),
        ] {
            pass.notices.extend((holds && is_managed).then(|| Notice::fault(reason, text)));
        }
    }

    /// Events go to the workload, where `kubectl describe` shows them.
    pub(super) fn tell(&mut self, pass: &mut Pass<'_>, losers: &[&Arc<WorkloadInfo>]) {
        let (service, winner) = (&self.name.name, &pass.workload.name);
        let text = format!(
            "not scaling: the Service {service} is {winner}'s; name another in the annotation {SERVICE}"
        );
        let taken = Notice::remark("ServiceTaken", text);
        pass.notices.extend((!losers.is_empty()).then(|| taken.clone()));
        if !pass.around.is_leading {
            return;
        }
        for notice @ Notice { reason, text, .. } in self.told.due(&pass.notices) {
            warn!("{}: {text}", self.key);
            let mut subjects: Vec<&WorkloadInfo> = vec![pass.workload];
            if *notice == taken {
                subjects = losers.iter().map(|loser| &***loser).collect();
            }
            for workload in subjects {
                let event = calls::event(
                    &Subject::workload(workload),
                    pass.around.identity,
                    true,
                    reason,
                    text,
                );
                pass.writes.push(Write::new(format!("event {reason} of {}", workload.name), event));
            }
        }
    }
}
