//! A workload that the operator's file names.

use serde_json::json;
use tidegate_tests::Tidegate;

use super::Scripted;

#[tokio::test]
async fn a_deployment_of_workers_leaves_zero_and_returns_by_its_scale_alone() {
    let (cluster, key) = (Scripted::new().await, "deployments/shop/billing");
    cluster.api.put(key, json!({"spec": {"replicas": 0}}));
    cluster.api.with(|store| store.scale_faults = vec![409]);
    let gate = Tidegate::up(&format!(
        "app: {{kubernetes: {{namespace: shop, name: billing, kubeconfig: {}}}, \
         settings: {{policy: backlog, interval: 1s, cooldown: 1s}}, signals: {{jobs: {{command: cat jobs}}}}}}",
        cluster.kubeconfig("scaler").display()
    ))
    .await;
    for (jobs, count) in [("500", 2), ("0", 0)] {
        gate.yard.write("jobs", jobs);
        cluster.api.until(key, |it| it["spec"]["replicas"] == count).await;
    }
    let mut writes = cluster.api.with(|store| store.writes.clone());
    writes.dedup();
    assert_eq!(writes, [format!("scaler PATCH {key}/scale")]);
}
