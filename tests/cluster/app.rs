//! A workload that runs `test-app`, as its owner sees it.

use std::net::SocketAddr;

use k8s_openapi::api::{
    apps::v1::{Deployment, StatefulSet},
    discovery::v1::EndpointSlice,
};
use kube::api::ApiResource;
use serde_json::{Value, json};
use tidegate_policy::settings::Definition;
use tidegate_tests::{Peer, Yard, ask, post, until, until_some};
use tokio::{net::TcpStream, task::JoinHandle};

use crate::cluster::{Cluster, History, Pod, SHOP};

pub(crate) const CONTAINER: &str = "/spec/template/spec/containers/0";
pub(crate) const PATH: &str = "/metadata/annotations/tidegate.dev~1path";

pub(crate) struct App<'a> {
    cluster: &'a Cluster,
    name: String,
    pub(crate) manifest: Value,
    pub(crate) yard: Yard,
    pub(crate) workload: History,
    pub(crate) slice: History,
}

/// Annotations from `name=value` pairs between spaces.
pub(crate) fn annotations(settings: &str) -> Value {
    let pairs = settings.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    let key = |name| format!("{}{name}", Definition::find(name).unwrap().prefix);
    pairs.map(|(name, value)| (key(name), value)).collect()
}

pub(crate) fn manifest(name: &str, settings: &str, yard: &Yard) -> Value {
    let container = json!({
        "name": "app",
        "image": "test-app",
        "workingDir": yard.path(),
        "env": [{"name": "PORT", "value": "8000"}],
        "ports": [{"name": "web", "containerPort": 8000}],
        "readinessProbe": {"httpGet": {"port": "web", "path": "/ready"}, "periodSeconds": 1},
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
    });
    let security = json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
    json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": {
            "name": name,
            "labels": {"tidegate.dev/enabled": "true"},
            "annotations": annotations(settings),
        },
        "spec": {
            "selector": {"matchLabels": {"app": name}},
            "template": {
                "metadata": {"labels": {"app": name}},
                "spec": {"securityContext": security, "containers": [container]},
            },
        },
    })
}

impl<'a> App<'a> {
    /// Applies a Deployment, and waits for its Service to take traffic.
    pub(crate) async fn up(cluster: &'a Cluster, name: &str, settings: &str) -> (Self, SocketAddr) {
        Self::new(cluster, name, settings).start().await
    }

    pub(crate) fn new(cluster: &'a Cluster, name: &str, settings: &str) -> Self {
        let yard = Yard::default();
        let slice = format!("{name}-tidegate-ipv4");
        Self {
            cluster,
            name: name.into(),
            manifest: manifest(name, settings, &yard),
            yard,
            workload: cluster.history(ApiResource::erase::<Deployment>(&()), name),
            slice: cluster.history(ApiResource::erase::<EndpointSlice>(&()), &slice),
        }
    }

    pub(crate) fn into_stateful_set(mut self) -> Self {
        self.manifest["kind"] = "StatefulSet".into();
        self.workload = self.cluster.history(ApiResource::erase::<StatefulSet>(&()), &self.name);
        self
    }

    /// Sets a field of the app's container.
    pub(crate) fn with(mut self, field: &str, value: Value) -> Self {
        self.manifest.pointer_mut(CONTAINER).unwrap()[field] = value;
        self
    }

    pub(crate) async fn start(self) -> (Self, SocketAddr) {
        self.apply().await;
        let address = self.cluster.address(SHOP, &self.name).await;
        self.until_path("activators direct").await;
        until_routed(address).await;
        (self, address)
    }

    pub(crate) async fn apply(&self) -> String {
        self.cluster.apply(&self.manifest).await.unwrap()
    }

    pub(crate) async fn tune(&mut self, settings: &str) {
        let all = self.manifest["metadata"]["annotations"].as_object_mut().unwrap();
        all.extend(annotations(settings).as_object().unwrap().clone());
        self.apply().await;
    }

    pub(crate) async fn pods(&self) -> Vec<Pod> {
        self.cluster.pods(SHOP, &format!("app={}", self.name)).await
    }

    /// Waits until it has exactly `count` pods, all ready.
    pub(crate) async fn settled(&self, count: usize) -> Vec<Pod> {
        let is_asked_for = async || self.counts().last() == Some(&(count as u64));
        until(&format!("the count of {} is {count}", self.name), is_asked_for).await;
        self.cluster.settled(SHOP, &format!("app={}", self.name), count).await
    }

    /// Each value that `spec.replicas` has had.
    pub(crate) fn counts(&self) -> Vec<u64> {
        self.workload.of("/spec/replicas").iter().filter_map(Value::as_u64).collect()
    }

    /// Waits for the slice to point at one of `paths`.
    pub(crate) async fn until_path(&self, paths: &str) {
        until(&format!("the path of {} is {paths}", self.name), async || {
            self.slice.of(PATH).last().is_some_and(|path| paths.contains(path.as_str().unwrap()))
        })
        .await;
    }

    pub(crate) fn activator_port(&self) -> u16 {
        let ports = self.slice.of("/metadata/annotations/tidegate.dev~1activator-port");
        assert_eq!(ports.len(), 1, "the port has changed: {ports:?}");
        ports[0].as_str().unwrap().parse().unwrap()
    }

    /// Waits for the Service's only condition to have a reason, and returns its message.
    pub(crate) async fn condition(&self, status: &str, reason: &str) -> String {
        let path = format!("/api/v1/namespaces/{SHOP}/services/{}", self.name);
        until_some(&format!("the condition's reason is {reason}"), async || {
            let service = self.cluster.get(&path).await;
            let [ready] = &service["status"]["conditions"].as_array()?[..] else { return None };
            let is_it = ready["type"] == "Ready" && ready["status"] == status;
            (is_it && ready["reason"] == reason).then(|| ready["message"].to_string())
        })
        .await
    }

    /// The app has been treated well, and its Service has never been empty.
    pub(crate) fn assert_orderly(&self, limit: u32) {
        self.yard.assert_orderly(limit);
        assert!(!self.slice.of("/endpoints/0").contains(&Value::Null), "the slice was empty");
    }
}

/// Sends a request that runs until `gate` opens, and gives its status.
pub(crate) fn held(address: SocketAddr, gate: &str) -> JoinHandle<u16> {
    let request = post(&format!("gate={gate}"));
    tokio::spawn(async move {
        let mut peer = Peer::asking(address, request).await;
        peer.is_closed().await;
        peer.reply().await.unwrap().status()
    })
}

pub(crate) async fn assert_serves(address: SocketAddr) {
    let reply = ask(address, post("")).await;
    assert_eq!(reply.outcome(), (200, ""), "{}", reply.text());
}

pub(crate) async fn succeeds(address: SocketAddr) -> bool {
    status_of(address, &post("")).await == Some(200)
}

/// Waits for the node to have an endpoint for a new Service. A malformed request wakes nothing.
pub(crate) async fn until_routed(address: SocketAddr) {
    let is_routed = async || status_of(address, "?\r\n\r\n").await.is_some();
    until("the node routes the Service", is_routed).await;
}

async fn status_of(address: SocketAddr, request: &str) -> Option<u16> {
    let mut peer = Peer::new(TcpStream::connect(address).await.ok()?);
    peer.send(request).await.ok()?;
    Some(peer.reply().await.ok()?.status())
}
