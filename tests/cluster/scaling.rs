//! The count of a workload.

use std::collections::HashSet;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tidegate_tests::{Load, Yard, ask, get, is_running, until, until_some};
use tokio::time::Instant;

use crate::{
    app::{App, CONTAINER, assert_serves, held, manifest, until_routed},
    cluster::{Cluster, SHOP},
};

pub(crate) async fn zero_to_many_to_zero(cluster: &Cluster) {
    there_and_back(cluster, App::new(cluster, "tide", "container-concurrency=2 max-scale=5")).await;
}

pub(crate) async fn a_stateful_set_scales_too(cluster: &Cluster) {
    let app = App::new(cluster, "tide", "container-concurrency=2 max-scale=5");
    there_and_back(cluster, app.into_stateful_set()).await;
}

async fn there_and_back(cluster: &Cluster, app: App<'_>) {
    let (app, address) = app.start().await;
    app.settled(0).await;
    let (heavy, mut light) = (Load::start(address, 12, 100), Load::start(address, 1, 100));
    app.settled(5).await;
    let answered = heavy.finish().await;
    app.settled(1).await;
    light.advance(20).await;
    let answered = answered + light.finish().await;
    app.settled(0).await;
    assert_serves(address).await;

    assert_eq!(app.yard.entries("request").len(), answered + 1);
    app.assert_orderly(2);
    cluster.event("tide", "Scaled", "from 0 to 1: a request is waiting").await;
    cluster.event("tide", "Scaled", "from 1 to 0").await;
    assert_eq!(
        cluster.run(SHOP, "get events --field-selector=reason=CompetingWriter -o name").await,
        ""
    );
    app.condition("True", "Managed").await;
    let writes = app.workload.of("/metadata/managedFields");
    let writes = writes.iter().flat_map(|entries| entries.as_array().unwrap());
    let ours = writes.filter(|it| it["manager"] == "tidegate").map(|it| it["subresource"].as_str());
    assert_eq!(ours.collect::<HashSet<_>>(), [Some("scale")].into());
}

pub(crate) async fn a_pod_is_used_before_kubernetes_calls_it_ready(cluster: &Cluster) {
    let probe = json!({"httpGet": {"port": "web", "path": "/ready"}, "initialDelaySeconds": 600});
    let (app, address) = App::new(cluster, "early", "").with("readinessProbe", probe).start().await;
    assert_serves(address).await;
    assert!(app.pods().await.iter().all(|pod| !pod.is_ready));
}

pub(crate) async fn a_failed_start_is_reported_and_fails_requests(cluster: &Cluster) {
    let (app, address) =
        App::new(cluster, "broken", "").with("image", "missing".into()).start().await;
    cluster.event("broken", "FailedStart", "ImagePullBackOff").await;
    app.condition("False", "FailedStart").await;
    let reply = ask(address, get("/")).await;
    assert!(reply.status() == 503 && reply.text().contains("ImagePullBackOff"), "{}", reply.text());

    let app = app.with("image", "test-app".into());
    app.apply().await;
    until("it has recovered", async || ask(address, get("/")).await.status() == 200).await;
    app.condition("True", "Managed").await;
}

pub(crate) async fn r4_a_rollout_under_load(cluster: &Cluster) {
    let mut app = App::new(cluster, "roll", "container-concurrency=5 max-scale=9");
    app.manifest["spec"]["strategy"] =
        json!({"rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}});
    let (app, address) = app.start().await;
    let mut load = Load::working(address, 40, 100..=100);
    app.settled(9).await;
    load.advance(2000).await;
    let (baseline, before) = (load.p99(1500), load.answered());
    app.workload.restart();

    let app = app.with("args", json!(["--version=v2", "--start-ms=3000"]));
    app.apply().await;
    app.yard.awaited(9, "term").await;
    app.settled(9).await;
    assert!(ask(address, get("/?id=new")).await.text().starts_with("v2 "));
    let during = load.p99(load.answered() - before);
    assert!(during < baseline * 2, "p99 went from {baseline:?} to {during:?}");

    let app = app.with("args", json!(["--version=v3", "--start-gate=never"]));
    app.apply().await;
    app.yard.awaited(19, "start").await;
    load.advance(4000).await;
    assert!(ask(address, get("/?id=stuck")).await.text().starts_with("v2 "));
    load.finish().await;
    let ready = app.workload.of("/status/readyReplicas");
    assert!(ready.iter().all(|count| count.as_u64() >= Some(8)), "{ready:?}");
    app.assert_orderly(5);
}

pub(crate) async fn r29_idle_pods_go_and_the_busy_one_stays(cluster: &Cluster) {
    let settings = "container-concurrency=1 target-utilization-percentage=100 max-scale=6";
    let (app, address) = App::up(cluster, "busy", settings).await;
    for (round, keeps_newest) in [(0, true), (1, false)] {
        // Each request finds every pod busy, and so gets a new one.
        let mut requests = Vec::new();
        for number in 0..6 {
            requests.push(held(address, &format!("end-{round}-{number}")));
            app.yard.awaited(round * 6 + number + 1, "request").await;
        }
        let kept = if keeps_newest { 5 } else { 0 };
        let (busy, started) = (requests.remove(kept), app.yard.entries("start").len());
        let process = app.yard.entries("request")[round * 6 + kept].pid;
        for number in (0..6).filter(|number| *number != kept) {
            app.yard.open(&format!("end-{round}-{number}"));
        }
        assert!(join_all(requests).await.into_iter().all(|status| status.unwrap() == 200));

        assert_eq!(app.settled(1).await[0].process(), process);
        assert!(is_running(process) && app.yard.entries("start").len() == started);
        app.yard.open(&format!("end-{round}-{kept}"));
        assert_eq!(busy.await.unwrap(), 200);
    }
    app.assert_orderly(1);
}

pub(crate) async fn r35_competing_writers(cluster: &Cluster) {
    let (mut app, address) =
        App::up(cluster, "gitops", "container-concurrency=2 max-scale=5").await;
    let mut load = Load::working(address, 10, 100..=100);
    app.settled(5).await;
    app.workload.restart();
    for _ in 0..3 {
        assert_eq!(app.apply().await, "deployment.apps/gitops unchanged\n");
        load.advance(200).await;
    }
    assert_eq!(app.counts(), [5]);
    app.condition("True", "Managed").await;

    app.manifest["spec"]["replicas"] = 2.into();
    assert!(app.apply().await.contains("leave it out of the manifest"));
    let started = Instant::now();
    for _ in 0..15 {
        load.advance(80).await;
        app.apply().await;
    }
    assert!(app.condition("False", "CompetingWriter").await.contains("kubectl-client-side-apply"));
    let undone = app.counts().iter().skip(1).filter(|count| **count > 2).count() as u64;
    assert!((1..=2 + started.elapsed().as_secs() / 10).contains(&undone), "{:?}", app.counts());

    cluster.run(SHOP, "autoscale deployment/gitops --min=3 --max=3").await;
    cluster.event("gitops", "CompetingWriter", "HorizontalPodAutoscaler gitops").await;
    assert!(app.condition("False", "CompetingWriter").await.contains("HorizontalPodAutoscaler"));
    app.settled(3).await;
    app.workload.restart();
    load.advance(600).await;
    assert_eq!(app.counts(), [3]);

    cluster.run(SHOP, "delete hpa/gitops").await;
    app.settled(5).await;
    app.condition("True", "Managed").await;
    load.finish().await;
    app.assert_orderly(2);
}

pub(crate) async fn two_hundred_services_at_once(cluster: &Cluster) {
    let (yard, names) = (Yard::default(), (0..200).map(|number| format!("s{number}")));
    let deployment = |name: String| {
        let mut it = manifest(&name, "initial-scale=0", &yard);
        it.pointer_mut(CONTAINER).unwrap()["args"] = json!(["--version", name]);
        it.pointer_mut(CONTAINER).unwrap()["readinessProbe"]["periodSeconds"] = 5.into();
        it["spec"]["replicas"] = 0.into();
        it
    };
    let items: Vec<_> = names.clone().map(deployment).collect();
    cluster.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items})).await.unwrap();
    let services = until_some("every Service is ready", async || {
        let services = cluster.list(&format!("/api/v1/namespaces/{SHOP}/services")).await;
        let is_ready = |it: &&Value| it["status"]["conditions"][0]["status"] == "True";
        (services.iter().filter(is_ready).count() == 200).then_some(services)
    })
    .await;

    let call = async |service: &Value| {
        let address = format!("{}:80", service["spec"]["clusterIP"].as_str().unwrap());
        let name = service["metadata"]["name"].as_str().unwrap();
        until_routed(address.parse().unwrap()).await;
        let reply = ask(address.parse().unwrap(), get(&format!("/?id={name}"))).await;
        assert_eq!(reply.text().split(' ').next(), Some(name));
    };
    join_all(services.iter().map(call)).await;
    yard.awaited(200, "term").await;
    cluster.settled(SHOP, "app", 0).await;
    assert_eq!(yard.entries("start").len(), 200);
    yard.assert_orderly(1);
}
