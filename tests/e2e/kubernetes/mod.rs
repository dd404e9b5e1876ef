//! The real autoscaler and activator, against a scripted API server.

mod api_server;
mod controller;
mod webhook;
mod worker;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    process::Command,
};

use k8s_openapi::ByteString;
use serde_json::{Value, json};
use tidegate_tests::{Process, Yard, binary, free_address};

use self::api_server::ApiServer;

/// A cluster with Tidegate's own objects in the namespace `system`.
struct Scripted {
    api: ApiServer,
    yard: Yard,
}

struct Autoscaler {
    process: Process,
    link: SocketAddr,
    webhook: SocketAddr,
    admin: SocketAddr,
}

impl Scripted {
    async fn new() -> Self {
        let api = ApiServer::start().await;
        api.put("secrets/system/tidegate-link", json!({}));
        api.put("secrets/system/tidegate-webhook", json!({}));
        let webhook = json!({"name": "a.tidegate.dev", "clientConfig": {}});
        api.put("mutatingwebhookconfigurations//tidegate-webhook", json!({"webhooks": [webhook]}));
        let data = json!({"stable-window": "6s", "scale-to-zero-grace-period": "1s"});
        api.put("configmaps/system/config-autoscaler", json!({"data": data}));
        Self { api, yard: Yard::default() }
    }

    fn kubeconfig(&self, user: &str) -> PathBuf {
        let server = format!("http://{}/{user}", self.api.address);
        let kubeconfig = json!({
            "current-context": "it",
            "clusters": [{"name": "it", "cluster": {"server": server}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "namespace": "system"}}],
        });
        self.yard.write(user, kubeconfig.to_string())
    }

    async fn autoscaler(&self, name: &str, link: SocketAddr) -> Autoscaler {
        let (webhook, admin) = (free_address(), free_address());
        let mut command = Command::new(binary("autoscaler"));
        command.env_clear().env("POD_NAME", name);
        command.env("KUBECONFIG", self.kubeconfig(name));
        command.args(["--kubernetes", "--lease-duration=6s", "--sidecar-image=ours"]);
        command.args([
            format!("--link={link}"),
            format!("--webhook={webhook}"),
            format!("--admin={admin}"),
        ]);
        Autoscaler { process: Process::listening(&mut command, admin).await, link, webhook, admin }
    }

    /// It has a loopback address of its own, on which every service's port is free.
    async fn activator(&self, link: SocketAddr) -> Process {
        let secret = self.api.until("secrets/system/tidegate-link", |it| it["data"].is_object());
        let token = self.yard.write("token", decoded(&secret.await["data"]["token"]));
        let [high, low] = free_address().port().to_be_bytes();
        let shared = SocketAddr::from((Ipv4Addr::new(127, 1, high, low), 8012));
        let mut command = Command::new(binary("activator"));
        command.args([format!("--listen={shared}"), format!("--autoscaler={link}")]);
        command.args(["--name=gate", "--link-token-file"]).arg(token);
        let process = Process::listening(&mut command, shared).await;
        let metadata = json!({"labels": {"app.kubernetes.io/name": "tidegate-activator"}});
        let status =
            json!({"podIP": shared.ip(), "conditions": [{"type": "Ready", "status": "True"}]});
        self.api.put("pods/system/gate", json!({"metadata": metadata, "status": status}));
        process
    }
}

/// A Deployment at zero, as the webhook leaves it.
fn deployment(name: &str) -> Value {
    let labels = json!({"app": name, "tidegate.dev/service": name});
    let stamp = json!({"tidegate.dev/sidecar": r#"{"tidegate.dev/port":"8000"}"#});
    let metadata = json!({"labels": labels, "annotations": stamp});
    let container = json!({"name": "app", "ports": [{"containerPort": 8000}]});
    json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": {
            "name": name,
            "labels": {"tidegate.dev/enabled": "true"},
            "annotations": {"autoscaling.knative.dev/initial-scale": "0"},
        },
        "spec": {
            "replicas": 0,
            "selector": {"matchLabels": {"app": name}},
            "template": {"metadata": metadata, "spec": {"containers": [container]}},
        },
    })
}

fn decoded(base64: &Value) -> Vec<u8> {
    serde_json::from_value::<ByteString>(base64.clone()).unwrap().0
}
