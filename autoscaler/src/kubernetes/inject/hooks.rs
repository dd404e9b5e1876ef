//! Stopping: no container gets SIGTERM before the sidecar has drained.

use std::{net::IpAddr, time::Duration};

use k8s_openapi::api::core::v1::{Container, LifecycleHandler, PodSpec};
use serde_json::{Value, json};
use tidegate_policy::Settings;

use super::{entry, port::resolve, push};
use crate::kubernetes::names::ADMIN_PORT;

/// What Kubernetes fills in for a pod that names no grace period.
const USUAL_GRACE: i64 = 30;
/// A container has one preStop hook. To run two, it gets a copy of the sidecar's program here.
const HELPER_FOLDER: &str = "/var/run/tidegate";
const HELPER: &str = "tidegate-hook";

/// `base` has the image and the rights of the sidecar.
pub(super) fn add(
    spec: &PodSpec,
    json: &mut Value,
    base: &Value,
    settings: &Settings,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    let seconds = |time: Duration| time.as_secs_f64().ceil().min(i32::MAX.into()) as i64;
    let own_grace = spec.termination_grace_period_seconds.filter(|grace| *grace != USUAL_GRACE);
    let own_grace = own_grace.unwrap_or(seconds(settings.termination_grace_period));
    let drain = seconds(settings.quiet_period) + seconds(settings.drain_timeout);
    json["terminationGracePeriodSeconds"] = own_grace.saturating_add(drain).into();

    let (program, mut needs_helper) = (format!("{HELPER_FOLDER}/queue-proxy"), false);
    for (index, container) in spec.containers.iter().enumerate() {
        let json = &mut json["containers"][index];
        let own_hook = container.lifecycle.as_ref().and_then(|it| it.pre_stop.as_ref());
        let hook = match own_hook
            .map(|hook| as_arguments(hook, container, own_grace))
            .transpose()?
        {
            Some(Some(arguments)) => {
                needs_helper = true;
                let mount = json!({"name": HELPER, "mountPath": HELPER_FOLDER, "readOnly": true});
                push(entry(json, "volumeMounts"), mount);
                let start =
                    [program.clone(), "pre-stop".into(), format!("--admin={}", ADMIN_PORT.1)];
                json!({"exec": {"command": start.into_iter().chain(arguments).collect::<Vec<_>>()}})
            }
            unusable => {
                let name = &container.name;
                warnings.extend(unusable.map(|_| {
                    format!("the preStop hook of container {name} is left out: the kubelet cannot run its kind")
                }));
                json!({"httpGet": {"port": ADMIN_PORT.1, "path": "/wait-for-drain"}})
            }
        };
        *entry(entry(json, "lifecycle"), "preStop") = hook;
    }
    for kind in ["containers", "initContainers"] {
        let containers = json.get_mut(kind).and_then(Value::as_array_mut).into_iter().flatten();
        containers.for_each(|container| keep_restarts_quick(container, own_grace));
    }
    if needs_helper {
        let mut installer = base.clone();
        installer["name"] = HELPER.into();
        installer["args"] = json!(["install", program]);
        installer["volumeMounts"] = json!([{"name": HELPER, "mountPath": HELPER_FOLDER}]);
        push(&mut json["initContainers"], installer);
        push(&mut json["volumes"], json!({"name": HELPER, "emptyDir": {}}));
    }
    Ok(())
}

/// The helper's arguments that run `hook`.
fn as_arguments(
    hook: &LifecycleHandler,
    container: &Container,
    limit: i64,
) -> Result<Option<Vec<String>>, String> {
    Ok(if let Some(exec) = &hook.exec {
        Some(
            ["--".to_owned()].into_iter().chain(exec.command.clone().unwrap_or_default()).collect(),
        )
    } else if let Some(get) = &hook.http_get {
        let host = get.host.as_deref().filter(|host| !["", "localhost"].contains(host));
        if let Some(host) = host.filter(|host| host.parse::<IpAddr>().is_err()) {
            let name = &container.name;
            return Err(format!(
                "the preStop hook of container {name} calls {host:?}, but needs an IP address"
            ));
        }
        let limit = limit.clamp(1, i32::MAX.into());
        let mut call = json!({"httpGet": get, "periodSeconds": 1, "timeoutSeconds": limit});
        call["httpGet"]["port"] = resolve(&get.port, container)?.into();
        Some(vec![format!("--call={call}")])
    } else {
        hook.sleep.as_ref().map(|sleep| vec![format!("--sleep={}", sleep.seconds)])
    })
}

/// A hung container that fails its probe would otherwise get the pod's long grace period too.
fn keep_restarts_quick(container: &mut Value, own_grace: i64) {
    for kind in ["livenessProbe", "startupProbe"] {
        if let Some(Value::Object(probe)) = container.get_mut(kind) {
            probe.entry("terminationGracePeriodSeconds").or_insert(own_grace.max(1).into());
        }
    }
}
