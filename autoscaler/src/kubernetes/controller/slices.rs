//! The path: what a Service's EndpointSlices should hold.

use std::collections::BTreeMap;

use k8s_openapi::{api::core::v1::ServicePort, apimachinery::pkg::util::intstr::IntOrString};

use super::calls::MADE_PORTS;
use crate::{
    kubernetes::{
        cache::{Content, PodInfo, ServiceInfo, SlicePort, WorkloadInfo},
        names::{ACTIVATOR_PORT, LAST_GOOD, PATH, WORKLOAD},
        tuning::Pairs,
    },
    platform::workload::{Path, Plan},
};

/// The most that one slice holds. With more pods than that, the activators stay in the path.
const MEMBERS: usize = 1000;
const VIA_ACTIVATORS: &str = "activators";
const DIRECT: &str = "direct";

/// All that a service's slices are made from.
pub(super) struct Layout<'a> {
    pub(super) name: &'a str,
    pub(super) service: &'a ServiceInfo,
    pub(super) workload: &'a WorkloadInfo,
    pub(super) pods: &'a [&'a PodInfo],
    pub(super) activators: &'a [&'a PodInfo],
    pub(super) port: u16,
    pub(super) settings: Option<&'a Pairs>,
    pub(super) plan: &'a Plan,
}

impl Layout<'_> {
    /// Each slice by name. `None` is one that has nowhere to point, and stays as it is.
    pub(super) fn slices(&self) -> BTreeMap<String, Option<Content>> {
        let (traffic, others) = split_ports(self.service, self.workload);
        let mut slices = BTreeMap::new();
        for family in &self.service.families {
            let name = format!("{}-tidegate-{}", self.name, family.to_lowercase());
            if !others.is_empty() {
                slices.insert(format!("{name}-ports"), Some(self.for_other_ports(family, &others)));
            }
            slices.insert(name, self.for_traffic(family, &traffic));
        }
        slices
    }

    fn for_traffic(&self, family: &str, ports: &[&ServicePort]) -> Option<Content> {
        let sidecar_port = |pod: &PodInfo| Some(pod.pod.endpoints?.traffic.port());
        let serving = self
            .pods
            .iter()
            .copied()
            .filter(|it| it.is_ready() && !self.plan.withdrawn.contains(&it.pod.id));
        let direct_port = serving.clone().find_map(sidecar_port);
        let pods = serving.filter(|pod| direct_port.is_some() && sidecar_port(pod) == direct_port);
        let mut direct = self.content(family, pods);
        let mut proxied = self.content(family, self.activators.iter().copied());

        let prefers_direct = self.plan.is_direct && direct.members.len() < MEMBERS;
        let (content, path, number) = match direct_port {
            Some(port)
                if !direct.members.is_empty() && (prefers_direct || proxied.members.is_empty()) =>
            {
                (&mut direct, DIRECT, port)
            }
            _ if !proxied.members.is_empty() => (&mut proxied, VIA_ACTIVATORS, self.port),
            _ => return None,
        };
        content.ports = ports.iter().map(|port| slice_port(port, number.into())).collect();
        let notes = [(PATH, path.to_owned()), (ACTIVATOR_PORT, self.port.to_string())];
        let last_good = self.settings.map(|it| (LAST_GOOD, serde_json::json!(it).to_string()));
        content
            .annotations
            .extend(notes.into_iter().chain(last_good).map(|(key, value)| (key.into(), value)));
        Some(content.clone())
    }

    /// Ports such as the app's metrics reach the pods as a selector would have it, and wake nothing.
    fn for_other_ports(&self, family: &str, ports: &[&ServicePort]) -> Content {
        let mut content =
            self.content(family, self.pods.iter().copied().filter(|pod| pod.is_ready()));
        let resolved = |port: &&ServicePort| Some(slice_port(port, target(port, self.workload)?));
        content.ports = ports.iter().filter_map(resolved).collect();
        content
    }

    fn content<'a>(&self, family: &str, pods: impl Iterator<Item = &'a PodInfo>) -> Content {
        Content {
            family: family.into(),
            owner: self.service.uid.clone(),
            annotations: [(WORKLOAD.into(), self.workload.name.to_string())].into(),
            ports: Vec::new(),
            members: pods.filter_map(|pod| pod.member(family == "IPv6")).take(MEMBERS).collect(),
        }
    }
}

/// The ports that lead to the app, and the others. If none does, the first TCP port is taken for it.
pub(super) fn split_ports<'a>(
    service: &'a ServiceInfo,
    workload: &WorkloadInfo,
) -> (Vec<&'a ServicePort>, Vec<&'a ServicePort>) {
    let app = workload.app_port.as_ref().map(|app| i32::from(app.number));
    let leads_to_app = |port: &ServicePort| {
        is_tcp(port) && ((app.is_some() && target(port, workload) == app) || is_made(port, service))
    };
    let guess = service
        .ports
        .iter()
        .find(|port| is_tcp(port))
        .filter(|_| !service.ports.iter().any(leads_to_app));
    service.ports.iter().partition(|port| leads_to_app(port) || guess == Some(port))
}

/// Whether we gave the Service this port.
pub(super) fn is_made(port: &ServicePort, service: &ServiceInfo) -> bool {
    service.is_ours && port.name.as_deref().is_some_and(|name| MADE_PORTS.contains(&name))
}

pub(super) fn is_tcp(port: &ServicePort) -> bool {
    port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP")
}

pub(super) fn target(port: &ServicePort, workload: &WorkloadInfo) -> Option<i32> {
    match &port.target_port {
        None => Some(port.port),
        Some(IntOrString::Int(number)) => Some(*number),
        Some(IntOrString::String(name)) => workload.named_ports.get(name).copied(),
    }
}

/// Where the slices that have been seen send traffic.
pub(super) fn path<'a>(slices: impl Iterator<Item = &'a Content>, activators: &[&PodInfo]) -> Path {
    let path_of = |slice: &Content| {
        let is_ready = |name: &String| activators.iter().any(|pod| pod.name == *name);
        Some(match &**slice.annotations.get(PATH)? {
            DIRECT => Path::Direct,
            _ if slice.members.iter().any(|member| is_ready(&member.pod)) => Path::Activators,
            _ => Path::Unknown,
        })
    };
    // One family that bypasses the activators is enough to count as direct.
    let weaker =
        |one, other| if one == Path::Direct || other == Path::Activators { one } else { other };
    slices.filter_map(path_of).reduce(weaker).unwrap_or_default()
}

pub(super) fn stored_port(slice: &Content) -> Option<u16> {
    slice.annotations.get(ACTIVATOR_PORT)?.parse().ok()
}

pub(super) fn stored_settings(slice: &Content) -> Option<Pairs> {
    serde_json::from_str(slice.annotations.get(LAST_GOOD)?).ok()
}

fn slice_port(port: &ServicePort, number: i32) -> SlicePort {
    SlicePort {
        name: port.name.clone().unwrap_or_default(),
        number,
        protocol: port.protocol.clone().unwrap_or_else(|| "TCP".into()),
        app_protocol: port.app_protocol.clone(),
    }
}
