//! One service: from what the cache holds, what the control loop must hear and what to write.

mod faults;
mod leaving;
mod service;

use std::sync::Arc;

use kube::core::SelectorExt;
use tidegate_policy::Settings;
use tidegate_proto::link::ServiceName;
use tokio::time::Instant;

use super::{
    calls::{self, Subject},
    notices::{Notice, Told},
    ports::Ports,
    rival::Rival,
    slices,
    writer::{Action, SCALE_LANE, Write},
};
use crate::{
    config::{Runs, Spec},
    kubernetes::{
        cache::{Cache, Key, Kind, PodInfo, WorkloadInfo},
        tuning::{self, Defaults, Pairs},
    },
    platform::workload::{Plan, Pod, PodState, Scale, Workload},
};

pub(super) struct Surroundings<'a> {
    pub(super) cache: &'a Cache,
    pub(super) defaults: &'a Defaults,
    /// Those that should get traffic.
    pub(super) activators: &'a [&'a PodInfo],
    pub(super) domain: &'a str,
    pub(super) identity: &'a str,
    pub(super) is_leading: bool,
}

#[derive(Default)]
pub(super) struct Outcome {
    /// A change for the control loop. `Some(None)` removes the service.
    pub(super) news: Option<Option<Box<Spec>>>,
    pub(super) writes: Vec<Write>,
    /// Time alone may change the outcome.
    pub(super) is_waiting: bool,
    /// Nothing is left of the service.
    pub(super) is_over: bool,
}

pub(super) struct Tenant {
    key: Key,
    name: ServiceName,
    pub(super) plan: Option<Plan>,
    /// The latest that claimed the service.
    workload: Option<Arc<WorkloadInfo>>,
    last_good: Option<(Settings, Pairs)>,
    sent: Option<Spec>,
    rival: Rival,
    epoch: u32,
    /// Whether the count was ours to choose when it was last looked at.
    was_in_charge: bool,
    serviceless_since: Option<Instant>,
    left: Option<Instant>,
    told: Told,
}

/// One look at a service that a workload claims.
struct Pass<'a> {
    around: &'a Surroundings<'a>,
    workload: &'a WorkloadInfo,
    pods: Vec<&'a PodInfo>,
    notices: Vec<Notice>,
    writes: Vec<Write>,
}

pub(super) fn is_called_for(key: &str, cache: &Cache) -> bool {
    !cache.claimants(key).is_empty() || cache.our_slices(key).next().is_some()
}

impl Tenant {
    pub(super) fn new(key: Key) -> Self {
        Self {
            name: ServiceName::parse(&key),
            key,
            plan: None,
            workload: None,
            last_good: None,
            sent: None,
            rival: Rival::default(),
            epoch: 0,
            was_in_charge: false,
            serviceless_since: None,
            left: None,
            told: Told::default(),
        }
    }

    pub(super) fn reconcile(&mut self, around: &Surroundings<'_>, ports: &mut Ports) -> Outcome {
        let claimants = around.cache.claimants(&self.key);
        let Some((&workload, losers)) = claimants.split_first() else {
            return self.wind_up(around, ports);
        };
        if self.workload.replace(workload.clone()).is_some_and(|it| it.uid != workload.uid) {
            (self.rival, self.was_in_charge, self.last_good) = (Rival::default(), false, None);
        }
        self.left = None;
        let pods = self.pods(around.cache, workload);
        let mut pass = Pass { around, workload, pods, notices: Vec::new(), writes: Vec::new() };
        let service = around.cache.services.get(&self.key).next();

        let obstacle = self.obstacle(&pass, service);
        let port =
            (obstacle.is_none() || self.has_slices(around.cache)).then(|| ports.assign(&self.key));
        if port.is_none() {
            ports.release(&self.key);
        }
        let (is_managed, port) = (obstacle.is_none(), port.flatten());
        pass.notices.extend(obstacle);
        self.tune(&mut pass);
        let is_in_charge = self.mind_rivals(&mut pass, is_managed);
        self.diagnose(&mut pass, is_managed, port);

        if is_managed {
            self.keep_count(&mut pass, is_in_charge);
            self.keep_service(&mut pass, service, port);
        } else if self.has_slices(around.cache) {
            self.step_aside(&mut pass, service);
        }
        self.tell(&mut pass, losers);

        let may_shrink = is_in_charge
            && around.is_leading
            && self.last_good.is_some()
            && self.has_slices(around.cache)
            && !self.rival.prevails()
            // Pods of a template that has never worked may be all that Kubernetes would keep.
            && !workload.is_rolling;
        let problem = pass.notices.iter().find(|it| it.is_fault).map(|it| it.text.clone());
        let state =
            Workload { may_shrink, port, problem, ..self.state(around, workload, &pass.pods) };
        Outcome {
            news: self.news(around, Some(state)),
            writes: pass.writes,
            is_waiting: !self.told.is_empty() || !pass.notices.is_empty() || service.is_none(),
            is_over: false,
        }
    }

    fn tune(&mut self, pass: &mut Pass<'_>) {
        let [own, inner] = &pass.workload.annotations;
        match pass.around.defaults.tune(own, inner) {
            Ok(tuning) => self.last_good = Some((tuning.settings, tuning.pairs)),
            Err(fault) => {
                self.last_good = self.last_good.take().or_else(|| {
                    let mut slices = pass.around.cache.our_slices(&self.key);
                    let pairs = slices.find_map(|(_, slice)| slices::stored_settings(slice))?;
                    Some((tuning::settings_from(&pairs).ok()?, pairs))
                });
                let meanwhile = match self.last_good {
                    Some(_) => "the last good settings stay in force",
                    None => "the count does not fall until that is mended",
                };
                pass.notices
                    .push(Notice::fault("InvalidSettings", format!("{fault}; {meanwhile}")));
            }
        }
    }

    /// Returns whether the count is ours to choose.
    fn mind_rivals(&mut self, pass: &mut Pass<'_>, is_managed: bool) -> bool {
        let (workload, hpa) = (pass.workload, pass.around.cache.hpa_of(&pass.workload.name));
        let is_in_charge = is_managed && hpa.is_none() && workload.is_stamped;
        let was_in_charge = std::mem::replace(&mut self.was_in_charge, is_in_charge);
        if !is_in_charge {
            self.rival = Rival::default();
        }
        if self.rival.observe(workload.replicas, &workload.writers)
            || (is_in_charge && !was_in_charge)
        {
            self.epoch = self.epoch.wrapping_add(1);
        }
        pass.notices.extend(match (hpa, self.rival.name()) {
            (Some(hpa), _) => Some(Notice::fault(
                "CompetingWriter",
                format!("the HorizontalPodAutoscaler {hpa} sets the count, so Tidegate only wakes it from zero"),
            )),
            (_, Some((name, is_fault))) => Some(Notice {
                reason: "CompetingWriter",
                text: format!("{name} has set `spec.replicas`; leave it out of the manifest, and use `min-scale` and `max-scale`"),
                is_fault,
            }),
            _ => None,
        });
        is_in_charge
    }

    fn keep_count(&self, pass: &mut Pass<'_>, is_in_charge: bool) {
        let Some(plan) = &self.plan else { return };
        for PodInfo { name, pod, .. } in &pass.pods {
            let goes_first = plan.marked.contains(&pod.id);
            if goes_first != pod.is_marked && pod.state != PodState::Stopping {
                let call = calls::mark(&self.name.namespace, name, goes_first);
                pass.writes.push(Write::new(format!("pod {name}"), call));
            }
        }
        // Whoever else sets the count, a request must not be stranded at zero.
        let is_allowed =
            |scale: &&Scale| scale.from == 0 || (is_in_charge && !self.rival.prevails());
        if let Some(scale) =
            plan.scale.as_ref().filter(|it| it.from == pass.workload.replicas).filter(is_allowed)
        {
            pass.scale(scale.to, &scale.cause);
        }
    }

    /// Oldest first.
    fn pods<'a>(&self, cache: &'a Cache, workload: &WorkloadInfo) -> Vec<&'a PodInfo> {
        let mut pods: Vec<_> = cache
            .pods
            .get(&self.key)
            .filter(|pod| workload.selector.matches(&pod.labels))
            .collect();
        pods.sort_by_key(|pod| pod.created);
        pods
    }

    fn state(
        &self,
        around: &Surroundings<'_>,
        workload: &WorkloadInfo,
        pods: &[&PodInfo],
    ) -> Workload {
        let pod = |info: &&PodInfo| {
            let number = info.name.rsplit('-').next().and_then(|number| number.parse::<u32>().ok());
            let ordinal = number.filter(|_| workload.name.kind == Kind::StatefulSet);
            Pod {
                ordinal: ordinal.and_then(|it| it.checked_sub(workload.first_ordinal)),
                ..info.pod.clone()
            }
        };
        Workload {
            replicas: workload.replicas,
            pods: pods.iter().map(pod).collect(),
            path: slices::path(
                around.cache.our_slices(&self.key).map(|(_, it)| it),
                around.activators,
            ),
            is_new: !self.has_slices(around.cache),
            epoch: self.epoch,
            refusal: workload.refusal.clone(),
            ..Workload::default()
        }
    }

    fn news(
        &mut self,
        around: &Surroundings<'_>,
        state: Option<Workload>,
    ) -> Option<Option<Box<Spec>>> {
        let spec = state.map(|state| {
            let short = format!("{}.{}", self.name.name, self.name.namespace);
            let hosts =
                vec![format!("{short}.svc.{}", around.domain), format!("{short}.svc"), short];
            let settings = self.last_good.as_ref().map(|(it, _)| it.clone()).unwrap_or_default();
            Spec::new(hosts, Runs::Workload(state.into()), settings)
        });
        (spec != self.sent).then(|| {
            self.plan.take_if(|_| spec.is_none());
            self.sent.clone_from(&spec);
            spec.map(Box::new)
        })
    }

    fn has_slices(&self, cache: &Cache) -> bool {
        cache.our_slices(&self.key).next().is_some()
    }
}

impl Pass<'_> {
    fn scale(&mut self, to: u32, cause: &str) {
        let WorkloadInfo { name, replicas, generation, .. } = self.workload;
        let note = format!("Scaled from {replicas} to {to}: {cause}");
        let event = calls::event(
            &Subject::workload(self.workload),
            self.around.identity,
            false,
            "Scaled",
            &note,
        );
        self.writes
            .push(Write::of(SCALE_LANE, Action::Scale(calls::scale(name, to), *generation, event)));
    }
}
