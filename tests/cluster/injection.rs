//! What `kubectl apply` does to a workload.

use std::{collections::HashSet, process::Command};

use serde_json::{Value, json};
use tidegate_tests::{Load, binary, until};

use crate::{
    app::{App, annotations, assert_serves, held},
    cluster::{Cluster, SHOP, SYSTEM, deploy},
};

const WEBHOOK: &str = "mutatingwebhookconfiguration/tidegate-webhook";

pub(crate) async fn one_label_is_enough_and_a_second_apply_changes_nothing(cluster: &Cluster) {
    let (app, address) = App::up(cluster, "plain", "min-scale=1").await;
    assert_serves(address).await;
    app.condition("True", "Managed").await;
    let pod = app.settled(1).await.remove(0);
    let [own, sidecar] = &pod.json["spec"]["containers"].as_array().unwrap()[..] else { panic!() };
    assert_eq!((&own["readinessProbe"], &sidecar["name"]), (&Value::Null, &json!("queue-proxy")));
    assert_eq!(own["lifecycle"]["preStop"]["httpGet"]["path"], "/wait-for-drain");

    assert_eq!(app.apply().await, "deployment.apps/plain unchanged\n");
    for arguments in ["apply --server-side -f -", "replace -f -"] {
        cluster.kubectl(SHOP, arguments, &app.manifest.to_string()).await.unwrap();
    }
    let kept = "get secret/tidegate-link configmap/config-autoscaler -o jsonpath={..data}";
    let before = cluster.run(SYSTEM, kept).await;
    cluster.run(SYSTEM, "apply -k overlay").await;
    assert!(before.contains("token") && cluster.run(SYSTEM, kept).await == before);
    assert_eq!(app.settled(1).await[0].name, pod.name);
    assert_eq!(app.workload.of("/spec/template").len(), 1);

    // The shipped example, with the sidecar already in it, is admitted and gets no second one.
    let example = deploy().join("example/hello.yaml");
    let injected = Command::new(binary("tidegate")).arg("inject").arg(example).output().unwrap();
    let manifest = String::from_utf8(injected.stdout).unwrap();
    let said = cluster.kubectl(SHOP, "apply -f -", &manifest).await.unwrap();
    assert_eq!(said, "deployment.apps/hello created\n");
    let hello = cluster.settled(SHOP, "app=hello", 1).await.remove(0);
    assert_eq!(hello.json["spec"]["containers"].as_array().unwrap().len(), 2);
}

pub(crate) async fn a_hook_of_the_apps_own_runs_after_the_drain(cluster: &Cluster) {
    let hook = json!({"preStop": {"exec": {"command": ["cp", "journal", "journal-at-the-hook"]}}});
    let (app, address) =
        App::new(cluster, "hooked", "min-scale=1").with("lifecycle", hook).start().await;
    let (pod, busy) = (app.settled(1).await.remove(0), held(address, "end"));
    app.yard.awaited(1, "request").await;
    cluster.run(SHOP, &format!("delete pod {} --wait=false", pod.name)).await;

    // The replacement is ready long after the quiet period, so only the request holds the hook.
    app.yard.awaited(2, "start").await;
    until("it is replaced", async || {
        app.pods().await.iter().any(|it| it.is_ready && !it.is_stopping)
    })
    .await;
    assert_serves(address).await;
    let copy = app.yard.path().join("journal-at-the-hook");
    assert!(!copy.exists());
    app.yard.open("end");
    assert_eq!(busy.await.unwrap(), 200);
    app.yard.awaited(1, "term").await;
    assert!(!std::fs::read_to_string(copy).unwrap().contains("term"));
    app.assert_orderly(1);
}

pub(crate) async fn an_exec_probe_is_waited_for(cluster: &Cluster) {
    let script = "echo probe 0 0 - >>journal; test -e warm";
    let probe = json!({"exec": {"command": ["sh", "-c", script]}, "periodSeconds": 1});
    let (app, address) = App::new(cluster, "exec", "").with("readinessProbe", probe).start().await;
    let request = held(address, "journal");
    app.yard.awaited(app.yard.entries("probe").len() + 3, "probe").await;
    assert_eq!(app.yard.entries("request"), []);
    app.yard.open("warm");
    assert_eq!(request.await.unwrap(), 200);
}

pub(crate) async fn r37_mistakes_are_refused_and_one_that_slips_through_harms_nobody(
    cluster: &Cluster,
) {
    let (mut app, address) =
        App::up(cluster, "typo", "container-concurrency=2 min-scale=2 max-scale=3").await;
    let (mut other, other_address) = App::up(cluster, "other", "").await;
    for (place, key, value, expected) in [
        ("annotations", "autoscaling.knative.dev/max-scael", "3", "knative.dev/max-scale"),
        ("labels", "autoscaling.knative.dev/max-scale", "3", "must be an annotation"),
        ("annotations", "autoscaling.knative.dev/window", "60", "a duration with a unit"),
        ("annotations", "autoscaling.knative.dev/min-scale", "4", "is above `max-scale`"),
    ] {
        let mut manifest = app.manifest.clone();
        manifest["metadata"][place][key] = value.into();
        let refusal = cluster.apply(&manifest).await.unwrap_err();
        assert!(refusal.contains(expected), "{refusal}");
    }
    let patch = r#"patch configmap/config-autoscaler -p {"data":{"stable-windw":"9s"}}"#;
    assert!(cluster.kubectl(SYSTEM, patch, "").await.unwrap_err().contains("stable-window"));
    json_patch::merge(&mut app.manifest["metadata"]["annotations"], &annotations("target=9"));
    assert!(app.apply().await.contains("Warning: `target`"));

    let exempt = |conditions: Value| json!({"webhooks": [{"name": "workloads.tidegate.dev", "matchConditions": conditions}]});
    cluster.patch(SYSTEM, WEBHOOK, exempt(json!([{"name": "off", "expression": "false"}]))).await;
    json_patch::merge(&mut app.manifest["metadata"]["annotations"], &annotations("min-scale=many"));
    until("it has slipped through", async || cluster.apply(&app.manifest).await.is_ok()).await;
    cluster.patch(SYSTEM, WEBHOOK, exempt(Value::Null)).await;
    cluster.event("typo", "InvalidSettings", "the last good settings stay").await;
    app.condition("False", "InvalidSettings").await;

    let load = Load::start(address, 12, 100);
    app.settled(3).await;
    load.finish().await;
    app.settled(2).await;
    other.tune("min-scale=2").await;
    other.settled(2).await;
    assert_serves(other_address).await;
    app.tune("min-scale=1").await;
    app.condition("True", "Managed").await;
    app.settled(1).await;
}

pub(crate) async fn the_certificate_rotates_without_a_refused_call(cluster: &Cluster) {
    let (app, mut bundles) = (App::new(cluster, "dry", ""), HashSet::new());
    let read = format!("get {WEBHOOK} -o jsonpath={{.webhooks[0].clientConfig.caBundle}}");
    // Three bundles take in the making of one certificate and the end of another.
    until("the bundle has changed twice", async || {
        let manifest = app.manifest.to_string();
        let said = cluster.kubectl(SHOP, "create --dry-run=server -o yaml -f -", &manifest).await;
        assert!(said.unwrap().contains("tidegate.dev/service: dry"));
        bundles.insert(cluster.run(SYSTEM, &read).await);
        bundles.len() == 3
    })
    .await;
}
