//! Counts follow the load, and no caller notices.

use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use tidegate_tests::{Load, Peer, Tidegate, ask, get, is_running, post, status, until};
use tokio::time::{Instant, sleep};

const ONE_EACH: &str = "container-concurrency: 1, target-utilization-percentage: 100";

async fn expect_ok(peers: impl IntoIterator<Item = Peer>) {
    for mut peer in peers {
        assert_eq!(peer.reply().await.unwrap().outcome(), (200, ""));
    }
}

#[tokio::test]
async fn a_burst_wakes_the_service_adds_replicas_and_leaves_nothing_behind() {
    let gate = Tidegate::app("", "container-concurrency: 2").await;
    assert_eq!(gate.service("app").await.desired, 0);
    let load = Load::start(gate.traffic, 40, 200);
    gate.until("the default maximum is reached", |app| app.ready == 10).await;
    let answered = load.finish().await;
    gate.until_zero().await;

    gate.yard.assert_orderly(2);
    assert_eq!(gate.yard.entries("request").len(), answered);
    let started = gate.yard.entries("start");
    assert!(started.len() == 10 && !started.iter().any(|entry| is_running(entry.pid)));
}

#[tokio::test]
async fn a_service_that_scales_on_rps_wakes_and_grows() {
    let gate = Tidegate::app("", "metric: rps, target: 10, max-scale: 3").await;
    let load = Load::start(gate.traffic, 1, 10);
    gate.until("one client's rate has added replicas", |app| app.ready == 3).await;
    load.finish().await;
}

#[tokio::test]
async fn r7_new_replicas_take_over_a_burst() {
    let gate = Tidegate::app(
        "--start-ms 300",
        "container-concurrency: 2, min-scale: 1, max-scale: 5, window: 60s",
    )
    .await;
    gate.until("one replica is ready", |app| app.ready == 1).await;
    let burst = join_all((0..10).map(|_| Peer::asking(gate.traffic, post("gate=done")))).await;
    let running = gate.yard.awaited(10, "request").await;
    assert_eq!(running.iter().map(|entry| entry.pid).collect::<HashSet<_>>().len(), 5);
    gate.yard.open("done");
    expect_ok(burst).await;
    gate.yard.assert_orderly(2);
}

#[tokio::test]
async fn r7_waiters_start_in_their_order_of_arrival() {
    let gate = Tidegate::app("--start-gate go", "container-concurrency: 1, max-scale: 1").await;
    let mut waiters = Vec::new();
    for id in 1..=4 {
        waiters.push(Peer::asking(gate.traffic, get(&format!("/?id={id}"))).await);
        gate.until("it is queued", |app| app.queued == id).await;
    }
    gate.yard.open("go");
    expect_ok(waiters).await;
    assert_eq!(gate.yard.request_ids(), ["1", "2", "3", "4"]);
}

#[tokio::test]
async fn r10_a_saturated_service_sheds_load_and_spares_the_others() {
    let gate = Tidegate::up(
        "app: {hosts: test, command: APP, settings: {container-concurrency: 2, max-scale: 1, queue-depth: 50}}
         other: {hosts: other, command: APP}",
    )
    .await;
    let running = join_all((0..2).map(|_| Peer::asking(gate.traffic, post("gate=done")))).await;
    gate.yard.awaited(2, "request").await;
    for round in 0..3 {
        let waiters = join_all((0..50).map(|_| Peer::asking(gate.traffic, post("")))).await;
        gate.until("the queue is full", |app| app.queued == 50).await;
        let refusal = gate.get("/").await;
        assert_eq!(
            (refusal.outcome(), refusal.field("retry-after")),
            ((503, "queue-full"), Some("1"))
        );
        assert_eq!(gate.get(&format!("other/?id={round}")).await.status(), 200);
        drop(waiters);
        gate.until("the abandoned waiters have left", |app| app.queued == 0).await;
    }
    gate.yard.open("done");
    expect_ok(running).await;
    gate.get("/?id=last").await;
    assert_eq!(gate.yard.request_ids()[2..], ["0", "1", "2", "last"]);
}

#[tokio::test]
async fn r22_no_request_comes_before_the_app_is_ready() {
    for (arguments, settings) in
        [("--start-gate go", ""), ("--ready-gate go", "readiness-path: /ready")]
    {
        let gate = Tidegate::app(arguments, settings).await;
        let mut load = Load::start(gate.traffic, 5, 20);
        gate.until("the requests are held", |app| app.queued == 5 && app.starting == 1).await;
        assert_eq!(gate.yard.entries("request"), []);
        gate.yard.open("go");
        load.advance(100).await;
        load.finish().await;
        gate.yard.assert_orderly(5);
    }
}

#[tokio::test]
async fn r24_a_slow_start_is_not_given_up_when_its_caller_leaves() {
    let gate = Tidegate::app("--start-ms 18000", "").await;
    let caller = Peer::asking(gate.traffic, get("/")).await;
    gate.yard.awaited(1, "start").await;
    drop(caller);
    gate.until("it is ready after three windows", |app| app.ready == 1).await;
    assert_eq!((gate.yard.entries("start").len(), gate.yard.entries("term").len()), (1, 0));
}

#[tokio::test]
async fn r24_a_failed_start_is_explained_backs_off_and_recovers() {
    let script =
        "test -e fixed && exec APP; echo start $$ 0 - >>journal; echo no database >&2; exit 3";
    let gate = Tidegate::up(&format!("app: {{command: [sh, -c, '{script}']}}")).await;
    let started = Instant::now();
    while gate.yard.entries("start").len() < 3 {
        let refusal = gate.get("/").await;
        let reason = "a replica failed to start: the app exited with status 3";
        assert_eq!(refusal.text(), format!("the service is unavailable: {reason}\n"));
        assert_eq!(refusal.outcome(), (503, "unavailable"));
    }
    assert!(started.elapsed() >= Duration::from_millis(1500), "there was no back-off");
    assert!(gate.service("app").await.error.unwrap().ends_with("status 3: no database"));
    gate.process.says("[app-1] no database").await;

    gate.yard.open("fixed");
    until("it recovers", async || gate.get("/").await.status() == 200).await;
    gate.until("the error is gone", |app| app.error.is_none()).await;
}

#[tokio::test]
async fn r29_scaling_down_spares_the_busy_replica() {
    let scenario = async |pick: fn(&[u32]) -> Option<&u32>| {
        let gate = Tidegate::app("", &format!("{ONE_EACH}, max-scale: 6")).await;
        let request = |id| Peer::asking(gate.traffic, get(&format!("/?id={id}&gate={id}")));
        let callers = join_all((0..6).map(request)).await;
        let running = gate.yard.awaited(6, "request").await;
        let by_age: Vec<u32> = gate.yard.entries("start").iter().map(|entry| entry.pid).collect();
        let busy = running.iter().find(|entry| Some(&entry.pid) == pick(&by_age)).unwrap();
        running.iter().filter(|entry| *entry != busy).for_each(|entry| gate.yard.open(&entry.id));

        gate.until("one replica is left", |app| app.ready == 1 && app.stopping == 0).await;
        assert!(is_running(busy.pid));
        assert_eq!((gate.yard.entries("start").len(), gate.yard.entries("term").len()), (6, 5));
        gate.yard.open(&busy.id);
        expect_ok(callers).await;
        gate.yard.assert_orderly(1);
    };
    tokio::join!(scenario(<[u32]>::first), scenario(<[u32]>::last));
}

#[tokio::test]
async fn r1_a_second_wave_during_a_scale_down_loses_nothing() {
    let scenario = async |offset| {
        let gate = Tidegate::app("", &format!("{ONE_EACH}, max-scale: 8")).await;
        let wave = |query| join_all((0..8).map(|_| Peer::asking(gate.traffic, post(query))));
        let first = wave("gate=first").await;
        gate.yard.awaited(8, "request").await;
        gate.yard.open("first");
        expect_ok(first).await;
        gate.until("the scale-down begins", |app| app.desired < 8).await;
        sleep(Duration::from_millis(offset)).await;
        expect_ok(wave("ms=500").await).await;
        gate.yard.assert_orderly(1);
    };
    join_all([0, 15, 1990].map(scenario)).await;
}

#[tokio::test]
async fn a_request_at_the_moment_of_going_to_zero_is_served() {
    let services: String = (0..40)
        .map(|n| format!("s{n}: {{hosts: s{n}, command: APP, settings: {{initial-scale: 1}}}}\n"))
        .collect();
    let gate = Tidegate::up(&format!(
        "app: {{hosts: app, command: APP, settings: {{initial-scale: 1}}}}\n{services}"
    ))
    .await;
    // Decisions come every two seconds, so one change of count shows when the next ones fall.
    gate.rewrite(&format!(
        "app: {{hosts: app, command: APP, settings: {{window: 6s, initial-scale: 1}}}}\n{}",
        services.replace("initial-scale: 1", "initial-scale: 1, window: 8s")
    ));
    gate.until("the first service goes to zero", |app| app.desired == 0).await;
    let decision = Instant::now() + Duration::from_secs(2);
    let caller = async |n: u64| {
        tokio::time::sleep_until(decision - Duration::from_millis(30) + Duration::from_millis(n))
            .await;
        ask(gate.traffic, post("").replace("test", &format!("s{n}"))).await.status()
    };
    assert_eq!(join_all((0..40).map(caller)).await, [200; 40]);
    gate.yard.assert_orderly(1);
    assert!(status(gate.admin).await.services.iter().all(|service| service.error.is_none()));
}

#[tokio::test]
async fn r4_a_new_command_rolls_over_and_a_broken_one_leaves_the_old_serving() {
    let service = |command| {
        format!(
            "app: {{command: {command}, settings: {{container-concurrency: 5, min-scale: 4, max-scale: 4}}}}"
        )
    };
    let gate = Tidegate::up(&service("APP")).await;
    gate.until("all are ready", |app| app.ready == 4).await;
    let mut load = Load::start(gate.traffic, 20, 50);

    for broken in ["'false'", "APP --start-gate never"] {
        gate.rewrite(&service(broken));
        let is_tried = |app: &tidegate_proto::status::ServiceStatus| match broken {
            "'false'" => app.error.is_some(),
            _ => app.error.is_none() && app.starting == 1,
        };
        gate.until("the new version has been tried", is_tried).await;
        load.advance(200).await;
        assert!(ask(gate.traffic, post("")).await.text().starts_with("v1"));
    }

    gate.rewrite(&service("APP --version v2 --start-ms 300"));
    let old: Vec<u32> = gate.yard.entries("start")[..4].iter().map(|entry| entry.pid).collect();
    until("the old version has gone", async || {
        assert!(gate.service("app").await.ready >= 4, "capacity dipped");
        !old.iter().any(|pid| is_running(*pid))
    })
    .await;
    assert!(gate.get("/").await.text().starts_with("v2"));
    load.finish().await;
    gate.yard.assert_orderly(5);
}

#[tokio::test]
async fn r15_each_service_has_its_own_timers_and_a_cold_start_is_not_counted() {
    let gate = Tidegate::up(
        "long: {hosts: long, command: APP --start-ms 3000, settings: {request-timeout: 4s}}
         short: {hosts: short, command: APP, settings: {request-timeout: 300ms}}
         mute: {hosts: mute, command: APP, settings: {response-start-timeout: 300ms}}
         stuck: {hosts: stuck, command: APP --start-gate never, settings: {queue-timeout: 300ms}}",
    )
    .await;
    let urls = ["long/?ms=1500", "short/?gate=never", "mute/?gate=never", "stuck/"];
    let replies = join_all(urls.map(|url| gate.get(url))).await;
    assert_eq!(
        replies.iter().map(|reply| reply.outcome()).collect::<Vec<_>>(),
        [
            (200, ""),
            (504, "request-timeout"),
            (504, "response-start-timeout"),
            (504, "queue-timeout")
        ]
    );
    assert_eq!(replies[1].text(), "`request-timeout` expired\n");
}
