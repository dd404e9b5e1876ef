//! The control plane, as an administrator sees it.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::Arc,
    time::Duration,
};

use futures_util::StreamExt;
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject},
    config::Kubeconfig,
    runtime::{WatchStreamExt, watcher},
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tidegate_tests::{Process, binary, until, until_some};
use tokio::{io::AsyncWriteExt, time::sleep};
use tokio_util::task::AbortOnDropHandle;

pub(crate) const SYSTEM: &str = "tidegate-system";
/// The scenarios' namespace, at the `restricted` Pod Security level.
pub(crate) const SHOP: &str = "tidegate-test";
/// Spares the API server, since conditions are polled.
const READ_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Cluster {
    client: Client,
    kubeconfig: PathBuf,
    folder: PathBuf,
    _node: Process,
}

/// Every state that an object has had.
pub(crate) struct History {
    states: Arc<Mutex<Vec<Value>>>,
    _watch: AbortOnDropHandle<()>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pod {
    pub(crate) name: String,
    pub(crate) is_ready: bool,
    pub(crate) is_stopping: bool,
    pub(crate) json: Value,
}

impl Cluster {
    pub(crate) async fn install(kubeconfig: PathBuf) -> Self {
        let config = Kubeconfig::read_from(&kubeconfig).unwrap();
        let config = kube::Config::from_custom_kubeconfig(config, &Default::default()).await;
        let client = Client::try_from(config.unwrap()).unwrap();
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("cluster");
        _ = fs::remove_dir_all(&folder);
        eprintln!("the pods' logs are in {}", folder.display());
        let mut node = Command::new(binary("test-node"));
        let node = Process::spawn(node.arg(&folder).env("KUBECONFIG", &kubeconfig));
        // It refuses a cluster that has real nodes, and nothing may be installed on such a one.
        node.says("running pods").await;
        let cluster = Self { client, kubeconfig, folder, _node: node };

        // Certificates rotate throughout the suite. All else is as it is shipped.
        std::os::unix::fs::symlink(deploy(), cluster.folder.join("deploy")).unwrap();
        let path = "/spec/template/spec/containers/0/args/-";
        let patch = json!([{"op": "add", "path": path, "value": "--certificate-lifetime=60s"}]);
        let target = json!({"kind": "Deployment", "name": "tidegate-autoscaler"});
        let patches = json!([{"target": target, "patch": patch.to_string()}]);

        cluster.remove(SYSTEM, "mutatingwebhookconfiguration tidegate-webhook").await;
        cluster.remove(SYSTEM, "deployments,pods,leases --all").await;
        cluster.overlay(SYSTEM, json!({"resources": ["../deploy"], "patches": patches})).await;
        let defaults = json!({
            "stable-window": "6s",
            "scale-to-zero-grace-period": "2s",
            "quiet-period": "1s",
        });
        cluster.patch(SYSTEM, "configmap/config-autoscaler", json!({"data": defaults})).await;
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let metadata = json!({"name": SHOP, "labels": labels});
        let shop = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata});
        cluster.apply(&shop).await.unwrap();
        cluster
    }

    /// Removes what an earlier scenario has left, and waits for a whole install.
    pub(crate) async fn reset(&self) {
        self.scale_system("autoscaler", 2).await;
        self.scale_system("activator", 2).await;
        for (group, kind) in [
            ("apis/autoscaling/v2", "horizontalpodautoscalers"),
            ("apis/apps/v1", "deployments"),
            ("apis/apps/v1", "statefulsets"),
            ("apis/apps/v1", "replicasets"),
            ("api/v1", "services"),
            ("api/v1", "pods"),
            ("api/v1", "events"),
        ] {
            let path = format!("/{group}/namespaces/{SHOP}/{kind}?gracePeriodSeconds=0");
            let request = http::Request::delete(path).body(Vec::new()).unwrap();
            self.client.request_text(request).await.unwrap();
        }
    }

    /// Runs kubectl, whose arguments are split at spaces. Either outcome has all that it printed.
    pub(crate) async fn kubectl(
        &self,
        namespace: &str,
        arguments: &str,
        input: &str,
    ) -> Result<String, String> {
        let mut command = tokio::process::Command::new("kubectl");
        command.env("KUBECONFIG", &self.kubeconfig).current_dir(&self.folder);
        command.args(["--namespace", namespace]).args(arguments.split(' '));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().expect("kubectl is on PATH");
        child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
        let run = child.wait_with_output().await.unwrap();
        let text = String::from_utf8([run.stdout, run.stderr].concat()).unwrap();
        if run.status.success() { Ok(text) } else { Err(text) }
    }

    pub(crate) async fn run(&self, namespace: &str, arguments: &str) -> String {
        self.kubectl(namespace, arguments, "").await.unwrap()
    }

    pub(crate) async fn apply(&self, object: &Value) -> Result<String, String> {
        self.kubectl(SHOP, "apply -f -", &object.to_string()).await
    }

    /// Applies a kustomization, for which the shipped manifests are in `../deploy`.
    pub(crate) async fn overlay(&self, namespace: &str, kustomization: Value) {
        let folder = self.folder.join("overlay");
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("kustomization.yaml"), kustomization.to_string()).unwrap();
        self.run(namespace, "apply -k overlay").await;
    }

    pub(crate) async fn patch(&self, namespace: &str, object: &str, patch: Value) {
        let arguments = format!("patch {object} --patch-file=/dev/stdin");
        self.kubectl(namespace, &arguments, &patch.to_string()).await.unwrap();
    }

    async fn remove(&self, namespace: &str, what: &str) {
        self.run(namespace, &format!("delete {what} --ignore-not-found --force")).await;
    }

    /// `Null` if there is no such thing.
    pub(crate) async fn get(&self, path: &str) -> Value {
        sleep(READ_PAUSE).await;
        match self.client.request(http::Request::get(path).body(Vec::new()).unwrap()).await {
            Err(kube::Error::Api(status)) if status.code == 404 => Value::Null,
            found => found.unwrap(),
        }
    }

    pub(crate) async fn list(&self, path: &str) -> Vec<Value> {
        serde_json::from_value(self.get(path).await["items"].take()).unwrap()
    }

    pub(crate) fn history(&self, kind: ApiResource, name: &str) -> History {
        let api = Api::<DynamicObject>::namespaced_with(self.client.clone(), SHOP, &kind);
        let config = watcher::Config::default().fields(&format!("metadata.name={name}"));
        let states = Arc::<Mutex<Vec<_>>>::default();
        let kept = states.clone();
        let watch = watcher(api, config).default_backoff().applied_objects().for_each(move |it| {
            kept.lock().extend(it.ok().map(|object| json!(object)));
            async {}
        });
        History { states, _watch: AbortOnDropHandle::new(tokio::spawn(watch)) }
    }

    pub(crate) async fn pods(&self, namespace: &str, label: &str) -> Vec<Pod> {
        let path = format!("/api/v1/namespaces/{namespace}/pods?labelSelector={label}");
        let pod = |json: Value| Pod {
            name: json["metadata"]["name"].as_str().unwrap().to_owned(),
            is_ready: json["status"]["conditions"][0]["status"] == "True"
                && json["status"]["conditions"][0]["type"] == "Ready",
            is_stopping: json["metadata"]["deletionTimestamp"].is_string(),
            json,
        };
        self.list(&path).await.into_iter().map(pod).collect()
    }

    /// Waits until a label has exactly `count` pods, all ready.
    pub(crate) async fn settled(&self, namespace: &str, label: &str, count: usize) -> Vec<Pod> {
        until_some(&format!("{label} has {count} pods"), async || {
            let pods = self.pods(namespace, label).await;
            let is_settled = pods.iter().all(|pod| pod.is_ready && !pod.is_stopping);
            (is_settled && pods.len() == count).then_some(pods)
        })
        .await
    }

    /// Sets the count of `activator` or `autoscaler`, and waits for those pods.
    pub(crate) async fn scale_system(&self, part: &str, count: usize) -> Vec<Pod> {
        self.run(SYSTEM, &format!("scale deployment/tidegate-{part} --replicas={count}")).await;
        self.settled(SYSTEM, &format!("app.kubernetes.io/name=tidegate-{part}"), count).await
    }

    /// Port 80 of a Service.
    pub(crate) async fn address(&self, namespace: &str, service: &str) -> SocketAddr {
        let path = format!("/api/v1/namespaces/{namespace}/services/{service}");
        until_some("the Service exists", async || {
            format!("{}:80", self.get(&path).await["spec"]["clusterIP"].as_str()?).parse().ok()
        })
        .await
    }

    pub(crate) async fn leader(&self) -> String {
        let path = format!("/apis/coordination.k8s.io/v1/namespaces/{SYSTEM}/leases");
        self.list(&path).await[0]["spec"]["holderIdentity"].as_str().unwrap_or_default().to_owned()
    }

    /// Waits for an event in the scenarios' namespace.
    pub(crate) async fn event(&self, subject: &str, reason: &str, text: &str) {
        let fields = format!("involvedObject.name={subject},reason={reason}");
        let path = format!("/api/v1/namespaces/{SHOP}/events?fieldSelector={fields}");
        let has_text = |event: &Value| event["message"].as_str().unwrap().contains(text);
        let what = format!("{subject} has the event {reason} with {text:?}");
        until(&what, async || self.list(&path).await.iter().any(has_text)).await;
    }
}

impl History {
    /// Each change of one field.
    pub(crate) fn of(&self, pointer: &str) -> Vec<Value> {
        let field = |state: &Value| state.pointer(pointer).cloned().unwrap_or_default();
        let mut values: Vec<_> = self.states.lock().iter().map(field).collect();
        values.dedup();
        values
    }

    /// Forgets all but the latest state.
    pub(crate) fn restart(&self) {
        let mut states = self.states.lock();
        *states = states.pop().into_iter().collect();
    }
}

impl Pod {
    pub(crate) fn address(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.json["status"]["podIP"].as_str().unwrap().parse().unwrap(), port)
    }

    /// The process of its first container.
    pub(crate) fn process(&self) -> u32 {
        let id = self.json["status"]["containerStatuses"][0]["containerID"].as_str().unwrap();
        id.strip_prefix("process://").unwrap().parse().unwrap()
    }
}

pub(crate) fn deploy() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("deploy")
}
