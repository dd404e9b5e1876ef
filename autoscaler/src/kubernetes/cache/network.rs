//! Services and EndpointSlices. All of a cluster's are watched, so little is kept of each.

use std::net::IpAddr;

use k8s_openapi::{
    api::{
        core::v1::{Service, ServicePort},
        discovery::v1::{Endpoint, EndpointSlice},
    },
    jiff::Timestamp,
};
use kube::ResourceExt;

use super::{Key, key};
use crate::kubernetes::{
    names::{MANAGED_BY, MANAGER, SLICE_MANAGER, SLICE_SERVICE},
    tuning::{self, Pairs},
};

const SELECTOR_CONTROLLER: &str = "endpointslice-controller.k8s.io";
const MIRROR_CONTROLLER: &str = "endpointslicemirroring-controller.k8s.io";

#[derive(Debug, PartialEq)]
pub(crate) struct ServiceInfo {
    pub(crate) uid: String,
    pub(crate) has_selector: bool,
    /// It has a cluster IP, so that its ports may differ from those of its endpoints.
    pub(crate) is_proxied: bool,
    /// A traffic policy keeps connections on the node that they come to.
    pub(crate) is_node_local: bool,
    /// We made it.
    pub(crate) is_ours: bool,
    /// `IPv4`, `IPv6`, or both.
    pub(crate) families: Vec<String>,
    pub(crate) ports: Vec<ServicePort>,
    pub(crate) ready: Option<Ready>,
}

/// A Service's `Ready` condition.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Ready {
    pub(crate) is_true: bool,
    pub(crate) reason: String,
    pub(crate) message: String,
    pub(crate) since: Timestamp,
}

#[derive(Debug, PartialEq)]
pub(crate) enum SliceInfo {
    Ours {
        name: String,
        content: Content,
    },
    /// Kubernetes made it for a selector, or mirrors it from the Endpoints that it made for one.
    OfSelector {
        name: String,
        has_ready: bool,
    },
    Foreign {
        name: String,
    },
}

/// All that we write to a slice.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Content {
    pub(crate) family: String,
    /// The Service's uid.
    pub(crate) owner: String,
    pub(crate) annotations: Pairs,
    pub(crate) ports: Vec<SlicePort>,
    pub(crate) members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SlicePort {
    pub(crate) name: String,
    pub(crate) number: i32,
    pub(crate) protocol: String,
    pub(crate) app_protocol: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Member {
    pub(crate) ip: IpAddr,
    pub(crate) node: Option<String>,
    pub(crate) namespace: String,
    pub(crate) pod: String,
}

impl ServiceInfo {
    pub(super) fn filed(service: Service) -> Option<(Key, Self)> {
        let key = key(service.metadata.namespace.as_ref(), &service.name_any())?;
        let is_ours = service.labels().get(MANAGED_BY).is_some_and(|manager| manager == MANAGER);
        let (metadata, spec) = (service.metadata, service.spec.unwrap_or_default());
        let mut conditions = service.status.and_then(|it| it.conditions).into_iter().flatten();
        let ready = conditions.find(|it| it.type_ == "Ready").map(|it| Ready {
            is_true: it.status == "True",
            reason: it.reason,
            message: it.message,
            since: it.last_transition_time.0,
        });
        let info = Self {
            uid: metadata.uid?,
            has_selector: spec.selector.is_some_and(|selector| !selector.is_empty()),
            is_proxied: spec.external_name.is_none() && spec.cluster_ip.as_deref() != Some("None"),
            is_node_local: [spec.internal_traffic_policy, spec.external_traffic_policy]
                .contains(&Some("Local".into())),
            is_ours,
            families: spec.ip_families.unwrap_or_else(|| vec!["IPv4".into()]),
            ports: spec.ports.unwrap_or_default(),
            ready,
        };
        Some((key, info))
    }
}

impl SliceInfo {
    pub(super) fn filed(slice: EndpointSlice) -> Option<(Key, Self)> {
        let key = key(slice.metadata.namespace.as_ref(), slice.labels().get(SLICE_SERVICE)?)?;
        let (name, endpoints) = (slice.name_any(), slice.endpoints.iter());
        let is_a_pod = |it: &Endpoint| {
            it.target_ref.as_ref().is_some_and(|it| it.kind.as_deref() == Some("Pod"))
        };
        let info = match slice.labels().get(SLICE_MANAGER).map(String::as_str) {
            Some(MANAGER) => Self::Ours { name, content: Content::of(slice) },
            Some(SELECTOR_CONTROLLER | MIRROR_CONTROLLER) if endpoints.clone().all(is_a_pod) => {
                Self::OfSelector { name, has_ready: endpoints.clone().any(is_ready) }
            }
            _ => Self::Foreign { name },
        };
        Some((key, info))
    }
}

impl Content {
    fn of(slice: EndpointSlice) -> Self {
        let member = |endpoint: Endpoint| {
            let target = endpoint.target_ref.unwrap_or_default();
            Some(Member {
                ip: endpoint.addresses.first()?.parse().ok()?,
                node: endpoint.node_name,
                namespace: target.namespace.unwrap_or_default(),
                pod: target.name.unwrap_or_default(),
            })
        };
        let owner = slice.owner_references().first().map(|owner| owner.uid.clone());
        let annotations = slice.metadata.annotations.into_iter().flatten();
        let ports = slice.ports.into_iter().flatten().map(|port| SlicePort {
            name: port.name.unwrap_or_default(),
            number: port.port.unwrap_or_default(),
            protocol: port.protocol.unwrap_or_default(),
            app_protocol: port.app_protocol,
        });
        Self {
            family: slice.address_type,
            owner: owner.unwrap_or_default(),
            annotations: annotations.filter(|(key, _)| tuning::is_ours(key)).collect(),
            ports: ports.collect(),
            members: slice.endpoints.into_iter().filter(is_ready).filter_map(member).collect(),
        }
    }
}

fn is_ready(endpoint: &Endpoint) -> bool {
    endpoint.conditions.as_ref().and_then(|conditions| conditions.ready) != Some(false)
}
