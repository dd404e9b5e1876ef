//! Counts, paths and events.

use std::{net::SocketAddr, process::Command};

use rustix::process::Signal;
use serde_json::{Value, json};
use tidegate_tests::{Peer, Process, ask, binary, free_address, get, serve, status, until};

use super::{Scripted, deployment};

const SLICE: &str = "endpointslices/shop/cart-tidegate-ipv4";
const CART: &str = "deployments/shop/cart";

impl Scripted {
    /// Adds a Deployment and its Service, and returns where its slice comes to point.
    async fn add(&self, name: &str) -> SocketAddr {
        let spec = json!({"ports": [{"port": 80, "targetPort": 8000}]});
        self.api.put(&format!("services/shop/{name}"), json!({"spec": spec}));
        self.api.put(&format!("deployments/shop/{name}"), deployment(name));
        endpoint(&self.api.until(&format!("endpointslices/shop/{name}-"), |_| true).await)
    }

    /// Adds a pod of `cart` that Kubernetes does not call ready yet.
    async fn pod(&self) -> Process {
        let app = serve(async |mut peer| {
            peer.request().await?;
            peer.send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").await
        });
        let (traffic, stats, mut command) =
            (free_address(), free_address(), Command::new(binary("queue-proxy")));
        command.args([
            format!("--upstream={}", app.await),
            format!("--listen={traffic}"),
            format!("--stats={stats}"),
        ]);
        let ports = json!([
            {"name": "tidegate", "containerPort": traffic.port()},
            {"name": "tidegate-stats", "containerPort": stats.port()},
        ]);
        let mut pod = deployment("cart")["spec"]["template"].take();
        pod["metadata"]["creationTimestamp"] = json!(k8s_openapi::jiff::Timestamp::now());
        pod["spec"]["containers"] = json!([{"name": "queue-proxy", "ports": ports}]);
        pod["status"] = json!({"podIP": "127.0.0.1"});
        self.api.put("pods/shop/cart-1", pod);
        Process::listening(&mut command, traffic).await
    }

    async fn until_count(&self, key: &str, count: u32) {
        self.api.until(key, |it| it["spec"]["replicas"] == count).await;
    }

    async fn until_event(&self, reason: &str, text: &str) -> Value {
        let is_it = |it: &Value| it["reason"] == reason && it["note"].to_string().contains(text);
        self.api.until("events/", is_it).await
    }
}

fn endpoint(slice: &Value) -> SocketAddr {
    let ip = slice["endpoints"][0]["addresses"][0].as_str().unwrap();
    format!("{ip}:{}", slice["ports"][0]["port"]).parse().unwrap()
}

fn annotated(name: &str, value: &str) -> Value {
    json!({"metadata": {"annotations": {format!("autoscaling.knative.dev/{name}"): value}}})
}

#[tokio::test]
async fn a_request_wakes_a_workload_which_goes_direct_and_back_to_zero() {
    let cluster = Scripted::new().await;
    let autoscaler = cluster.autoscaler("a", free_address()).await;
    let _activator = cluster.activator(autoscaler.link).await;
    let address = cluster.add("cart").await;
    cluster.api.put(CART, annotated("target-burst-capacity", "0"));

    let mut caller = Peer::asking(address, get("any.example/")).await;
    cluster.until_count(CART, 1).await;
    let _pod = cluster.pod().await;
    assert_eq!(caller.reply().await.unwrap().status(), 200);
    let ready = json!({"status": {"conditions": [{"type": "Ready", "status": "True"}]}});
    cluster.api.put("pods/shop/cart-1", ready);
    cluster.api.until(SLICE, |it| it["endpoints"][0]["targetRef"]["name"] == "cart-1").await;

    cluster.until_count(CART, 0).await;
    assert_eq!(endpoint(&cluster.api.get(SLICE)), address);
    cluster.until_event("Scaled", "from 1 to 0").await;
    let mut writes = cluster.api.with(|it| it.writes.clone());
    writes.retain(|write| write.contains("deployments"));
    assert_eq!(writes, [&*format!("a PATCH {CART}/scale"); 2]);
}

#[tokio::test]
async fn a_missing_service_is_made_and_one_with_a_selector_is_left_alone() {
    let cluster = Scripted::new().await;
    let autoscaler = cluster.autoscaler("a", free_address()).await;
    let _activator = cluster.activator(autoscaler.link).await;
    let spec = json!({"selector": {"app": "cart"}, "ports": [{"port": 80}]});
    cluster.api.put("services/shop/cart", json!({"spec": spec}));
    let labels = json!({
        "kubernetes.io/service-name": "cart",
        "endpointslice.kubernetes.io/managed-by": "endpointslice-controller.k8s.io",
    });
    cluster.api.put("endpointslices/shop/old", json!({"metadata": {"labels": labels}}));
    cluster.api.put(CART, deployment("cart"));
    cluster.api.put("deployments/shop/bare", deployment("bare"));

    let event = cluster.until_event("ServiceHasSelector", "remove the selector").await;
    assert_eq!((&event["type"], &event["regarding"]["name"]), (&json!("Warning"), &json!("cart")));
    let made = cluster.api.until("services/shop/bare", |it| it["status"].is_object()).await;
    assert_eq!(
        (&made["spec"]["selector"], &made["spec"]["ports"][0]["port"]),
        (&Value::Null, &json!(80))
    );
    assert!(cluster.api.with(|it| it.writes.iter().all(|write| !write.contains("cart"))));

    cluster.api.put("services/shop/cart", json!({"spec": {"selector": null}}));
    until("the old slice is gone", async || cluster.api.get("endpointslices/shop/old").is_null())
        .await;
    assert!(cluster.api.get(SLICE).is_object());
}

#[tokio::test]
async fn conflicts_throttling_expired_watches_and_an_outage_are_survived() {
    let cluster = Scripted::new().await;
    let mut autoscaler = cluster.autoscaler("a", free_address()).await;
    let _activator = cluster.activator(autoscaler.link).await;
    let address = cluster.add("cart").await;

    cluster.api.with(|it| it.is_down = true);
    let mut caller = Peer::asking(address, get("/")).await;
    autoscaler.process.says("no longer holding the Lease").await;
    cluster.api.with(|it| (it.is_down, it.scale_faults) = (false, vec![500, 409, 429, 409]));
    cluster.until_count(CART, 1).await;
    let _pod = cluster.pod().await;
    assert_eq!(caller.reply().await.unwrap().status(), 200);

    cluster.api.with(|it| {
        it.merge(CART, &annotated("min-scale", "3"));
        it.expire_watches();
    });
    cluster.until_count(CART, 3).await;
    assert!(autoscaler.process.is_running());
}

#[tokio::test]
async fn only_the_holder_of_the_lease_writes_and_the_other_takes_over_with_what_was_stored() {
    let (cluster, link) = (Scripted::new().await, free_address());
    let mut first = cluster.autoscaler("a", link).await;
    let _activator = cluster.activator(link).await;
    let (address, _) = tokio::join!(cluster.add("cart"), cluster.add("other"));
    cluster.api.put(CART, annotated("min-scale", "2"));
    cluster.api.until(SLICE, |it| it["metadata"].to_string().contains("min-scale")).await;
    cluster.until_count(CART, 2).await;
    cluster.api.put(CART, annotated("min-scale", "two"));
    cluster.until_event("InvalidSettings", "the last good settings stay in force").await;

    let second = cluster.autoscaler("b", free_address()).await;
    cluster.api.put("deployments/shop/other", annotated("min-scale", "4"));
    cluster.until_count("deployments/shop/other", 4).await;
    let desired = async || {
        status(second.admin).await.services.iter().map(|it| it.desired).collect::<Vec<_>>()
    };
    until("the standby knows all", async || desired().await == [2, 4]).await;
    assert!(cluster.api.with(|it| it.writes.iter().all(|write| write.starts_with("a "))));

    first.process.signal(Signal::KILL);
    first.process.exit().await;
    cluster.api.put(CART, json!({"spec": {"replicas": 0}, "metadata": {"managedFields": null}}));
    cluster.until_count(CART, 2).await;
    assert_eq!(endpoint(&cluster.api.get(SLICE)), address);
}

#[tokio::test]
async fn r35_a_horizontal_pod_autoscaler_is_reported_and_not_fought() {
    let cluster = Scripted::new().await;
    let autoscaler = cluster.autoscaler("a", free_address()).await;
    let _activator = cluster.activator(autoscaler.link).await;
    let spec = json!({"scaleTargetRef": {"kind": "Deployment", "name": "cart"}, "maxReplicas": 9});
    cluster.api.put("horizontalpodautoscalers/shop/theirs", json!({"spec": spec}));
    cluster.add("cart").await;
    cluster.until_event("CompetingWriter", "HorizontalPodAutoscaler theirs").await;
    cluster.api.put(CART, json!({"spec": {"replicas": 1}}));
    cluster.api.put(CART, annotated("min-scale", "5"));
    cluster.api.until(SLICE, |it| it["metadata"].to_string().contains("min-scale")).await;
    until("five are wanted", async || status(autoscaler.admin).await.services[0].desired == 5)
        .await;
    cluster.add("later").await;
    assert_eq!(cluster.api.get(CART)["spec"]["replicas"], 1);

    cluster.api.with(|it| it.set("horizontalpodautoscalers/shop/theirs", Value::Null));
    cluster.until_count(CART, 5).await;
}

#[tokio::test]
async fn an_unreadable_object_harms_nobody_and_a_pod_without_a_sidecar_is_a_failed_start() {
    let cluster = Scripted::new().await;
    let fields = json!([{"manager": "m", "time": "9999-12-31T23:59:59Z"}]);
    cluster.api.put("services/shop/odd", json!({"metadata": {"managedFields": fields}}));
    let autoscaler = cluster.autoscaler("a", free_address()).await;
    let _activator = cluster.activator(autoscaler.link).await;
    let mut caller = Peer::asking(cluster.add("cart").await, get("/")).await;
    autoscaler.process.says("skipping an object").await;

    cluster.until_count(CART, 1).await;
    let mut pod = deployment("cart")["spec"]["template"].take();
    pod["status"] = json!({"conditions": [{"type": "Ready", "status": "True"}]});
    cluster.api.put("pods/shop/cart-1", pod);
    assert!(caller.reply().await.unwrap().text().contains("NoSidecar"));
    cluster.until_event("FailedStart", "delete it").await;
}

#[tokio::test]
async fn r25_r39_annotations_excuse_monitors_and_browsers() {
    let cluster = Scripted::new().await;
    let autoscaler = cluster.autoscaler("a", free_address()).await;
    let _activator = cluster.activator(autoscaler.link).await;
    let annotations = json!({
        "tidegate.dev/ignore-paths": "/healthz",
        "tidegate.dev/waiting-page-after": "200ms",
        "tidegate.dev/waiting-page": "<p>{service} is waking</p>",
    });
    let mut cart = deployment("cart");
    json_patch::merge(&mut cart, &json!({"metadata": {"annotations": annotations}}));
    cluster.api.put(CART, cart);
    let address = cluster.add("cart").await;

    assert_eq!(ask(address, get("/healthz")).await.field("tidegate-at-zero"), Some("true"));
    assert_eq!(status(autoscaler.admin).await.services[0].desired, 0);
    let page = ask(address, "GET / HTTP/1.1\r\nHost: a\r\nAccept: text/html\r\n\r\n").await;
    assert_eq!(page.text(), "<p>cart is waking</p>");
    cluster.until_count(CART, 1).await;
}
