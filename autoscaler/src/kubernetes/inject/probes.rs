//! Readiness: the sidecar runs the pod's probes, so that whoever asks it hears at once.

use k8s_openapi::api::core::v1::{Container, PodSpec, Probe};
use serde_json::{Value, json};
use tidegate_policy::Settings;
use tidegate_proto::{header::NETWORK_PROBE, probe::QUEUE};

use super::{AppPort, port::resolve};
use crate::kubernetes::names::TRAFFIC_PORT;

/// The seconds that `readiness-path` has to answer, as on one machine.
const PATH_TIMEOUT: u32 = 10;

pub(super) struct Readiness {
    /// What the sidecar checks, as a list of probes.
    pub(super) checks: Value,
    /// How the kubelet checks the sidecar.
    pub(super) kubelet_probe: Value,
}

/// Moves the app's probe out of `json`, and copies those of the other containers.
pub(super) fn take(
    spec: &PodSpec,
    json: &mut Value,
    app: &AppPort,
    settings: &Settings,
    warnings: &mut Vec<String>,
) -> Result<Readiness, String> {
    let (mut checks, mut kubelet_probe) = (Vec::new(), json!({"periodSeconds": 1}));
    for (index, container) in running(spec).enumerate() {
        let Some(probe) = &container.readiness_probe else { continue };
        let Some(check) = as_check(probe, container)? else {
            let name = &container.name;
            warnings.push(format!(
                "only the kubelet can run the readiness probe of container {name}, so cold starts wait for it"
            ));
            continue;
        };
        checks.push(check);
        if index == app.container {
            let container = json["containers"][index].as_object_mut();
            kubelet_probe =
                container.and_then(|it| it.remove("readinessProbe")).unwrap_or_default();
        }
    }
    if let Some(path) = &settings.readiness_path {
        let get = json!({"port": app.number, "path": path});
        checks.push(json!({"httpGet": get, "periodSeconds": 1, "timeoutSeconds": PATH_TIMEOUT}));
    }
    let is_on_app_port = |check: &Value| KINDS.iter().any(|kind| check[kind]["port"] == app.number);
    if !checks.iter().any(is_on_app_port) {
        checks.push(json!({"tcpSocket": {"port": app.number}}));
    }

    // The user's timing stays with the kubelet, but the answer waits for every check.
    if let Value::Object(fields) = &mut kubelet_probe {
        fields.retain(|field, _| !KINDS.contains(&&**field));
        let headers = json!([{"name": NETWORK_PROBE.as_str(), "value": QUEUE}]);
        let get = json!({"port": TRAFFIC_PORT.1, "path": "/healthz", "httpHeaders": headers});
        fields.insert("httpGet".into(), get);
        let slowest = checks.iter().filter_map(|check| check["timeoutSeconds"].as_i64()).max();
        fields.insert("timeoutSeconds".into(), slowest.unwrap_or(1).into());
    }
    Ok(Readiness { checks: checks.into(), kubelet_probe })
}

const KINDS: [&str; 3] = ["httpGet", "tcpSocket", "grpc"];

/// Whether Kubernetes' readiness of a pod rests on something that its sidecar does not check.
pub(crate) fn has_hidden_checks(spec: &PodSpec) -> bool {
    let is_hidden = |container: &Container| {
        container.startup_probe.is_some()
            || container.readiness_probe.as_ref().is_some_and(|probe| !is_local(probe))
    };
    spec.readiness_gates.iter().flatten().next().is_some() || running(spec).any(is_hidden)
}

/// The ordinary containers, and then the init containers that keep running.
fn running(spec: &PodSpec) -> impl Iterator<Item = &Container> {
    let native_sidecars = spec.init_containers.iter().flatten();
    let native_sidecars =
        native_sidecars.filter(|it| it.restart_policy.as_deref() == Some("Always"));
    spec.containers.iter().chain(native_sidecars)
}

/// Whether it is a request to the pod itself.
fn is_local(probe: &Probe) -> bool {
    let http_host = probe.http_get.as_ref().map(|it| &it.host);
    match http_host.or(probe.tcp_socket.as_ref().map(|it| &it.host)) {
        Some(host) => host.as_deref().is_none_or(str::is_empty),
        None => probe.grpc.is_some(),
    }
}

fn as_check(probe: &Probe, container: &Container) -> Result<Option<Value>, String> {
    if !is_local(probe) {
        return Ok(None);
    }
    let mut check = json!({
        "periodSeconds": 1,
        "timeoutSeconds": probe.timeout_seconds.unwrap_or(1),
    });
    if let Some(get) = &probe.http_get {
        check["httpGet"] = json!(get);
        check["httpGet"]["port"] = resolve(&get.port, container)?.into();
    } else if let Some(tcp) = &probe.tcp_socket {
        check["tcpSocket"] = json!({"port": resolve(&tcp.port, container)?});
    } else {
        check["grpc"] = json!(probe.grpc);
    }
    Ok(Some(check))
}
