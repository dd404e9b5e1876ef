//! The autoscaler of `deploy/workers`.

use serde_json::{Value, json};

use crate::{
    app::App,
    cluster::{Cluster, SHOP},
};

pub(crate) async fn a_backlog_is_followed_with_the_shipped_role(cluster: &Cluster) {
    let mut app = App::new(cluster, "mailer", "").with("readinessProbe", Value::Null);
    app.manifest["metadata"]["labels"] = json!({});
    app.manifest["spec"]["replicas"] = 0.into();
    app.apply().await;
    app.yard.write("jobs", "0");

    let mailer = json!({
        "kubernetes": {"name": "mailer"},
        "settings": {"policy": "backlog", "interval": "1s", "cooldown": "1s"},
        "signals": {"jobs": {"command": ["cat", app.yard.path().join("jobs")], "per-replica": 10}},
    });
    let file = format!("tidegate.yaml={}", json!({"services": {"mailer": mailer}}));
    let map = json!({"name": "tidegate-workers", "behavior": "replace", "literals": [file]});
    // The stand-in node mounts volumes only below /var/run.
    let container = "/spec/template/spec/containers/0";
    let set = |path, value| json!({"op": "replace", "path": format!("{container}{path}"), "value": value});
    let patch = json!([
        set("/volumeMounts/0/mountPath", "/var/run/file"),
        set("/args/0", "/var/run/file/tidegate.yaml"),
    ]);
    let kustomization = json!({
        "resources": ["../deploy/workers"],
        "configMapGenerator": [map],
        "patches": [{"target": {"kind": "Deployment"}, "patch": patch.to_string()}],
    });
    cluster.overlay(SHOP, kustomization).await;

    for (jobs, count) in [("25", 3), ("0", 0)] {
        app.yard.write("jobs", jobs);
        app.settled(count).await;
    }
    assert_eq!(app.counts(), [0, 3, 2, 1, 0]);
}
