//! One service: from what the cache holds, what the control loop must hear and what to write.

use std::{sync::Arc, time::Duration};

use kube::core::SelectorExt;
use tidegate_policy::Settings;
use tidegate_proto::link::ServiceName;
use tokio::time::Instant;
use tracing::warn;

use super::{
    calls::{self, Subject},
    hand_back::HandBack,
    notices::{self, Notice, Told},
    ports::Ports,
    rival::Rival,
    slices::{self, Layout},
    writer::{Action, SCALE_LANE, Write},
};
use crate::{
    config::{Runs, Spec},
    kubernetes::{
        cache::{Cache, Key, Kind, PodInfo, ServiceInfo, SliceInfo, WorkloadInfo, WorkloadName},
        names::{SERVICE, WORKLOAD},
        tuning::{self, Defaults, Pairs},
    },
    platform::workload::{Plan, Pod, PodState, Scale, Workload},
};

/// A manifest may have its Service after its workload, so ours is not made at once.
const SERVICE_WAIT: Duration = Duration::from_secs(5);
/// How long a route outlives its workload, for requests that were sent there a moment before.
const AFTERLIFE: Duration = Duration::from_secs(30);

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

    /// Why the service is not ours to manage.
    fn obstacle(&self, pass: &Pass<'_>, service: Option<&ServiceInfo>) -> Option<Notice> {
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

    fn diagnose(&self, pass: &mut Pass<'_>, is_managed: bool, port: Option<u16>) {
        let plan = self.plan.as_ref();
        let failed_start =
            plan.and_then(|plan| plan.failed_start.as_ref()).or(pass.workload.refusal.as_ref());
        let is_down = !pass.pods.iter().any(|pod| pod.is_ready());
        pass.notices.extend(
            failed_start
                .map(|text| Notice { is_fault: is_down, ..Notice::fault("FailedStart", text) }),
        );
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

    fn keep_service(
        &mut self,
        pass: &mut Pass<'_>,
        service: Option<&ServiceInfo>,
        port: Option<u16>,
    ) {
        let (workload, cache) = (pass.workload, pass.around.cache);
        let Some(service) = service else {
            let is_due =
                self.serviceless_since.get_or_insert_with(Instant::now).elapsed() >= SERVICE_WAIT;
            let app = workload.app_port.as_ref().filter(|_| is_due);
            pass.writes.extend(app.map(|app| {
                Write::new("Service", calls::create_service(&self.name, workload, app))
            }));
            return;
        };
        self.serviceless_since = None;
        if let Some(app) = &workload.app_port {
            let astray = service.ports.iter().filter(|port| {
                slices::is_made(port, service)
                    && slices::target(port, workload) != Some(app.number.into())
            });
            let astray: Vec<_> = astray.map(|port| port.port).collect();
            if !astray.is_empty() {
                pass.writes
                    .push(Write::new("Service", calls::retarget_service(&self.name, &astray, app)));
            }
        }

        let has_path = cache
            .our_slices(&self.key)
            .any(|(_, it)| it.owner == service.uid && slices::stored_port(it).is_some());
        if let (Some(plan), Some(port)) =
            (self.plan.as_ref().filter(|it| has_path || it.is_port_open), port)
        {
            let settings = self.last_good.as_ref().map(|(_, pairs)| pairs);
            let (name, pods, activators) = (&*self.name.name, &pass.pods, pass.around.activators);
            let mut wanted =
                Layout { name, service, workload, pods, activators, port, settings, plan }.slices();
            for (name, seen) in cache.our_slices(&self.key) {
                match wanted.get(name) {
                    None => {
                        pass.writes.push(Write::new(name, calls::delete_slice(&self.name, name)));
                    }
                    Some(content) if content.as_ref() == Some(seen) => _ = wanted.remove(name),
                    Some(_) => {}
                }
            }
            for (name, content) in wanted {
                pass.writes.extend(
                    content.map(|it| Write::new(&name, calls::apply_slice(&self.name, &name, &it))),
                );
            }
        }
        if has_path {
            self.sweep(pass);
        }
        if has_path || pass.notices.iter().any(|notice| notice.is_fault) {
            let next = notices::next_condition(&pass.notices, service.ready.as_ref());
            pass.writes.extend(
                next.map(|it| Write::new("condition", calls::set_ready(&self.name, Some(&it)))),
            );
        }
    }

    /// A removed selector leaves a slice behind, and Endpoints from which another would be mirrored.
    fn sweep(&self, pass: &mut Pass<'_>) {
        for slice in pass.around.cache.slices.get(&self.key) {
            if let SliceInfo::OfSelector { name, .. } = slice {
                pass.writes.push(Write::new("Endpoints", calls::delete_endpoints(&self.name)));
                pass.writes.push(Write::new(name, calls::delete_slice(&self.name, name)));
            }
        }
    }

    /// The Service is someone else's again. It gets a pod before our slices go.
    fn step_aside(&self, pass: &mut Pass<'_>, service: Option<&ServiceInfo>) {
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
    fn wind_up(&mut self, around: &Surroundings<'_>, ports: &mut Ports) -> Outcome {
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

    /// Events go to the workload, where `kubectl describe` shows them.
    fn tell(&mut self, pass: &mut Pass<'_>, losers: &[&Arc<WorkloadInfo>]) {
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
            Spec { hosts, settings, runs: Runs::Workload(state.into()) }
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

    fn is_served_by_selector(&self, cache: &Cache) -> bool {
        cache
            .slices
            .get(&self.key)
            .any(|slice| matches!(slice, SliceInfo::OfSelector { has_ready: true, .. }))
    }
}

impl Pass<'_> {
    fn scale(&mut self, to: u32, cause: &str) {
        let WorkloadInfo { name, replicas, generation, .. } = self.workload;
        let note = format!("Scaled from {replicas} to {to} {cause}");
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
