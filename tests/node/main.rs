//! Stands in for a scheduler, a kubelet, kube-proxy and the cluster's DNS, beside a real API server.
//!
//! Each pod gets a network namespace of its own. A container is a process: its `command`, or else
//! the program of this build that its image is named after. Only volumes below `/var/run` are
//! mounted. Liveness and startup probes, resources, users and NetworkPolicies are not applied.

mod container;
mod pod;
mod proxy;
mod sandbox;

use std::{collections::HashMap, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use clap::Parser;
use futures_util::{Stream, StreamExt};
use k8s_openapi::{
    api::core::v1 as core, apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams},
    runtime::watcher::{Event, watcher},
};
use serde_json::json;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
    time::sleep,
};

const NAME: &str = "stand-in";

#[derive(Parser)]
struct Flags {
    /// Where pods' files and logs go
    folder: PathBuf,
}

struct Node {
    client: Client,
    folder: PathBuf,
    /// The cluster IP of the API server.
    api_ip: String,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let (Flags { folder }, config) = (Flags::parse(), kube::Config::infer().await?);
    let server = config.cluster_url.authority().context("the server has no address")?.to_string();
    let client = Client::try_from(config)?;
    let nodes = Api::<core::Node>::all(client.clone()).list(&Default::default()).await?;
    ensure!(
        nodes.iter().all(|it| it.name_any() == NAME),
        "the cluster has nodes; use an empty one"
    );
    let api = Api::<core::Service>::namespaced(client.clone(), "default").get("kubernetes").await?;
    let api_ip = api.spec.and_then(|spec| spec.cluster_ip).context("no cluster IP")?;
    std::fs::create_dir_all(&folder)?;
    let node = Arc::new(Node { client, folder, api_ip });

    let (_bridge, mut term) =
        (sandbox::Bridge::new(&node).await?, signal(SignalKind::terminate())?);
    println!("running pods");
    tokio::select! {
        outcome = proxy::run(&node, server) => outcome,
        () = heartbeat(&node.client) => Ok(()),
        () = run_pods(&node) => Ok(()),
        _ = term.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    }
}

/// Without it, the controller manager would declare every pod unready.
async fn heartbeat(client: &Client) {
    let (nodes, params) =
        (Api::<core::Node>::all(client.clone()), PatchParams::apply(NAME).force());
    loop {
        let ready =
            json!({"type": "Ready", "status": "True", "lastHeartbeatTime": Time(Timestamp::now())});
        let node = Patch::Apply(json!({
            "apiVersion": "v1",
            "kind": "Node",
            "metadata": {"name": NAME},
            "status": {"conditions": [ready]},
        }));
        _ = nodes.patch(NAME, &params, &node).await;
        _ = nodes.patch_status(NAME, &params, &node).await;
        sleep(Duration::from_secs(5)).await;
    }
}

async fn run_pods(node: &Arc<Node>) {
    let (mut pods, mut started) = (HashMap::<_, watch::Sender<core::Pod>>::new(), 0);
    let mut changes = pin!(changes::<core::Pod>(&node.client));
    while let Some((pod, exists)) = changes.next().await {
        match pods.get(&pod.uid()) {
            _ if !exists => _ = pods.remove(&pod.uid()),
            Some(known) => _ = known.send_replace(pod),
            None => {
                let (uid, (sender, updates)) = (pod.uid(), watch::channel(pod));
                pods.insert(uid, sender);
                started += 1;
                tokio::spawn(pod::live(node.clone(), updates, started));
            }
        }
    }
}

/// Each object of a kind as it changes, and whether it still exists.
fn changes<K>(client: &Client) -> impl Stream<Item = (K, bool)> + use<K>
where
    K: Resource<DynamicType = ()>
        + Clone
        + serde::de::DeserializeOwned
        + std::fmt::Debug
        + Send
        + 'static,
{
    watcher(Api::all(client.clone()), Default::default()).filter_map(async |event| match event {
        Ok(Event::Apply(object) | Event::InitApply(object)) => Some((object, true)),
        Ok(Event::Delete(object)) => Some((object, false)),
        Ok(_) => None,
        Err(_) => {
            sleep(Duration::from_millis(500)).await;
            None
        }
    })
}
