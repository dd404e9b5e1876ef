//! Replicas as processes: how they stop, and that none is left behind.

use std::process::Command;

use rustix::process::Signal;
use tidegate_tests::{Peer, Tidegate, binary, get, is_running, until};
use tokio::net::TcpStream;

const UPGRADE: &str =
    "GET / HTTP/1.1\r\nHost: test\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n";

/// The app is a grandchild, under a shell that does not pass signals on, and it ignores SIGTERM.
async fn stubborn(settings: &str) -> (Tidegate, u32) {
    let gate = Tidegate::up(&format!(
        "app: {{command: [sh, -c, 'APP --ignore-term; true'], settings: {{{settings}}}}}"
    ))
    .await;
    assert_eq!(gate.get("/").await.status(), 200);
    let pid = gate.yard.entries("start")[0].pid;
    (gate, pid)
}

#[tokio::test]
async fn sigkill_leaves_no_orphan_even_under_a_shell() {
    let (gate, pid) = stubborn("").await;
    gate.process.signal(Signal::KILL);
    until("the app is gone", async || !is_running(pid)).await;
}

#[tokio::test]
async fn an_app_that_ignores_sigterm_is_killed_after_the_grace_period() {
    let (mut gate, pid) = stubborn("termination-grace-period: 500ms").await;
    gate.process.signal(Signal::TERM);
    assert!(gate.process.exit().await.success());
    assert_eq!((gate.yard.entries("term").len(), is_running(pid)), (1, false));
}

#[tokio::test]
async fn a_second_signal_stops_at_once() {
    let (mut gate, pid) = stubborn("termination-grace-period: 1h").await;
    gate.process.signal(Signal::INT);
    gate.yard.awaited(1, "term").await;
    gate.process.signal(Signal::INT);
    assert_eq!(gate.process.exit().await.code(), Some(1));
    until("the app is gone", async || !is_running(pid)).await;
}

#[tokio::test]
async fn a_stop_finishes_running_and_queued_requests() {
    let mut gate = Tidegate::app("", "container-concurrency: 1, max-scale: 1").await;
    let callers = [
        Peer::asking(gate.traffic, get("/?id=1&gate=done")).await,
        Peer::asking(gate.traffic, get("/?id=2&gate=done")).await,
    ];
    let mut idle = Peer::connect(gate.traffic).await;
    gate.until("one waits", |app| app.queued == 1 && app.in_flight == 1).await;
    gate.process.signal(Signal::TERM);
    until("the port is closed", async || TcpStream::connect(gate.traffic).await.is_err()).await;
    assert!(idle.is_closed().await);
    gate.yard.open("done");
    for mut caller in callers {
        let reply = caller.reply().await.unwrap();
        assert_eq!((reply.status(), reply.field("connection")), (200, Some("close")));
    }
    assert!(gate.process.exit().await.success());
    gate.yard.assert_orderly(1);
}

#[tokio::test]
async fn r12_a_retired_replica_keeps_its_tunnels_until_the_drain_limit() {
    let service = |version| {
        format!("app: {{command: APP --version {version}, settings: {{drain-timeout: 5s}}}}")
    };
    let gate = Tidegate::up(&service("v1")).await;
    let (mut polite, mut endless) =
        (Peer::asking(gate.traffic, UPGRADE).await, Peer::asking(gate.traffic, UPGRADE).await);
    assert_eq!(
        [polite.head().await.unwrap().status(), endless.head().await.unwrap().status()],
        [101; 2]
    );
    let old = gate.yard.entries("start")[0].pid;

    gate.rewrite(&service("v2"));
    gate.until("the old replica drains", |app| app.stopping == 1).await;
    assert!(gate.get("/").await.text().starts_with("v2"));
    for tunnel in [&mut polite, &mut endless] {
        tunnel.send("ping").await.unwrap();
        assert_eq!(tunnel.bytes(4).await.unwrap(), b"ping");
    }
    drop(polite);
    assert!(endless.bytes(1).await.is_err());
    until("the old replica exits", async || !is_running(old)).await;
    gate.process.says("app-1 has not drained within `drain-timeout`").await;
}

#[tokio::test]
async fn the_port_the_environment_and_the_folder_reach_the_command() {
    let script = "echo \"$0 $PORT $URL $WORDS\" > seen; exec APP";
    let gate = Tidegate::up(&format!(
        "app: {{command: [sh, -c, '{script}', '{{port}}'], env: {{URL: ':{{port}}', WORDS: '${{UNSET:-a; b}}'}}}}"
    ))
    .await;
    gate.get("/").await;
    let seen = std::fs::read_to_string(gate.yard.path().join("seen")).unwrap();
    let port: u16 = seen.split(' ').next().unwrap().parse().unwrap();
    assert_eq!(seen, format!("{port} {port} :{port} a; b\n"));
}

#[tokio::test]
async fn a_request_that_a_stop_cannot_wait_for_is_refused() {
    let mut gate = Tidegate::app("--start-gate never", "").await;
    let mut caller = Peer::asking(gate.traffic, get("/")).await;
    gate.until("it waits", |app| app.queued == 1).await;
    gate.process.signal(Signal::TERM);
    assert_eq!(caller.reply().await.unwrap().text(), "the service is unavailable: shutting down\n");
    gate.process.says("app-1 is not ready after 10s; its $PORT is").await;
    assert!(gate.process.exit().await.success());
}

#[tokio::test]
async fn a_stalled_log_reader_stops_neither_traffic_nor_the_exit() {
    let mut stalled = Command::new("sh");
    let script = "fifo=$(dirname \"$2\")/fifo; mkfifo \"$fifo\"; exec \"$0\" \"$@\" 2<>\"$fifo\"";
    stalled.args(["-c", script]).arg(binary("tidegate"));
    let services = "noisy: {hosts: noisy, command: [sh, -c, 'yes >&2 & exec APP']}
                    app: {hosts: test, command: APP}";
    let mut gate = Tidegate::up_with(stalled, services).await;
    assert_eq!([gate.get("noisy/").await.status(), gate.get("/").await.status()], [200; 2]);
    gate.until("the control loop runs", |app| app.ready == 1).await;
    gate.process.signal(Signal::TERM);
    assert!(gate.process.exit().await.success());
}
