//! Replays the traces in `knative-decisions/`.

use std::{collections::BTreeMap, fs, path::Path};

use tidegate_policy::{DECISION_PERIOD, Decider, Settings};

#[test]
fn every_decision_of_knatives_comes_out_exactly() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/knative-decisions");
    let read = |name: &str| fs::read_to_string(folder.join(name)).unwrap();
    let traces: BTreeMap<String, BTreeMap<String, String>> =
        serde_json::from_str(&read("settings.json")).unwrap();

    let mut decisions = 0;
    for (trace, pairs) in &traces {
        let settings = Settings::from_pairs(pairs.iter().map(|(k, v)| (&**k, &**v))).unwrap();
        let mut decider = None;
        for row in read(&format!("{trace}.csv")).lines().skip(1) {
            let [time, load, ready, stable, panic, desired, excess] =
                row.split(',').collect::<Vec<_>>().try_into().unwrap();
            let (time, ready) = (time.parse().unwrap(), ready.parse().unwrap());
            let decider = decider.get_or_insert_with(|| Decider::new(&settings, time, ready));
            if !load.is_empty() {
                decider.record(time, load.parse().unwrap());
            }
            if time % DECISION_PERIOD != 0 {
                continue;
            }
            let Some(got) = decider.decide(&settings, time, ready) else {
                assert_eq!(desired, "", "{trace} at {time}");
                continue;
            };
            let got = format!(
                "{:.6},{:.6},{},{}",
                got.stable_load, got.panic_load, got.desired, got.excess_burst_capacity
            );
            assert_eq!(got, [stable, panic, desired, excess].join(","), "{trace} at {time}");
            decisions += 1;
        }
    }
    assert_eq!(decisions, 3700);
}
