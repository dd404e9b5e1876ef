//! Deployments and StatefulSets.

use std::{collections::BTreeMap, fmt, sync::Arc};

use k8s_openapi::{
    api::{
        apps::v1::{Deployment, StatefulSet},
        core::v1::PodTemplateSpec,
    },
    apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta},
    jiff::Timestamp,
};
use kube::{Resource, core::Selector};

use super::{Key, key};
use crate::kubernetes::{
    inject::AppPort,
    names::{PORT, SERVICE, STAMP},
    tuning::{self, Pairs},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Deployment,
    StatefulSet,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WorkloadName {
    pub(crate) kind: Kind,
    pub(crate) namespace: String,
    pub(crate) name: String,
}

#[derive(Debug, PartialEq)]
pub(crate) struct WorkloadInfo {
    pub(crate) name: WorkloadName,
    pub(crate) uid: String,
    pub(super) created: Option<Timestamp>,
    pub(crate) generation: i64,
    pub(crate) replicas: u32,
    /// The field managers that own `replicas`.
    pub(crate) writers: Vec<String>,
    /// Ours among the annotations of the workload, and of its pod template.
    pub(crate) annotations: [Pairs; 2],
    pub(crate) selector: Selector,
    /// Whether its pods get the sidecar.
    pub(crate) is_stamped: bool,
    pub(crate) app_port: Option<AppPort>,
    pub(crate) named_ports: BTreeMap<String, i32>,
    /// Whether a Deployment has pods of an older template.
    pub(crate) is_rolling: bool,
    /// Why its pods cannot be made, as by a quota.
    pub(crate) refusal: Option<String>,
    pub(crate) first_ordinal: u32,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Deployment => "Deployment",
            Self::StatefulSet => "StatefulSet",
        }
    }
}

impl WorkloadName {
    /// Reads what [`Display`](fmt::Display) has written.
    pub(crate) fn parse(namespace: &str, text: &str) -> Option<Self> {
        let (kind, name) = text.split_once('/')?;
        let kind =
            [Kind::Deployment, Kind::StatefulSet].into_iter().find(|it| it.name() == kind)?;
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '.');
        is_plain.then(|| Self { kind, namespace: namespace.into(), name: name.into() })
    }

    pub(crate) fn collection(&self) -> String {
        match self.kind {
            Kind::Deployment => Deployment::url_path(&(), Some(&self.namespace)),
            Kind::StatefulSet => StatefulSet::url_path(&(), Some(&self.namespace)),
        }
    }
}

impl fmt::Display for WorkloadName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind.name(), self.name)
    }
}

pub(super) fn of_deployment(it: Deployment) -> Option<(Key, Arc<WorkloadInfo>)> {
    let (spec, status) = (it.spec?, it.status.unwrap_or_default());
    let (key, mut info) =
        common(Kind::Deployment, it.metadata, spec.replicas, spec.selector, spec.template)?;
    info.is_rolling = status.replicas.unwrap_or(0) > status.updated_replicas.unwrap_or(0);
    let mut conditions = status.conditions.into_iter().flatten();
    let failure = conditions.find(|it| it.type_ == "ReplicaFailure" && it.status == "True");
    info.refusal = failure.and_then(|failure| failure.message);
    Some((key, info.into()))
}

pub(super) fn of_stateful_set(it: StatefulSet) -> Option<(Key, Arc<WorkloadInfo>)> {
    let spec = it.spec?;
    let (key, mut info) =
        common(Kind::StatefulSet, it.metadata, spec.replicas, spec.selector, spec.template)?;
    info.first_ordinal = spec.ordinals.and_then(|it| it.start).unwrap_or(0).unsigned_abs();
    Some((key, info.into()))
}

/// A workload that is being deleted counts as gone.
fn common(
    kind: Kind,
    metadata: ObjectMeta,
    replicas: Option<i32>,
    selector: LabelSelector,
    template: PodTemplateSpec,
) -> Option<(Key, WorkloadInfo)> {
    let (inner, pod) = (template.metadata.unwrap_or_default(), template.spec.unwrap_or_default());
    let name = metadata.name.filter(|_| metadata.deletion_timestamp.is_none())?;
    let annotations = [metadata.annotations, inner.annotations].map(|all| {
        all.into_iter().flatten().filter(|(key, _)| tuning::is_ours(key)).collect::<Pairs>()
    });
    let stamped = inner.labels.unwrap_or_default().remove(SERVICE);
    let service = stamped.as_ref().or(annotations.iter().find_map(|it| it.get(SERVICE)));
    let key = key(metadata.namespace.as_ref(), service.unwrap_or(&name))?;

    let stamp = annotations[1].get(STAMP).and_then(|json| serde_json::from_str::<Pairs>(json).ok());
    let wanted_port = stamp.and_then(|mut stamp| stamp.remove(PORT));
    let ports = pod.containers.iter().flat_map(|container| container.ports.iter().flatten());
    let writers = metadata.managed_fields.into_iter().flatten().filter(|entry| {
        entry
            .fields_v1
            .as_ref()
            .is_some_and(|fields| fields.0["f:spec"].get("f:replicas").is_some())
    });
    let info = WorkloadInfo {
        name: WorkloadName { kind, namespace: metadata.namespace?, name },
        uid: metadata.uid?,
        created: metadata.creation_timestamp.map(|time| time.0),
        generation: metadata.generation.unwrap_or(0),
        replicas: replicas.unwrap_or(1).unsigned_abs(),
        writers: writers.filter_map(|entry| entry.manager).collect(),
        selector: selector.try_into().ok()?,
        is_stamped: stamped.is_some(),
        app_port: AppPort::choose(&pod, wanted_port.as_deref(), &mut Vec::new()).ok(),
        named_ports: ports
            .filter_map(|port| Some((port.name.clone()?, port.container_port)))
            .collect(),
        annotations,
        is_rolling: false,
        refusal: None,
        first_ordinal: 0,
    };
    Some((key, info))
}
