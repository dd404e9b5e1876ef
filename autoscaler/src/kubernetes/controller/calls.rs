//! Every call that changes a user's namespace. `deploy/rbac.yaml` allows these and no others.

use k8s_openapi::{
    api::{
        core::v1::{Endpoints, Pod, Service},
        discovery::v1::EndpointSlice,
        events::v1::Event,
    },
    apimachinery::pkg::apis::meta::v1::{MicroTime, Time},
    jiff::Timestamp,
};
use kube::{
    Client, Resource,
    api::{DeleteParams, Patch, PatchParams, PostParams},
    core::Request,
};
use serde_json::{Value, json};
use tidegate_proto::link::ServiceName;

use crate::kubernetes::{
    as_manager,
    cache::{Content, Ready, WorkloadInfo, WorkloadName},
    inject::AppPort,
    names::{DELETION_COST, LOWEST_COST, MANAGED_BY, MANAGER, SLICE_MANAGER, SLICE_SERVICE},
    tuning::Pairs,
};

/// The longest note of an event.
const NOTE_SIZE: usize = 1024;
/// The names of the ports of a Service that we make: 80, and the app's own number.
pub(super) const MADE_PORTS: [&str; 2] = ["http", "app"];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Call {
    collection: String,
    name: String,
    verb: Verb,
}

#[derive(Clone, Debug, PartialEq)]
enum Verb {
    Create(Value),
    Patch(Patch<Value>),
    PatchSubresource(&'static str, Patch<Value>),
    Delete,
}

/// What an event is about.
pub(super) struct Subject(Value);

impl Call {
    fn on<K: Resource<DynamicType = ()>>(namespace: &str, name: &str, verb: Verb) -> Self {
        Self { collection: K::url_path(&(), Some(namespace)), name: name.into(), verb }
    }

    pub(super) async fn send(self, client: &Client) -> anyhow::Result<()> {
        let request = Request::new(self.collection);
        let params =
            |patch: &_| PatchParams { force: matches!(patch, Patch::Apply(_)), ..as_manager() };
        let request = match &self.verb {
            Verb::Create(object) => {
                let params =
                    PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
                request.create(&params, serde_json::to_vec(object)?)?
            }
            Verb::Patch(patch) => request.patch(&self.name, &params(patch), patch)?,
            Verb::PatchSubresource(part, patch) => {
                request.patch_subresource(part, &self.name, &params(patch), patch)?
            }
            Verb::Delete => request.delete(&self.name, &DeleteParams::default())?,
        };
        match client.request_text(request).await {
            Err(kube::Error::Api(status)) if status.code == 404 && self.verb == Verb::Delete => {
                Ok(())
            }
            outcome => Ok(outcome.map(drop)?),
        }
    }
}

impl Subject {
    pub(super) fn workload(WorkloadInfo { name, uid, .. }: &WorkloadInfo) -> Self {
        let WorkloadName { kind, namespace, name } = name;
        Self(
            json!({"apiVersion": "apps/v1", "kind": kind.name(), "namespace": namespace, "name": name, "uid": uid}),
        )
    }

    pub(super) fn config_map(namespace: &str, name: &str, uid: &str) -> Self {
        Self(
            json!({"apiVersion": "v1", "kind": "ConfigMap", "namespace": namespace, "name": name, "uid": uid}),
        )
    }
}

/// After a count of zero, only an apply is still recorded as ours in the managed fields.
pub(super) fn scale(workload: &WorkloadName, replicas: u32) -> Call {
    let scale = json!({
        "apiVersion": "autoscaling/v1",
        "kind": "Scale",
        "metadata": {"name": workload.name, "namespace": workload.namespace},
        "spec": {"replicas": replicas},
    });
    let verb = Verb::PatchSubresource("scale", Patch::Apply(scale));
    Call { collection: workload.collection(), name: workload.name.clone(), verb }
}

pub(super) fn mark(namespace: &str, pod: &str, goes_first: bool) -> Call {
    let annotations = json!({DELETION_COST: goes_first.then_some(LOWEST_COST)});
    Call::on::<Pod>(
        namespace,
        pod,
        Verb::Patch(Patch::Merge(json!({"metadata": {"annotations": annotations}}))),
    )
}

/// kube's recorder would count a new note as a repeat of an old one with the same reason.
pub(super) fn event(
    subject: &Subject,
    instance: &str,
    is_warning: bool,
    reason: &str,
    note: &str,
) -> Call {
    let text = |field: &str| subject.0[field].as_str().unwrap_or_default();
    let event = json!({
        "metadata": {"generateName": format!("{}-", text("name"))},
        "eventTime": MicroTime(Timestamp::now()),
        "regarding": subject.0,
        "type": if is_warning { "Warning" } else { "Normal" },
        "action": "Reconcile",
        "reason": reason,
        "note": note[..note.floor_char_boundary(NOTE_SIZE)],
        "reportingController": "tidegate.dev/autoscaler",
        "reportingInstance": instance,
    });
    Call::on::<Event>(text("namespace"), "", Verb::Create(event))
}

/// It goes when the workload does.
pub(super) fn create_service(
    service: &ServiceName,
    workload: &WorkloadInfo,
    app: &AppPort,
) -> Call {
    let owner = json!({
        "apiVersion": "apps/v1",
        "kind": workload.name.kind.name(),
        "name": workload.name.name,
        "uid": workload.uid,
    });
    let metadata =
        json!({"name": service.name, "labels": {MANAGED_BY: MANAGER}, "ownerReferences": [owner]});
    let object = json!({"metadata": metadata, "spec": {"ports": made_ports(app)}});
    Call::on::<Service>(&service.namespace, "", Verb::Create(object))
}

/// Points the ports that we gave a Service at the app's new one, for the day that it gets a selector.
pub(super) fn retarget_service(service: &ServiceName, ports: &[i32], app: &AppPort) -> Call {
    let ports: Vec<_> =
        ports.iter().map(|port| json!({"port": port, "targetPort": app.number})).collect();
    let patch = Patch::Strategic(json!({"spec": {"ports": ports}}));
    Call::on::<Service>(&service.namespace, &service.name, Verb::Patch(patch))
}

pub(super) fn set_selector(service: &ServiceName, selector: &Pairs) -> Call {
    let patch = Patch::Merge(json!({"spec": {"selector": selector}}));
    Call::on::<Service>(&service.namespace, &service.name, Verb::Patch(patch))
}

/// Sets the Service's `Ready` condition, or removes it.
pub(super) fn set_ready(service: &ServiceName, ready: Option<&Ready>) -> Call {
    let condition = ready.map_or(json!({"type": "Ready", "$patch": "delete"}), |ready| {
        json!({
            "type": "Ready",
            "status": if ready.is_true { "True" } else { "False" },
            "reason": ready.reason,
            "message": ready.message,
            "lastTransitionTime": Time(ready.since),
        })
    });
    let patch = Patch::Strategic(json!({"status": {"conditions": [condition]}}));
    Call::on::<Service>(&service.namespace, &service.name, Verb::PatchSubresource("status", patch))
}

/// Ports and endpoints change in one write, so the Service is never empty in between.
pub(super) fn apply_slice(service: &ServiceName, name: &str, content: &Content) -> Call {
    let ports = content.ports.iter().map(|port| {
        json!({"name": port.name, "port": port.number, "protocol": port.protocol, "appProtocol": port.app_protocol})
    });
    let endpoints = content.members.iter().map(|member| {
        json!({
            "addresses": [member.ip],
            "conditions": {"ready": true, "serving": true, "terminating": false},
            "nodeName": member.node,
            "targetRef": {"kind": "Pod", "namespace": member.namespace, "name": member.pod},
        })
    });
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": {
            "name": name,
            "labels": {SLICE_SERVICE: service.name, SLICE_MANAGER: MANAGER},
            "annotations": content.annotations,
            "ownerReferences": [{"apiVersion": "v1", "kind": "Service", "name": service.name, "uid": content.owner}],
        },
        "addressType": content.family,
        "ports": ports.collect::<Vec<_>>(),
        "endpoints": endpoints.collect::<Vec<_>>(),
    });
    Call::on::<EndpointSlice>(&service.namespace, name, Verb::Patch(Patch::Apply(slice)))
}

pub(super) fn delete_slice(service: &ServiceName, name: &str) -> Call {
    Call::on::<EndpointSlice>(&service.namespace, name, Verb::Delete)
}

pub(super) fn delete_endpoints(service: &ServiceName) -> Call {
    Call::on::<Endpoints>(&service.namespace, &service.name, Verb::Delete)
}

fn made_ports(app: &AppPort) -> Vec<Value> {
    let protocol =
        matches!(app.name.as_deref(), Some("h2c" | "grpc")).then_some("kubernetes.io/h2c");
    let ports =
        MADE_PORTS.into_iter().zip([80, app.number]).take(if app.number == 80 { 1 } else { 2 });
    let port = |(name, port)| json!({"name": name, "port": port, "targetPort": app.number, "appProtocol": protocol});
    ports.map(port).collect()
}
