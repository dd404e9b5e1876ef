//! `tidegate simulate`, as a user runs it.
#![cfg(test)]

use std::{collections::BTreeMap, fs, path::Path, process::Command};

use serde_json::Value;
use tempfile::TempDir;

fn simulate<'a>(
    trace: &Path,
    arguments: impl IntoIterator<Item = &'a str>,
) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidegate"));
    let run = command.arg("simulate").arg(trace).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if run.status.success() { Ok(text(run.stdout)) } else { Err(text(run.stderr)) }
}

fn on(trace: &str, arguments: &str) -> Result<String, String> {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("t.csv"), trace).unwrap();
    simulate(&folder.path().join("t.csv"), arguments.split_whitespace())
}

/// The named columns of each row, joined by commas.
fn columns(csv: &str, names: &[&str]) -> Vec<String> {
    let mut rows = csv.lines().map(|line| line.split(',').collect::<Vec<_>>());
    let header = rows.next().unwrap();
    let index = |name: &&str| header.iter().position(|it| it == name).unwrap();
    rows.map(|row| names.iter().map(|name| row[index(name)]).collect::<Vec<_>>().join(","))
        .collect()
}

#[test]
fn every_decision_of_knatives_comes_out_exactly() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/knative-decisions");
    let traces: BTreeMap<String, BTreeMap<String, String>> =
        serde_json::from_slice(&fs::read(folder.join("settings.json")).unwrap()).unwrap();
    let mut decisions = 0;
    for (name, pairs) in traces {
        let (trace, settings) = (folder.join(format!("{name}.csv")), pairs.iter());
        let settings: Vec<_> =
            settings.map(|(name, value)| format!("--set={name}={value}")).collect();
        let output =
            simulate(&trace, settings.iter().map(|it| &**it).chain(["--format=csv"])).unwrap();
        let got = columns(
            &output,
            &["time", "ready", "stable", "panic", "desired", "excess_burst_capacity"],
        );
        let wanted = [
            "time",
            "ready",
            "want_stable",
            "want_panic",
            "want_desired",
            "want_excess_burst_capacity",
        ];
        let wanted: Vec<_> =
            columns(&fs::read_to_string(trace).unwrap(), &wanted).into_iter().step_by(2).collect();
        assert_eq!(got, wanted, "{name}");
        decisions += got.iter().filter(|row| !row.ends_with(',')).count();
    }
    assert_eq!(decisions, 3700);
}

#[test]
fn desired_is_within_the_bounds_but_before_the_way_to_zero() {
    let output = on("time,load\n0,0\n2,900", "--format=csv --set=max-scale=3").unwrap();
    assert_eq!(columns(&output, &["time", "desired", "replicas"]), ["0,0,1", "2,3,3"]);
}

#[test]
fn a_rule_and_a_flag_each_take_a_further_column() {
    let trace = "time,Orders,mail\n0,600,0\n60,600,900";
    let rules =
        "--format=csv --set=policy=rules --set=min-samples=1 --set=scale-up-when=last(orders)>500";
    assert_eq!(columns(&on(trace, rules).unwrap(), &["desired"]), ["2", "2"]);
    assert_eq!(
        columns(&on(trace, &format!("{rules} --signal=mail=100")).unwrap(), &["desired"]),
        ["2", "9"]
    );
}

#[test]
fn runs_stand_side_by_side_and_are_drawn() {
    let (folder, trace) = (TempDir::new().unwrap(), "arrival\n0\n0.5\n1\n");
    let flags = "--duration=2s --set=initial-scale=0 --compare=knative,backlog --compare=start-time=20s,max-scale=1";
    let json: Value = on(trace, &format!("{flags} --format=json")).unwrap().parse().unwrap();
    let waits = json["runs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|run| format!("{} {}", run["name"], run["wait_max"]));
    assert_eq!(
        waits.collect::<Vec<_>>(),
        ["\"knative\" 1.0", "\"backlog\" 1.0", "\"start-time=20s,max-scale=1\" 20.0"]
    );

    let plot = folder.path().join("runs.svg");
    let table = on(trace, &format!("{flags} --explain --plot={}", plot.display())).unwrap();
    assert!(
        table.contains("Scaled from 0 to 1: a request is waiting.") && table.contains("20.00 s"),
        "{table}"
    );
    let svg = fs::read_to_string(plot).unwrap();
    assert!(
        ["Load", "Ready replicas", "Waiting requests", "backlog"].iter().all(|it| svg.contains(it))
    );
}

#[test]
fn a_run_that_would_mislead_is_refused() {
    for (trace, flags, expected) in [
        ("time,rps\n0,1", "", "add --set metric=rps"),
        ("time,load\n0,1", "--signal=jobs=1", "the trace has no column `jobs`"),
        (
            "time,load\n0,1",
            "--set=policy=rules --set=scale-up-when=max(jobs)>1",
            "`jobs` is no signal",
        ),
        ("time,load\n0,1", "--compare=knative,stable", "--compare stable: `policy` is"),
        ("time,load\n0,1\n1,x", "", "t.csv: line 3: `load` is \"x\""),
    ] {
        let refusal = on(trace, flags).unwrap_err();
        assert!(refusal.contains(expected), "{refusal}");
    }
}
