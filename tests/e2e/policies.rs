//! The other policies, schedules, the record of decisions, and state across restarts.

use std::fs;

use futures_util::future::join_all;
use jiff::{Timestamp, ToSpan, tz::TimeZone};
use rustix::process::Signal;
use serde_json::Value;
use tidegate_tests::{Front, Load, Peer, Tidegate, ask, post, serve, until, until_some};

/// The file `jobs` is the signal.
fn with_jobs(settings: &str, signal: &str) -> String {
    format!(
        "app: {{command: APP, settings: {{{settings}}}, signals: {{jobs: {{command: cat jobs, {signal}}}}}}}"
    )
}

async fn decided(gate: &Tidegate, reason: &str) -> Value {
    let latest = async || gate.decisions("app").await.pop().filter(|it| it["reason"] == reason);
    until_some(&format!("the reason is {reason}"), latest).await
}

#[tokio::test]
async fn stabilized_follows_the_load_to_zero_and_loses_nothing() {
    let settings = "policy: stabilized, container-concurrency: 2, interval: 1s, window: 2s, max-scale: 4, \
                    upscale-stabilization-period: 1s, downscale-stabilization-period: 2s";
    let gate = Tidegate::app("", settings).await;
    let load = Load::working(gate.traffic, 12, 50..=50);
    gate.until("it has grown", |app| app.ready == 4).await;
    load.finish().await;
    gate.until_zero().await;
    assert_eq!(gate.counts("app").await, [1, 2, 3, 4, 3, 2, 1, 0]);
    gate.yard.assert_orderly(2);
}

#[tokio::test]
async fn a_replica_refuses_what_is_beyond_its_maximum() {
    let (arrived, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
    let app = serve(move |mut peer: Peer| {
        let arrived = arrived.clone();
        async move {
            peer.request().await?;
            _ = arrived.send(peer);
            Ok(())
        }
    })
    .await;
    let sidecar = Front::sidecar(app, &["max-in-flight=2"]).await;
    for front in [sidecar, Front::whole_path(app, &["max-replica-concurrency=2"]).await] {
        let _held = join_all([(); 2].map(|()| Peer::asking(front.address, post("")))).await;
        let _running = [arrivals.recv().await, arrivals.recv().await];
        assert_eq!(
            ask(front.address, post("")).await.outcome(),
            (503, "queue-full"),
            "{}",
            front.name
        );
    }
}

#[tokio::test]
async fn r40_the_largest_of_several_signals_wins_and_status_says_which() {
    let settings =
        "target: 2, target-utilization-percentage: 100, target-rps: 10, max-scale: 4, interval: 1s";
    let gate = Tidegate::up(&with_jobs(settings, "per-replica: 100")).await;
    let leads = async |signal: &str, count: u32| {
        gate.until(signal, |app| {
            app.leading_signal.as_deref() == Some(signal) && app.ready == count
        })
        .await
    };
    gate.yard.write("jobs", "200");
    leads("jobs", 2).await;
    let held = join_all((0..6).map(|_| Peer::asking(gate.traffic, post("gate=done")))).await;
    leads("concurrency", 3).await;
    let load = Load::working(gate.traffic, 1, 5..=5);
    leads("rps", 4).await;
    assert!(gate.command("status").await.unwrap().contains(" rps "));

    gate.yard.open("done");
    gate.yard.write("jobs", "0");
    load.finish().await;
    drop(held);
    gate.until_zero().await;
}

#[tokio::test]
async fn r38_bounds_change_live_and_a_schedule_survives_a_restart() {
    let mut gate = Tidegate::app("", "container-concurrency: 1").await;
    gate.rewrite("app: {command: APP, settings: {container-concurrency: 1, min-scale: 3}}");
    gate.until("the new minimum applies", |app| app.ready == 3).await;

    let zone = TimeZone::get("Asia/Kathmandu").unwrap();
    let (now, end) = (Timestamp::now(), Timestamp::now() + 25.seconds());
    let [from, to] =
        [now - 1.hour(), end].map(|at| zone.to_datetime(at).strftime("%H:%M:%S").to_string());
    let schedule =
        format!("time-zone: Asia/Kathmandu, schedule: ['{from}-{to} min-scale=2 max-scale=4']");
    gate.rewrite(&format!(
        "app: {{command: APP, settings: {{container-concurrency: 1, {schedule}}}}}"
    ));
    gate.until("the period's minimum applies", |app| app.ready == 2).await;
    gate.process.says("has stopped").await;
    let load = Load::working(gate.traffic, 20, 50..=50);
    gate.until("the period's maximum applies", |app| app.ready == 4).await;
    load.finish().await;
    assert_eq!(gate.yard.entries("start").len(), 3 + 2, "a replica was restarted");

    gate.process.signal(Signal::TERM);
    gate.restart().await;
    gate.until_zero().await;
    for decision in gate.decisions("app").await.iter().skip_while(|it| it["to"] != 4) {
        let time: Timestamp = decision["time"].as_str().unwrap().parse().unwrap();
        let bounds = if time.as_second() < end.as_second() { 2..=4 } else { 0..=10 };
        assert!(bounds.contains(&decision["to"].as_u64().unwrap()), "{decision}");
    }
}

#[tokio::test]
async fn a_cooldown_survives_a_crash_and_a_lost_state_holds_the_count() {
    let mut gate =
        Tidegate::up(&with_jobs("policy: backlog, interval: 1s, cooldown: 1h", "")).await;
    gate.yard.write("jobs", "700");
    gate.until("it has grown", |app| app.ready == 3).await;
    gate.yard.write("jobs", "0");
    decided(&gate, "cooldown").await;
    let state = gate.yard.path().join("state/state.json");
    until("it is stored", async || {
        fs::read_to_string(&state).is_ok_and(|it| it.contains("cooldown"))
    })
    .await;

    gate.process.signal(Signal::KILL);
    gate.restart().await;
    let text = decided(&gate, "cooldown").await["text"].to_string();
    assert!(text.contains("Holding at 3: the cooldown is running, for 59m"), "{text}");

    gate.process.signal(Signal::TERM);
    gate.process.exit().await;
    fs::write(&state, "{\"version\": 99}").unwrap();
    gate.restart().await;
    gate.process.says("is kept aside").await;
    gate.until("the count holds", |app| app.ready == 3 && app.signals.len() == 3).await;
    let decisions = gate.decisions("app").await;
    let taken_over = decisions.iter().rfind(|it| it["reason"] == "taken-over").unwrap();
    assert_eq!(taken_over["to"], 3);
    assert_eq!(gate.counts("app").await, [3]);
}

#[tokio::test]
async fn a_group_shares_its_cooldown() {
    let service = |name: &str| {
        let settings = "policy: backlog, interval: 1s, cooldown: 3s, cooldown-group: all";
        with_jobs(settings, "")
            .replace("app: {", &format!("{name}: {{hosts: {name}, "))
            .replace("cat jobs", &format!("cat {name}"))
    };
    let gate = Tidegate::up(&[service("app"), service("other")].join("\n")).await;
    gate.yard.write("app", "250");
    gate.yard.write("other", "0");
    gate.until("it has grown", |app| app.ready == 1).await;
    until("its own cooldown is long past", async || {
        let waited = gate.decisions("app").await.pop().unwrap()["time"]
            .as_str()
            .unwrap()
            .parse::<Timestamp>()
            .unwrap();
        Timestamp::now() > waited + 5.seconds()
    })
    .await;
    gate.yard.write("other", "250");
    until("the other has grown", async || gate.service("other").await.desired == 1).await;
    gate.yard.write("app", "0");
    let held = decided(&gate, "cooldown").await;
    assert!(held["text"].to_string().contains("of the group all"), "{held}");
    gate.until("it shrinks", |app| app.desired == 0).await;
}

#[tokio::test]
async fn explain_gives_the_rule_and_its_numbers_as_do_the_log_and_the_journal() {
    let settings = "policy: rules, interval: 1s, min-samples: 2, scale-up-when: mean(jobs) > 500";
    let gate = Tidegate::up(&with_jobs(settings, "")).await;
    let unread = gate.until("the file is missed", |app| app.error.is_some()).await.error.unwrap();
    assert!(
        unread.starts_with("the signal jobs cannot be read: command: cat has failed"),
        "{unread}"
    );
    gate.yard.write("jobs", "900");
    decided(&gate, "cooldown").await;

    let sentence =
        "Scaled from 0 to 1: `scale-up-when` holds: mean(jobs) > 500 (jobs is 900, mean 900,";
    assert!(gate.command("explain app").await.unwrap().contains(sentence));
    let rise = gate.decisions("app").await.into_iter().find(|it| it["to"] == 1).unwrap();
    assert_eq!(
        (&rise["inputs"][0]["mean"], &rise["thresholds"]["cooldown"]),
        (&900.0.into(), &600.0.into())
    );
    gate.process.says(sentence).await;
    let journal = || fs::read_to_string(gate.yard.path().join("state/decisions.jsonl")).unwrap();
    until("it is in the journal", async || {
        journal().lines().any(|it| it.parse::<Value>().is_ok_and(|it| it == rise))
    })
    .await;
    assert_eq!(
        gate.command("explain ap").await.unwrap_err(),
        "error: there is no service `ap`; the nearest is `app`\n"
    );
}
