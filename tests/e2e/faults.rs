//! Replicas that die, callers who leave, and resources that run out.

use std::{
    collections::HashSet,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use tidegate_tests::{
    Front, Load, Peer, Tidegate, ask, binary, get, is_running, kill, post, serve, until,
};
use tokio::time::{sleep, timeout};

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

#[tokio::test]
async fn a_killed_replica_fails_only_what_it_held_and_is_replaced() {
    let gate = Tidegate::app("", "container-concurrency: 1, min-scale: 3, max-scale: 3").await;
    gate.until("all are ready", |app| app.ready == 3).await;
    let mut doomed = Peer::asking(gate.traffic, post("gate=never")).await;
    let victim = gate.yard.awaited(1, "request").await[0].pid;
    let mut load = Load::start(gate.traffic, 6, 5);
    load.advance(50).await;

    kill(victim, Signal::KILL);
    assert_eq!(doomed.reply().await.unwrap().outcome(), (502, "unanswered"));
    gate.yard.awaited(4, "start").await;
    load.advance(200).await;
    load.finish().await;
    gate.yard.assert_orderly(1);
}

#[tokio::test]
async fn a_request_that_crashes_the_app_does_not_visit_every_replica() {
    let gate = Tidegate::app("", "min-scale: 4, load-balancing: round-robin").await;
    gate.until("all are ready", |app| app.ready == 4).await;
    for id in 0..8 {
        gate.get(&format!("/?id={id}")).await;
    }
    assert_eq!(gate.get("/?id=poison&crash=1").await.status(), 502);
    assert!(gate.yard.request_ids().iter().filter(|id| *id == "poison").count() <= 2);
}

#[tokio::test]
async fn a_post_right_after_a_kill_goes_to_another_replica() {
    let gate = Tidegate::app("", "container-concurrency: 1, min-scale: 2").await;
    gate.until("both are ready", |app| app.ready == 2).await;
    for _ in 0..2 {
        let reply = ask(gate.traffic, post("")).await;
        let pid = reply.text()[3..].parse().unwrap();
        kill(pid, Signal::KILL);
        while is_running(pid) {}
        assert_eq!(ask(gate.traffic, post("")).await.outcome(), (200, ""));
    }
    gate.yard.assert_orderly(1);
}

#[tokio::test]
async fn r3_an_app_that_closes_idle_connections_fails_no_get_and_repeats_no_post() {
    const IDLE: Duration = Duration::from_millis(10);
    let seen = Arc::new(Mutex::new(Vec::new()));
    let journal = seen.clone();
    let app = serve(move |mut peer| {
        let journal = journal.clone();
        async move {
            while timeout(IDLE, peer.is_closed()).await == Ok(false) {
                let request = peer.request().await?;
                journal.lock().extend(request.query("id"));
                peer.send(OK).await?;
            }
            Ok(())
        }
    })
    .await;
    for front in Front::all(app, &[]).await {
        let (mut random, mut caller) =
            (StdRng::seed_from_u64(3), Peer::connect(front.address).await);
        for _ in 0..300 {
            let is_post = random.random();
            caller.send(if is_post { post("") } else { get("/") }).await.unwrap();
            let reply = caller.reply().await.unwrap();
            let is_labelled = is_post && reply.outcome() == (502, "unanswered");
            assert!(reply.status() == 200 || is_labelled, "{}: {}", front.name, reply.text());
            sleep(IDLE.mul_f64(random.random_range(0.85..1.05))).await;
        }
    }
    let seen = seen.lock();
    assert_eq!(seen.iter().collect::<HashSet<_>>().len(), seen.len(), "a POST ran twice");
    assert!(seen.len() > 200);
}

#[tokio::test]
async fn r3_only_an_idempotent_request_is_sent_again_once_it_may_have_arrived() {
    let deliveries = Arc::new(AtomicUsize::new(0));
    let count = deliveries.clone();
    let app = serve(move |mut peer| {
        let count = count.clone();
        async move {
            let first = peer.request().await?;
            count.fetch_add(first.body.len(), SeqCst);
            peer.send(OK).await?;
            count.fetch_add(peer.request().await?.body.len(), SeqCst);
            Ok(())
        }
    })
    .await;
    for front in Front::all(app, &[]).await {
        assert_eq!(ask(front.address, get("/")).await.status(), 200);
        for (method, outcome, times) in [("PUT", (200, ""), 2), ("POST", (502, "unanswered"), 1)] {
            let request = format!("{method} / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx");
            assert_eq!(ask(front.address, request).await.outcome(), outcome, "{}", front.name);
            assert_eq!(deliveries.swap(0, SeqCst), times, "{method} through the {}", front.name);
        }
    }
}

#[tokio::test]
async fn callers_who_leave_at_any_stage_leak_no_slot_and_no_count() {
    let gate = Tidegate::app("", "container-concurrency: 1, max-scale: 1").await;
    let upload = |size| {
        format!(
            "POST /?id=upload HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n{}",
            "x".repeat(size)
        )
    };
    let tunnel =
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n".to_owned();
    for first in [get("/?gate=never"), upload(10), tunnel] {
        let holder = Peer::asking(gate.traffic, first).await;
        gate.until("it has the slot", |app| app.in_flight == 1).await;
        let pipelined = get("/?id=left").repeat(2);
        let waiters = join_all(
            [get("/?id=left"), upload(40_000), pipelined].map(|it| Peer::asking(gate.traffic, it)),
        )
        .await;
        gate.until("the others wait", |app| app.queued == 3).await;
        drop(waiters);
        gate.until("the waiters have left", |app| app.queued == 0).await;
        drop(holder);
        gate.until("the slot is free", |app| app.in_flight == 0).await;
    }
    assert_eq!(gate.get("/").await.status(), 200);
    assert!(gate.yard.request_ids().iter().all(|id| id == "-"));
    gate.until_zero().await;
}

#[tokio::test]
async fn a_caller_who_stops_reading_holds_one_slot_until_the_idle_timeout() {
    let app = serve(async |mut peer: Peer| {
        while peer.request().await?.target() != "/endless" {
            peer.send(OK).await?;
        }
        peer.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").await?;
        loop {
            peer.send_chunk([0; 65_536]).await?;
        }
    })
    .await;
    for front in Front::all(app, &["container-concurrency=1", "idle-timeout=500ms"]).await {
        let mut slow = Peer::asking(front.address, get("/endless")).await;
        let head = slow.head().await.unwrap();
        assert_eq!(ask(front.address, get("/")).await.status(), 200);
        assert!(slow.body(head).await.is_err(), "{}", front.name);
    }
}

#[tokio::test]
async fn running_out_of_descriptors_kills_nothing_and_starves_no_other_service() {
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -n 256 && exec \"$0\" \"$@\""]).arg(binary("tidegate"));
    let gate = Tidegate::up_with(
        limited,
        "app: {hosts: test, command: APP, settings: {container-concurrency: 1, max-scale: 1}}
         other: {hosts: other, command: APP}",
    )
    .await;
    let mut crowd = Vec::new();
    for _ in 0..400 {
        let mut caller = Peer::asking(gate.traffic, get("/?gate=done")).await;
        // Those who are refused leave, as real clients do.
        if timeout(Duration::from_millis(2), caller.is_closed()).await.is_err() {
            crowd.push(caller);
        }
    }
    assert!(crowd.len() < 400);
    until("the other service answers", async || gate.get("other/").await.status() == 200).await;

    let idlers = join_all((0..300).map(|_| Peer::connect(gate.traffic))).await;
    assert_eq!(
        Peer::connect(gate.traffic).await.reply().await.unwrap().outcome(),
        (503, "overloaded")
    );
    drop(idlers);
    gate.yard.open("done");
    let mut served = 0;
    for mut caller in crowd {
        let reply = caller.reply().await.unwrap();
        assert!(matches!(reply.status(), 200 | 503), "{}", reply.text());
        served += u32::from(reply.status() == 200);
    }
    assert!(served > 100, "{served}");
}

#[tokio::test]
async fn a_caller_who_leaves_mid_reply_with_its_upload_backed_up_frees_its_slot() {
    let app = serve(async |mut peer: Peer| {
        if peer.head().await?.target() == "/" {
            return peer.send(OK).await;
        }
        peer.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").await?;
        std::future::pending().await
    });
    for front in Front::all(app.await, &["container-concurrency=1"]).await {
        let head = "PUT /stall HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000000\r\n\r\n";
        let mut caller = Peer::asking(front.address, head).await;
        caller.head().await.unwrap();
        while timeout(Duration::from_millis(300), caller.send(vec![0; 1 << 20])).await.is_ok() {}
        caller.0.get_ref().set_zero_linger().unwrap();
        drop(caller);
        assert_eq!(ask(front.address, get("/")).await.status(), 200, "{}", front.name);
    }
}
