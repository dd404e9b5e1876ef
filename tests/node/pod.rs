//! The life of one pod: bind, start, report, stop, delete.

use std::{fs, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use futures_util::future::try_join_all;
use k8s_openapi::{api::core::v1::Pod, apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, Preconditions},
};
use serde_json::{Value, json};
use tokio::{sync::watch, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    NAME, Node,
    container::Runner,
    sandbox::{Sandbox, write_volumes},
};

const RETRY: Duration = Duration::from_millis(250);

/// `updates` closes when the pod's object is gone, which kills its processes.
pub(crate) async fn live(node: Arc<Node>, mut updates: watch::Receiver<Pod>, number: u32) {
    let (pod, stop) = (updates.borrow().clone(), CancellationToken::new());
    let api = Api::<Pod>::namespaced(node.client.clone(), &pod.namespace().unwrap_or_default());
    let follow = async {
        if updates.wait_for(|pod| pod.metadata.deletion_timestamp.is_some()).await.is_ok() {
            stop.cancel();
            _ = updates.wait_for(|_| false).await;
        }
    };
    let run_and_delete = async {
        if let Err(error) = run(&node, &api, &pod, number, &stop).await {
            _ = fs::write(folder(&node, &pod).join("node.log"), format!("{error:#}\n"));
        }
        stop.cancelled().await;
        let preconditions = Some(Preconditions { uid: pod.uid(), resource_version: None });
        let at_once = DeleteParams { preconditions, ..DeleteParams::default().grace_period(0) };
        while api.delete(&pod.name_any(), &at_once).await.is_err() {
            sleep(RETRY).await;
        }
    };
    tokio::select! {
        () = follow => {}
        () = run_and_delete => {}
    }
}

fn folder(node: &Node, pod: &Pod) -> PathBuf {
    node.folder.join(pod.namespace().unwrap_or_default()).join(pod.name_any())
}

async fn run(
    node: &Node,
    api: &Api<Pod>,
    pod: &Pod,
    number: u32,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (name, namespace) = (pod.name_any(), pod.namespace().unwrap_or_default());
    let (spec, folder) = (pod.spec.as_ref().context("no spec")?, folder(node, pod));
    fs::create_dir_all(&folder)?;
    if spec.node_name.is_none() {
        let binding = json!({"metadata": {"name": name}, "target": {"name": NAME}});
        api.create_subresource::<_, Value>("binding", &name, &Default::default(), &binding).await?;
    }
    _ = fs::remove_dir_all(folder.join("run"));
    while write_volumes(node, &namespace, spec, &folder.join("run")).await.is_err() {
        if stop.run_until_cancelled(sleep(RETRY)).await.is_none() {
            return Ok(());
        }
    }
    let sandbox = Sandbox::new(node, folder, number).await?;
    let runner = |container| Runner { node, pod, sandbox: &sandbox, container };
    for container in spec.init_containers.iter().flatten() {
        runner(container).run_to_end().await?;
    }

    let statuses = watch::Sender::new(vec![Value::Null; spec.containers.len()]);
    let containers = spec.containers.iter().enumerate().map(async |(index, container)| {
        runner(container).keep_running(stop, |it| statuses.send_modify(|all| all[index] = it)).await
    });
    tokio::select! {
        ended = try_join_all(containers) => ended.map(drop),
        () = report(api, pod, sandbox.ip.to_string(), statuses.subscribe()) => Ok(()),
    }
}

async fn report(api: &Api<Pod>, pod: &Pod, ip: String, mut statuses: watch::Receiver<Vec<Value>>) {
    let started = Time(Timestamp::now());
    let (mut was_ready, mut changed) = (false, started.clone());
    _ = statuses.wait_for(|all| !all.contains(&Value::Null)).await;
    loop {
        let containers = statuses.borrow_and_update().clone();
        let is_ready = containers.iter().all(|container| container["ready"] == true);
        if std::mem::replace(&mut was_ready, is_ready) != is_ready {
            changed = Time(Timestamp::now());
        }
        let status = if is_ready { "True" } else { "False" };
        let patch = Patch::Merge(json!({"metadata": {"uid": pod.uid()}, "status": {
            "phase": "Running",
            "podIP": ip,
            "podIPs": [{"ip": ip}],
            "startTime": started,
            "conditions": [{"type": "Ready", "status": status, "lastTransitionTime": changed}],
            "containerStatuses": containers,
        }}));
        match api.patch_status(&pod.name_any(), &Default::default(), &patch).await {
            Ok(_) => _ = statuses.changed().await,
            Err(_) => sleep(RETRY).await,
        }
    }
}
