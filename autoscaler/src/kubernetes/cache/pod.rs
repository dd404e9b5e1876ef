//! The pods of services, and of the activators.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, SystemTime},
};

use k8s_openapi::{
    api::core::v1::{self as core, ContainerStatus, PodSpec, PodStatus},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::ResourceExt;

use super::{Key, Member, key};
use crate::{
    kubernetes::{
        inject::{has_hidden_checks, is_sidecar},
        names::{DELETION_COST, LOWEST_COST, SERVICE, STATS_PORT, TRAFFIC_PORT},
        tuning::Pairs,
    },
    platform::{
        Endpoints,
        workload::{Pod, PodState, Trouble},
    },
};

/// Why a container may be waiting that only a person can mend, or that has failed twice.
const FAILURES: [&str; 7] = [
    "CrashLoopBackOff",
    "CreateContainerConfigError",
    "CreateContainerError",
    "ErrImageNeverPull",
    "ImagePullBackOff",
    "InvalidImageName",
    "RunContainerError",
];
/// A pod's first conditions come with its start time. A later change means that it has been ready.
const FIRST_STATUS: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub(crate) struct PodInfo {
    pub(crate) name: String,
    namespace: String,
    pub(crate) labels: Pairs,
    pub(crate) created: SystemTime,
    ips: Vec<IpAddr>,
    node: Option<String>,
    /// Without its ordinal, which depends on the workload.
    pub(crate) pod: Pod,
}

impl PodInfo {
    pub(super) fn filed(pod: core::Pod) -> Option<(Key, Self)> {
        let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
        let service =
            pod.labels().get(SERVICE).filter(|_| !matches!(phase, Some("Succeeded" | "Failed")))?;
        let key = key(pod.metadata.namespace.as_ref(), service)?;
        let has_sidecar =
            pod.spec.as_ref().is_some_and(|spec| spec.containers.iter().any(is_sidecar));
        let mut info = Self::of(pod);
        // It can get no request, however ready Kubernetes finds it.
        if !has_sidecar && info.pod.state != PodState::Stopping {
            let detail = format!(
                "pod {} was made while the webhook was not installed; delete it",
                info.name
            );
            info.pod.state = PodState::Unready { since: info.created, may_be_tried: false };
            info.pod.trouble =
                Some(Trouble { reason: "NoSidecar".into(), detail, is_failure: true });
        }
        Some((key, info))
    }

    pub(super) fn of(object: core::Pod) -> Self {
        let is_marked = object.annotations().get(DELETION_COST).is_some_and(|it| it == LOWEST_COST);
        let (name, metadata) = (object.name_any(), object.metadata);
        let (spec, status) = (object.spec.unwrap_or_default(), object.status.unwrap_or_default());
        let created = time(metadata.creation_timestamp.as_ref()).unwrap_or(SystemTime::UNIX_EPOCH);
        let ips = status.pod_ips.iter().flatten().map(|it| &it.ip).chain(&status.pod_ip);
        let ips: Vec<IpAddr> = ips.filter_map(|ip| ip.parse().ok()).collect();
        let uid = metadata.uid.unwrap_or_default();
        let pod = Pod {
            id: format!("{name}/{}", uid.split('-').next().unwrap_or_default()).into(),
            endpoints: ips.first().and_then(|ip| endpoints(*ip, &spec)),
            state: match metadata.deletion_timestamp {
                Some(_) => PodState::Stopping,
                None => state(&spec, &status, created),
            },
            ordinal: None,
            is_marked,
            trouble: trouble(&name, &status),
        };
        let (namespace, labels) =
            (metadata.namespace.unwrap_or_default(), metadata.labels.unwrap_or_default());
        Self { name, namespace, labels, created, ips, node: spec.node_name, pod }
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.pod.state == PodState::Ready
    }

    /// Its entry in a slice of one address family.
    pub(crate) fn member(&self, is_ipv6: bool) -> Option<Member> {
        Some(Member {
            ip: *self.ips.iter().find(|ip| ip.is_ipv6() == is_ipv6)?,
            node: self.node.clone(),
            namespace: self.namespace.clone(),
            pod: self.name.clone(),
        })
    }
}

fn endpoints(ip: IpAddr, spec: &PodSpec) -> Option<Endpoints> {
    let ports = spec.containers.iter().find(|it| is_sidecar(it))?.ports.as_ref()?;
    let address = |name| {
        let port = ports.iter().find(|port| port.name.as_deref() == Some(name))?;
        Some(SocketAddr::new(ip, port.container_port.try_into().ok()?))
    };
    Some(Endpoints { traffic: address(TRAFFIC_PORT.0)?, stats: address(STATS_PORT.0)? })
}

fn state(spec: &PodSpec, status: &PodStatus, created: SystemTime) -> PodState {
    let ready = status.conditions.iter().flatten().find(|it| it.type_ == "Ready");
    if ready.is_some_and(|it| it.status == "True") {
        return PodState::Ready;
    }
    let changed = ready.and_then(|it| time(it.last_transition_time.as_ref()));
    let started = time(status.start_time.as_ref());
    let lapsed = changed.filter(|at| started.is_some_and(|started| *at > started + FIRST_STATUS));
    let may_be_tried = lapsed.is_none() && !has_hidden_checks(spec);
    PodState::Unready { since: lapsed.unwrap_or(created), may_be_tried }
}

fn trouble(pod: &str, status: &PodStatus) -> Option<Trouble> {
    let failure = |container: &ContainerStatus| {
        let waiting = container.state.as_ref()?.waiting.as_ref()?;
        let reason = waiting.reason.clone().filter(|reason| FAILURES.contains(&&**reason))?;
        let last_exit = container.last_state.as_ref().and_then(|state| state.terminated.as_ref());
        let cause = match last_exit {
            Some(exit) => format!("it exited with status {}", exit.exit_code),
            None => waiting.message.clone().unwrap_or_default(),
        };
        let detail = format!("container {} of pod {pod}: {cause}", container.name);
        Some(Trouble { reason, detail, is_failure: true })
    };
    // A node may be on its way.
    let unschedulable = || {
        let mut conditions = status.conditions.iter().flatten();
        let condition = conditions.find(|it| it.reason.as_deref() == Some("Unschedulable"))?;
        let detail = format!("pod {pod}: {}", condition.message.as_deref().unwrap_or_default());
        Some(Trouble { reason: "Unschedulable".into(), detail, is_failure: false })
    };
    let containers = [&status.init_container_statuses, &status.container_statuses];
    containers.into_iter().flatten().flatten().find_map(failure).or_else(unschedulable)
}

fn time(time: Option<&Time>) -> Option<SystemTime> {
    time.map(|time| time.0.into())
}
