//! The sidecar's container.

use std::time::Duration;

use k8s_openapi::api::core::v1::{Container, PodSpec, ResourceRequirements};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_policy::Settings;

use super::{AppPort, Injector, Verdict, hooks, pairs, probes, push};
use crate::kubernetes::{
    names::{ADMIN_PORT, METRICS_PORT, PORT, RESOURCES, SIDECAR, STAMP, STATS_PORT, TRAFFIC_PORT},
    tuning::Pairs,
};

/// The user of our images.
const NOBODY: u32 = 65532;

impl Injector<'_> {
    /// Gives a pod, or a stamped pod template, the sidecar unless it has it.
    pub(crate) fn add_sidecar(&self, pod: &mut Value) -> Verdict {
        let spec = spec_of(pod)?;
        if spec.containers.iter().any(is_sidecar) {
            return Ok(Vec::new());
        }
        check_room(&spec)?;
        let stamp = pairs(pod, "/metadata/annotations").remove(STAMP);
        let mut stamp: Pairs = serde_json::from_str(stamp.as_deref().unwrap_or("{}"))
            .map_err(|error| format!("annotation {STAMP}: {error}"))?;
        let (port, resources) = (stamp.remove(PORT), stamp.remove(RESOURCES));
        let mut settings = Settings::default();
        for (name, value) in self.defaults.pairs.iter().chain(&stamp) {
            settings.set(name, value).map_err(|error| format!("annotation {STAMP}: {error}"))?;
        }

        let (mut warnings, json) = (Vec::new(), &mut pod["spec"]);
        let app = AppPort::choose(&spec, port.as_deref(), &mut warnings)?;
        if ports().iter().any(|(_, number)| *number == app.number) {
            return Err(format!("the sidecar needs port {}, which the app has", app.number));
        }
        let readiness = probes::take(&spec, json, &app, &settings, &mut warnings)?;
        let mut sidecar = json!({
            "image": self.image,
            "resources": self::resources(&spec, resources.as_deref())?,
            "securityContext": security_context(&spec),
            "terminationMessagePolicy": "FallbackToLogsOnError",
        });
        hooks::add(&spec, json, &sidecar, &settings, &mut warnings)?;

        sidecar["name"] = SIDECAR.into();
        sidecar["args"] =
            [&arguments(&app, &settings, &readiness.checks), self.flags].concat().into();
        sidecar["env"] = json!([{"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}]);
        sidecar["ports"] = ports()
            .map(|(name, number)| json!({"name": name, "containerPort": number}))
            .to_vec()
            .into();
        sidecar["readinessProbe"] = readiness.kubelet_probe;
        push(&mut json["containers"], sidecar);
        Ok(warnings)
    }
}

pub(crate) fn is_sidecar(container: &Container) -> bool {
    container.name == SIDECAR
        && container.ports.iter().flatten().any(|port| port.name.as_deref() == Some(TRAFFIC_PORT.0))
}

pub(super) fn spec_of(pod: &Value) -> Result<PodSpec, String> {
    PodSpec::deserialize(&pod["spec"])
        .map_err(|error| format!("the pod's spec cannot be read: {error}"))
}

pub(super) fn has_sidecar(pod: &Value) -> bool {
    spec_of(pod).is_ok_and(|spec| spec.containers.iter().any(is_sidecar))
}

fn ports() -> [(&'static str, u16); 4] {
    [TRAFFIC_PORT, ADMIN_PORT, STATS_PORT, METRICS_PORT]
}

fn check_room(spec: &PodSpec) -> Result<(), String> {
    if spec.containers.is_empty() {
        return Err("the pod has no containers".into());
    }
    if spec.host_network == Some(true) {
        return Err("`hostNetwork` is not supported: the sidecars' ports would collide".into());
    }
    for container in spec.containers.iter().chain(spec.init_containers.iter().flatten()) {
        let whose = &container.name;
        if whose == SIDECAR {
            return Err(format!("the sidecar needs the container name {SIDECAR}"));
        }
        for port in container.ports.iter().flatten() {
            let is_taken = |(name, number): &(&str, u16)| {
                port.name.as_deref() == Some(name) || port.container_port == i32::from(*number)
            };
            if let Some((name, number)) = ports().into_iter().find(is_taken) {
                return Err(format!(
                    "the sidecar needs port {number} and its name {name}, but container {whose} has one"
                ));
            }
        }
    }
    Ok(())
}

fn arguments(app: &AppPort, settings: &Settings, checks: &Value) -> Vec<String> {
    let time = |time: Duration| humantime::format_duration(time).to_string().replace(' ', "");
    let flags = [
        ("listen", format!("[::]:{}", TRAFFIC_PORT.1)),
        ("admin", format!("[::]:{}", ADMIN_PORT.1)),
        ("stats", format!("[::]:{}", STATS_PORT.1)),
        ("metrics", format!("[::]:{}", METRICS_PORT.1)),
        ("upstream", format!("127.0.0.1:{}", app.number)),
        ("name", "$(POD_NAME)".to_owned()),
        ("concurrency", settings.container_concurrency.to_string()),
        ("max-in-flight", settings.max_replica_concurrency().to_string()),
        ("queue-depth", settings.queue_depth.to_string()),
        ("queue-timeout", time(settings.queue_timeout)),
        ("response-start-timeout", time(settings.response_start_timeout())),
        ("idle-timeout", time(settings.idle_timeout)),
        ("request-timeout", time(settings.request_timeout)),
        ("quiet-period", time(settings.quiet_period)),
        ("drain-timeout", time(settings.drain_timeout)),
        ("readiness-probe", literal(&checks.to_string())),
        ("ignore-paths", literal(&settings.ignore_paths.join(","))),
        ("ignore-user-agents", literal(&settings.ignore_user_agents.join(","))),
    ];
    let given = flags.into_iter().filter(|(_, value)| !value.is_empty());
    given.map(|(flag, value)| format!("--{flag}={value}")).collect()
}

/// The kubelet expands `$(NAME)` in arguments, and turns `$$` into `$`.
fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

/// A quota may demand limits of every container, so the sidecar has those that all others have.
fn resources(spec: &PodSpec, given: Option<&str>) -> Result<Value, String> {
    if let Some(json) = given {
        let blame = |cause: &dyn std::fmt::Display| format!("annotation {RESOURCES}: {cause}");
        let given: Value = serde_json::from_str(json).map_err(|error| blame(&error))?;
        ResourceRequirements::deserialize(&given).map_err(|error| blame(&error))?;
        let mut keys = given.as_object().into_iter().flat_map(|map| map.keys());
        return match keys.find(|key| *key != "requests" && *key != "limits") {
            Some(key) => Err(blame(&format!("expected `requests` or `limits`, but found `{key}`"))),
            None => Ok(given),
        };
    }
    if spec.containers.iter().all(is_guaranteed) {
        let fixed = json!({"cpu": "250m", "memory": "128Mi"});
        return Ok(json!({"requests": fixed, "limits": fixed}));
    }
    let mut resources = json!({"requests": {"cpu": "25m", "memory": "16Mi"}});
    for (kind, limit) in [("cpu", "1"), ("memory", "256Mi")] {
        let has_limit = |container: &Container| {
            let limits = container.resources.as_ref().and_then(|it| it.limits.as_ref());
            limits.is_some_and(|limits| limits.contains_key(kind))
        };
        if spec.containers.iter().all(has_limit) {
            resources["limits"][kind] = limit.into();
        }
    }
    Ok(resources)
}

/// Whether it would give a pod the class Guaranteed, which one other container can take away.
fn is_guaranteed(container: &Container) -> bool {
    let resources = json!(container.resources);
    ["cpu", "memory"].into_iter().all(|kind| {
        let (request, limit) = (&resources["requests"][kind], &resources["limits"][kind]);
        !limit.is_null() && (request.is_null() || request == limit)
    })
}

/// What the `restricted` level asks for. The user is left to the pod or the image, unless it is root.
fn security_context(spec: &PodSpec) -> Value {
    let mut context = json!({
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "readOnlyRootFilesystem": true,
        "runAsNonRoot": true,
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    if spec.security_context.as_ref().is_some_and(|pod| pod.run_as_user == Some(0)) {
        context["runAsUser"] = NOBODY.into();
    }
    context
}
