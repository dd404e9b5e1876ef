//! Tidegate's own pods come and go.

use std::{path::Path, time::Duration};

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::Value;
use tidegate_tests::{Load, Peer, ask, kill, post, until};
use tokio::time::Instant;

use crate::{
    app::{App, assert_serves, held, succeeds},
    cluster::{Cluster, Pod, SYSTEM},
};

const ACTIVATORS: &str = "app.kubernetes.io/name=tidegate-activator";

/// Kills a pod's process and removes the pod, as when its node is lost.
async fn destroy(cluster: &Cluster, pod: &Pod) {
    kill(pod.process(), Signal::STOP);
    cluster.run(SYSTEM, &format!("delete pod {} --force", pod.name)).await;
}

pub(crate) async fn the_link_needs_its_token(cluster: &Cluster) {
    for autoscaler in cluster.scale_system("autoscaler", 2).await {
        for credentials in ["", "Authorization: Bearer \r\n", "Authorization: Bearer guess\r\n"] {
            let request = format!(
                "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n{credentials}\
                 Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
            );
            assert_eq!(ask(autoscaler.address(9081), request).await.status(), 401);
        }
    }
}

pub(crate) async fn the_leader_is_killed(cluster: &Cluster) {
    let ((mut warm, address), (cold, cold_address)) = tokio::join!(
        App::up(cluster, "warm", "container-concurrency=2 max-scale=4"),
        App::up(cluster, "cold", ""),
    );
    let mut load = Load::start(address, 12, 100);
    tokio::join!(warm.settled(4), cold.settled(0));
    warm.workload.restart();

    let (leader, autoscalers) =
        (cluster.leader().await, cluster.scale_system("autoscaler", 2).await);
    destroy(cluster, autoscalers.iter().find(|pod| pod.name == leader).unwrap()).await;
    assert_serves(cold_address).await;
    assert_ne!(cluster.leader().await, leader);
    load.advance(1000).await;
    warm.tune("max-scale=5").await;
    warm.settled(5).await;
    assert_eq!(warm.counts(), [4, 5]);
    load.finish().await;
    warm.settled(0).await;
    warm.activator_port();
    warm.assert_orderly(2);
}

pub(crate) async fn an_activator_is_killed(cluster: &Cluster) {
    let ((free, _), (limited, address)) = tokio::join!(
        App::up(cluster, "free", "target-burst-capacity=-1 target=2 max-scale=3"),
        App::up(cluster, "limited", "container-concurrency=1"),
    );
    // Each is killed in turn, so one of them is the owner of `limited`.
    for victim in 0..2 {
        let activators = cluster.settled(SYSTEM, ACTIVATORS, 2).await;
        let (doomed, survivor) = (&activators[victim], &activators[1 - victim]);
        let mut load = Load::start(survivor.address(free.activator_port()), 8, 50);
        tokio::join!(free.settled(3), limited.settled(0));
        free.workload.restart();
        limited.slice.restart();

        kill(doomed.process(), Signal::KILL);
        // A request that is passed to it while it dies is among those that it takes along.
        until("it is dead", async || !Path::new(&format!("/proc/{}", doomed.process())).exists())
            .await;
        assert_serves(survivor.address(limited.activator_port())).await;
        let is_alone = |it: &Value| it[0]["targetRef"]["name"] == *survivor.name && it[1].is_null();
        until("it has left the slice", async || {
            limited.slice.of("/endpoints").iter().any(is_alone)
        })
        .await;
        until("it is back", async || !limited.slice.of("/endpoints/1").pop().unwrap().is_null())
            .await;
        assert!(join_all((0..10).map(|_| succeeds(address))).await.iter().all(|it| *it));
        load.advance(1000).await;
        assert_eq!(free.counts(), [3]);
        load.finish().await;
    }
    limited.assert_orderly(1);
}

pub(crate) async fn r5_every_activator_is_replaced_under_load(cluster: &Cluster) {
    let old = cluster.scale_system("activator", 3).await;
    let settings = "container-concurrency=30 min-scale=3 max-scale=3 target-burst-capacity=-1";
    let (app, address) = App::up(cluster, "steady", settings).await;
    app.settled(3).await;
    let upgrade =
        "GET /?id=stream HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n";
    let mut stream = Peer::asking(address, upgrade).await;
    assert_eq!(stream.reply().await.unwrap().status(), 101);
    let mut load = Load::working(address, 50, 100..=100);

    cluster.run(SYSTEM, "rollout restart deployment/tidegate-activator").await;
    cluster.run(SYSTEM, "rollout status deployment/tidegate-activator --timeout=90s").await;
    // The stream keeps the activator that took it, and the owner that it was passed to.
    until("an old activator has exited", async || {
        load.advance(100).await;
        let pods = cluster.pods(SYSTEM, ACTIVATORS).await;
        pods.iter().filter(|pod| pod.is_stopping).count() <= 2
    })
    .await;
    load.advance(10_000).await;
    stream.send("still here").await.unwrap();
    assert_eq!(stream.bytes(10).await.unwrap(), b"still here");
    drop(stream);

    let new = cluster.settled(SYSTEM, ACTIVATORS, 3).await;
    assert!(new.iter().all(|pod| old.iter().all(|it| it.name != pod.name)));
    load.finish().await;
    app.assert_orderly(30);
}

pub(crate) async fn r8_no_request_waits_while_a_slot_is_free(cluster: &Cluster) {
    let (mut app, _) = App::up(cluster, "single", "container-concurrency=1").await;
    let mut rounds = 0..;
    for (activators, replicas) in [(2, 2), (2, 3), (3, 1)] {
        let activators = cluster.scale_system("activator", activators).await;
        app.tune(&format!("min-scale={replicas} max-scale={replicas}")).await;
        app.settled(replicas).await;
        let doors: Vec<_> = activators.iter().map(|it| it.address(app.activator_port())).collect();
        for (doors, count) in
            doors.chunks(1).chain([&doors[..]]).flat_map(|it| [(it, replicas), (it, 2 * replicas)])
        {
            let (gate, before) =
                (format!("end-{}", rounds.next().unwrap()), app.yard.entries("request").len());
            let requests: Vec<_> =
                doors.iter().cycle().take(count).map(|it| held(*it, &gate)).collect();
            // No request ends before every pod has one.
            app.yard.awaited(before + replicas, "request").await;
            app.yard.open(&gate);
            assert!(join_all(requests).await.into_iter().all(|status| status.unwrap() == 200));
        }
    }
    app.assert_orderly(1);
}

pub(crate) async fn r28_the_autoscalers_are_away(cluster: &Cluster) {
    const DELAY: Duration = Duration::from_secs(60);
    let ((loaded, address), (delayed, delayed_address), (cold, cold_address)) = tokio::join!(
        App::up(cluster, "loaded", "container-concurrency=1 max-scale=7"),
        App::up(cluster, "delayed", "container-concurrency=1 max-scale=3 scale-down-delay=60s"),
        App::up(cluster, "cold", ""),
    );
    let (mut load, brief) =
        (Load::working(address, 7, 100..=100), Load::start(delayed_address, 6, 100));
    tokio::join!(loaded.settled(7), delayed.settled(3), cold.settled(0));
    brief.finish().await;
    let idle_since = Instant::now();
    loaded.workload.restart();
    delayed.workload.restart();

    let autoscalers = cluster.scale_system("autoscaler", 2).await;
    autoscalers.iter().for_each(|pod| kill(pod.process(), Signal::STOP));
    cluster.run(SYSTEM, "scale deployment/tidegate-autoscaler --replicas=0").await;
    join_all(autoscalers.iter().map(|pod| destroy(cluster, pod))).await;
    let mut waiting = Peer::asking(cold_address, post("")).await;
    // About 30 s.
    load.advance(2000).await;
    cluster.scale_system("autoscaler", 2).await;
    assert_eq!(waiting.reply().await.unwrap().status(), 200);
    until("the delay is over", async || delayed.counts() != [3]).await;
    assert!(idle_since.elapsed() >= DELAY);

    let frozen = cluster.settled(SYSTEM, ACTIVATORS, 2).await.remove(0);
    kill(frozen.process(), Signal::STOP);
    let is_out = async || cluster.pods(SYSTEM, ACTIVATORS).await.iter().any(|pod| !pod.is_ready);
    until("the frozen activator is unready", is_out).await;
    kill(frozen.process(), Signal::CONT);
    load.advance(1500).await;
    assert_eq!((loaded.counts(), loaded.yard.entries("start").len()), (vec![7], 7));
    load.finish().await;
    loaded.assert_orderly(1);
}
