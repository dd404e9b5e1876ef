use tempfile::TempDir;
use tidegate_policy::{Observation, Settings, signal::CONCURRENCY};

use super::*;

const START: Second = 1_800_000_000;
const POLICIES: [&str; 4] = ["knative", "stabilized", "backlog", "rules"];

fn settings(policy: &str) -> Settings {
    let pairs =
        [("policy", policy), ("target", "2"), ("window", "60s"), ("scale-down-delay", "4m")];
    let rules = [("scale-down-when", "max(load) < 3"), ("cooldown", "4m")];
    Settings::from_pairs(pairs.into_iter().chain(rules)).unwrap()
}

/// Five minutes of load, and then idleness. Gives the count after each second.
fn run(scaler: &mut Scaler, policy: &str, seconds: std::ops::Range<Second>) -> Vec<u32> {
    let settings = settings(policy);
    let step = |second| {
        let (load, mut seen) =
            (if second < 300 { second as f64 / 30.0 } else { 0.0 }, Observation::default());
        seen.ready = scaler.desired();
        scaler.record(&settings, START + second, CONCURRENCY, load);
        scaler.record(&settings, START + second, "rps", load);
        scaler.decide(&settings, START + second, seen)
    };
    seconds.map(step).collect()
}

fn warmed(policy: &str) -> Scaler {
    let mut scaler = Scaler::new(&settings(policy), START, 0);
    run(&mut scaler, policy, 0..310);
    scaler
}

/// Each policy goes on from `folder` as if nothing had happened.
fn assert_seamless(folder: &Path) {
    let (_store, mut legacy) = Store::open(folder).unwrap();
    assert!(matches!(legacy.services["resting"], Heirloom::Count(0)));
    for policy in POLICIES {
        let Some(Heirloom::Scaler { mut scaler, saved_at }) = legacy.services.remove(policy) else {
            panic!("{policy}")
        };
        scaler.restore(&settings(policy), START + 310, START + 310 - saved_at, None);
        let expected = run(&mut warmed(policy), policy, 310..2000);
        assert!(expected[0] > 3 && expected.ends_with(&[0]), "{policy}: {expected:?}");
        assert_eq!(run(&mut scaler, policy, 310..2000), expected, "{policy}");
    }
}

async fn saved() -> TempDir {
    let folder = TempDir::new().unwrap();
    let (store, mut legacy) = Store::open(folder.path()).unwrap();
    let mut snapshot = Snapshot { saved_at: START + 309, ..Snapshot::default() };
    snapshot.services.insert("resting".into(), None);
    for policy in POLICIES {
        let mut scaler = warmed(policy);
        scaler
            .take_records()
            .iter()
            .for_each(|record| legacy.history.add(&policy.into(), record, ""));
        snapshot.services.insert(policy.into(), Some(scaler));
    }
    store.append(legacy.history.take_unwritten());
    store.save(snapshot);
    store.close().await;
    folder
}

#[tokio::test]
async fn samples_cooldowns_and_delays_survive_a_restart() {
    let folder = saved().await;
    assert_seamless(folder.path());
}

#[tokio::test]
async fn a_file_of_version_1_opens_whole() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("state.json"), include_bytes!("version-1.json")).unwrap();
    assert_seamless(folder.path());
}

#[tokio::test]
async fn a_corrupt_or_newer_file_is_kept_aside_and_the_journal_gives_the_counts() {
    let damages: [fn(String) -> String; 4] = [
        |_| String::new(),
        |text| text[..text.len() / 2].to_owned(),
        |text| text.replace("\"width\":60", "\"width\":61"),
        |text| text.replace("\"version\":1", "\"version\":2"),
    ];
    let folder = saved().await;
    let good = fs::read_to_string(folder.path().join("state.json")).unwrap();
    for (number, damage) in (1..).zip(damages) {
        fs::write(folder.path().join("state.json"), damage(good.clone())).unwrap();
        let (store, legacy) = Store::open(folder.path()).unwrap();
        let aside = fs::read_to_string(folder.path().join(format!("state.json.aside-{number}")));
        assert_eq!(aside.unwrap(), damage(good.clone()));
        assert!(matches!(legacy.services["backlog"], Heirloom::Count(5)));
        store.close().await;
    }
}

#[tokio::test]
async fn the_journal_is_bounded_and_survives_half_a_line() {
    let folder = TempDir::new().unwrap();
    let line = |to: u32, padding: usize| {
        let json = serde_json::json!({"service": "a", "to": to, "text": " ".repeat(padding)});
        Line::from(serde_json::value::to_raw_value(&json).unwrap())
    };
    let mut journal = Journal::open(folder.path(), &mut Legacy::default()).unwrap();
    journal.append(&vec![line(1, 100_000); 300]).unwrap();
    let mut current =
        File::options().append(true).open(folder.path().join("decisions.jsonl")).unwrap();
    io::Write::write_all(&mut current, b"{\"service\":").unwrap();
    journal.append(&[line(7, 0)]).unwrap();

    let sizes =
        fs::read_dir(folder.path()).unwrap().map(|it| it.unwrap().metadata().unwrap().len());
    assert!(sizes.sum::<u64>() <= 2 * journal::FILE_SIZE);
    let (_store, legacy) = Store::open(folder.path()).unwrap();
    assert!(matches!(legacy.services["a"], Heirloom::Count(7)));
    assert_eq!(legacy.history.of("a").len(), crate::history::KEPT);
}

#[tokio::test]
async fn a_folder_has_one_user() {
    let folder = TempDir::new().unwrap();
    let _first = Store::open(folder.path()).unwrap();
    let refusal = format!("{:#}", Store::open(folder.path()).err().unwrap());
    assert!(refusal.ends_with("another Tidegate is using it"), "{refusal}");
}
