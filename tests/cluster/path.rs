//! Where a Service's traffic goes.

use serde_json::{Value, json};
use tidegate_tests::{Load, ask, get, until};

use crate::{
    app::{App, PATH, assert_serves, succeeds},
    cluster::{Cluster, SHOP, SYSTEM},
};

pub(crate) async fn any_host_reaches_a_service_and_the_shared_port_routes_by_name(
    cluster: &Cluster,
) {
    let start = |name| App::new(cluster, name, "").with("args", json!(["--version", name])).start();
    let ((one, first), (two, second)) = tokio::join!(start("one"), start("two"));
    assert_ne!(one.activator_port(), two.activator_port());
    let shared = cluster.address(SYSTEM, "tidegate-activator").await;
    let revision = format!(
        "GET / HTTP/1.1\r\nHost: a.example\r\nKnative-Serving-Namespace: {SHOP}\r\n\
         Knative-Serving-Revision: two\r\n\r\n"
    );
    for (address, request, expected) in [
        (first, get("anything.example/"), "one "),
        (first, get(&format!("two.{SHOP}/")), "one "),
        (first, revision.clone(), "one "),
        (second, get("anything.example/"), "two "),
        (shared, get(&format!("one.{SHOP}.svc.cluster.local:80/")), "one "),
        (shared, get(&format!("two.{SHOP}/")), "two "),
        (shared, revision, "two "),
    ] {
        let reply = ask(address, &request).await;
        assert!(reply.text().starts_with(expected), "{request}: {}", reply.text());
    }
    assert_eq!(ask(shared, get("anything.example/")).await.status(), 404);
}

pub(crate) async fn the_burst_capacity_decides_the_path_and_no_switch_loses_a_request(
    cluster: &Cluster,
) {
    let settings = "container-concurrency=10 max-scale=4 target-burst-capacity=-1";
    let (mut app, address) = App::up(cluster, "burst", settings).await;
    let mut load = Load::start(address, 4, 40);
    app.tune("min-scale=3").await;
    app.settled(3).await;
    load.advance(1000).await;
    assert_eq!(app.slice.of(PATH), ["activators"]);

    // Three pods have room for 26 more requests, and four for 36.
    for (settings, path) in [
        ("target-burst-capacity=0", "direct"),
        ("target-burst-capacity=30", "activators"),
        ("min-scale=4", "direct"),
        ("target-burst-capacity=-1", "activators"),
        ("target-burst-capacity=0 min-scale=0", "direct"),
    ] {
        app.tune(settings).await;
        app.until_path(path).await;
        load.advance(500).await;
    }
    app.settled(1).await;
    load.finish().await;
    app.settled(0).await;
    assert_eq!(app.slice.of(PATH), ["activators", "direct"].repeat(4)[..7]);

    let mut load = Load::start(address, 4, 40);
    app.until_path("direct").await;
    load.advance(500).await;
    load.finish().await;
    app.assert_orderly(10);
}

pub(crate) async fn a_service_is_taken_over_and_handed_back_under_load(cluster: &Cluster) {
    let mut app = App::new(cluster, "old", "min-scale=1").with("args", json!(["--ip=0.0.0.0"]));
    let spec = json!({"selector": {"app": "old"}, "ports": [{"port": 80, "targetPort": "web"}]});
    let mut service =
        json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "old"}, "spec": spec});
    cluster.apply(&service).await.unwrap();
    app.apply().await;
    cluster.event("old", "ServiceHasSelector", "remove the selector").await;
    assert_eq!(app.slice.of(PATH), [Value::Null; 0]);
    app.settled(1).await;
    let address = cluster.address(SHOP, "old").await;
    let managers = async || {
        let slices = format!("/apis/discovery.k8s.io/v1/namespaces/{SHOP}/endpointslices");
        let slices =
            cluster.list(&format!("{slices}?labelSelector=kubernetes.io/service-name=old")).await;
        let manager =
            |it: &Value| it["metadata"]["labels"]["endpointslice.kubernetes.io/managed-by"].clone();
        slices.iter().map(manager).collect::<Vec<_>>()
    };
    until("the node routes it", async || succeeds(address).await).await;
    let mut load = Load::start(address, 4, 20);

    let selector = service["spec"]["selector"].take();
    cluster.apply(&service).await.unwrap();
    until("only our slice is left", async || managers().await == ["tidegate"]).await;
    load.advance(1000).await;
    assert_eq!(managers().await, ["tidegate"]);

    service["spec"]["selector"] = selector;
    cluster.apply(&service).await.unwrap();
    let is_theirs = async || managers().await == ["endpointslice-controller.k8s.io"];
    until("only Kubernetes' slice is left", is_theirs).await;
    load.advance(1000).await;
    load.finish().await;

    app.manifest["metadata"]["labels"] = json!({});
    app.apply().await;
    app.yard.awaited(1, "term").await;
    assert_eq!(app.settled(1).await[0].json["spec"]["containers"].as_array().unwrap().len(), 1);
    assert_serves(address).await;
}

pub(crate) async fn opting_out_at_zero_leaves_the_service_working(cluster: &Cluster) {
    let (mut app, address) =
        App::new(cluster, "leaver", "").with("args", json!(["--ip=0.0.0.0"])).start().await;
    app.settled(0).await;
    app.manifest["metadata"]["labels"] = json!({});
    app.apply().await;
    app.settled(1).await;
    let ours =
        format!("/apis/discovery.k8s.io/v1/namespaces/{SHOP}/endpointslices/leaver-tidegate-ipv4");
    until("our slice is gone", async || cluster.get(&ours).await.is_null()).await;
    until("the app answers", async || succeeds(address).await).await;
    assert_eq!(cluster.run(SHOP, "get service/leaver -o jsonpath={.status.conditions}").await, "");
}
