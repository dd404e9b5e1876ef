//! The metrics, the alert rules and the Grafana dashboard, as Prometheus's own tool sees them.

use std::{collections::BTreeSet, fs, process::Command};

use serde_json::{Value, json};
use tidegate_tests::{Front, Tidegate, Yard, ask, free_address, get, until_some};

use crate::output;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/monitoring");

/// Of `tidegate`, which has the activator's and the autoscaler's, and of a sidecar.
async fn scrapes() -> [String; 2] {
    let service = "app: {command: APP, signals: {jobs: {command: echo 0, per-replica: 1}}}";
    let split = "s: {backends: [{service: app}, {service: app, name: again}]}";
    let (gate, port) =
        (Tidegate::up(&format!("{service}\nsplits:\n{split}")).await, free_address());
    let sidecar =
        Front::sidecar(gate.traffic, &[&format!("metrics={port}"), "concurrency=1"]).await;
    assert_eq!(ask(sidecar.address, get("/")).await.status(), 200);
    let scrape = async |port| ask(port, get("/metrics")).await.text().to_owned();
    let has_all = async || Some(scrape(gate.admin).await).filter(|it| it.contains("signal_value"));
    [until_some("the signal is read", has_all).await, scrape(port).await]
}

fn names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("tidegate_")).collect()
}

#[tokio::test]
async fn every_metric_that_is_named_exists_and_every_metric_is_documented() {
    let scrapes = scrapes().await.concat();
    let read = |name| fs::read_to_string(format!("{FOLDER}/{name}")).unwrap();
    let (real, manual) = (names(&scrapes), read("../../docs/metrics.md"));
    for text in [&read("grafana.json"), &read("alerts.yaml"), &manual] {
        assert!(names(text).len() > 5);
        assert_eq!(names(text).difference(&real).next(), None);
    }
    let families: String =
        scrapes.split_inclusive('\n').filter(|it| it.starts_with("# TYPE")).collect();
    assert_eq!(names(&families).difference(&names(&manual)).next(), None);
}

#[tokio::test]
#[ignore = "needs promtool; see tests/servers/run"]
async fn promtool_passes_the_metrics_the_alerts_and_the_panels() {
    let yard = Yard::default();
    for scrape in scrapes().await {
        let mut check = Command::new("promtool");
        check.args(["check", "metrics"]).stdin(fs::File::open(yard.write("page", scrape)).unwrap());
        let run = check.output().unwrap();
        assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    }
    let board: Value =
        fs::read_to_string(format!("{FOLDER}/grafana.json")).unwrap().parse().unwrap();
    let targets =
        board["panels"].as_array().unwrap().iter().flat_map(|it| it["targets"].as_array().unwrap());
    let rule = |it: &Value| json!({"record": "panel", "expr": it["expr"].as_str().unwrap().replace("$__rate_interval", "1m")});
    let rules =
        json!({"groups": [{"name": "panels", "rules": targets.map(rule).collect::<Vec<_>>()}]});
    let panels = yard.write("panels.yaml", rules.to_string());
    output(Command::new("promtool").args(["check", "rules", "--lint=none"]).arg(panels)).await;
    output(Command::new("promtool").args(["test", "rules", &format!("{FOLDER}/alerts.test.yaml")]))
        .await;
}
