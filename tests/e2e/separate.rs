//! `activator`, `autoscaler` and `queue-proxy` as three programs.

use std::{net::SocketAddr, process::Command, sync::Arc};

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use prost::Message as _;
use rustix::process::Signal;
use tidegate_proto::link::{Replica, Route, Routes, ServiceName, WireStatMessages};
use tidegate_tests::{
    Front, Load, Peer, Process, Tidegate, Yard, ask, binary, free_address, get, is_running,
    patiently, post, serve, status, until,
};
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
};
use tokio_tungstenite::tungstenite::Message;
use tokio_util::task::AbortOnDropHandle;

pub(crate) struct Autoscaler {
    pub(crate) process: Process,
    link: SocketAddr,
    pub(crate) admin: SocketAddr,
}

async fn autoscaler(yard: &Yard, link: SocketAddr, services: &str) -> Autoscaler {
    autoscaler_with(yard, link, services, &[]).await
}

pub(crate) async fn autoscaler_with(
    yard: &Yard,
    link: SocketAddr,
    services: &str,
    flags: &[String],
) -> Autoscaler {
    let admin = free_address();
    let file = yard.write("t.yaml", Tidegate::file(free_address(), admin, services));
    let mut command = Command::new(binary("autoscaler"));
    command.args(flags);
    let process = Process::listening(command.arg(file).arg(format!("--link={link}")), admin).await;
    Autoscaler { process, link, admin }
}

async fn activator(link: SocketAddr) -> (Process, SocketAddr) {
    activator_with(link, &[]).await
}

pub(crate) async fn activator_with(link: SocketAddr, flags: &[String]) -> (Process, SocketAddr) {
    let (address, mut command) = (free_address(), Command::new(binary("activator")));
    command.args([format!("--listen={address}"), format!("--autoscaler={link}")]).args(flags);
    (Process::listening(&mut command, address).await, address)
}

/// Carries one link, until it is dropped.
async fn cable(from: SocketAddr, to: SocketAddr) -> AbortOnDropHandle<()> {
    let listener = TcpListener::bind(from).await.unwrap();
    AbortOnDropHandle::new(tokio::spawn(async move {
        let (mut near, _) = listener.accept().await.unwrap();
        _ = copy_bidirectional(&mut near, &mut TcpStream::connect(to).await.unwrap()).await;
    }))
}

#[tokio::test]
async fn the_three_programs_scale_from_zero_and_back() {
    let (yard, link) = (Yard::default(), free_address());
    let (mut gate, traffic) = activator(link).await;
    let mut early = Peer::asking(traffic, post("")).await;
    let mut scaler = autoscaler(
        &yard,
        link,
        "app: {command: APP, settings: {container-concurrency: 2, max-scale: 3}}",
    )
    .await;
    assert_eq!(early.reply().await.unwrap().status(), 200);

    let (load, app) =
        (Load::start(traffic, 12, 100), async || status(scaler.admin).await.services.remove(0));
    until("it has grown", async || app().await.ready == 3).await;
    load.finish().await;
    until("it is at zero", async || !yard.entries("start").iter().any(|it| is_running(it.pid)))
        .await;
    assert_eq!(ask(traffic, post("")).await.status(), 200);

    for process in [&mut gate, &mut scaler.process] {
        process.signal(Signal::TERM);
        assert!(process.exit().await.success());
    }
    assert_eq!((yard.entries("start").len(), yard.entries("term").len()), (4, 4));
    yard.assert_orderly(2);
}

#[tokio::test]
async fn a_changed_limit_reaches_a_running_sidecar_and_two_activators_cannot_exceed_it() {
    let service = |limit| {
        format!("app: {{command: APP, settings: {{container-concurrency: {limit}, max-scale: 1}}}}")
    };
    let yard = Yard::default();
    let scaler = autoscaler(&yard, free_address(), &service(1)).await;
    let gates = [activator(scaler.link).await, activator(scaler.link).await];
    let mut loads = gates.each_ref().map(|(_, traffic)| Load::start(*traffic, 4, 10));
    loads[0].advance(50).await;
    yard.assert_orderly(1);
    yard.write("t.yaml", Tidegate::file(free_address(), scaler.admin, &service(3)));
    until("three run at once", async || yard.entries("request").iter().any(|it| it.at_once == 3))
        .await;
    for load in loads {
        load.finish().await;
    }
    yard.assert_orderly(3);
}

#[tokio::test]
async fn r8_activators_share_one_queue_and_one_that_leaves_loses_no_request() {
    let yard = Yard::default();
    let service =
        "app: {command: APP, settings: {container-concurrency: 1, min-scale: 2, max-scale: 2}}";
    let scaler = autoscaler(&yard, free_address(), service).await;
    let peer = async || {
        let flags = [
            format!("--peer-listen={}", free_address()),
            "--quiet-period=1s".into(),
            "--log-level=debug".into(),
        ];
        activator_with(scaler.link, &flags).await
    };
    let mut gates = [peer().await, peer().await];
    for (process, _) in &gates {
        process.says("is ready").await;
    }
    until("both are ready", async || status(scaler.admin).await.services[0].ready == 2).await;

    // By itself, each activator would give its request to the oldest replica.
    let mut callers = Vec::new();
    for (count, (_, traffic)) in (1..).zip(&gates) {
        callers.push(Peer::asking(*traffic, post("gate=end")).await);
        yard.awaited(count, "request").await;
    }
    let mut load = Load::start(gates[1].1, 4, 10);
    gates[0].0.signal(Signal::TERM);
    gates[0].0.says("draining").await;
    yard.open("end");
    let [first, second] = [callers[0].reply().await.unwrap(), callers[1].reply().await.unwrap()];
    assert_eq!((first.status(), first.field("connection")), (200, Some("close")));
    assert_eq!((second.status(), second.field("connection")), (200, None));
    assert!(gates[0].0.exit().await.success());
    load.advance(50).await;
    load.finish().await;
    yard.assert_orderly(1);
}

#[tokio::test]
async fn the_link_opens_only_to_its_token() {
    let yard = Yard::default();
    let flag = |name, token| [format!("--link-token-file={}", yard.write(name, token).display())];
    let scaler = autoscaler_with(
        &yard,
        free_address(),
        "app: {command: APP}",
        &flag("theirs", "the-right-token-1\n"),
    )
    .await;
    activator(scaler.link).await.0.says("401").await;
    let (gate, traffic) = activator_with(scaler.link, &flag("ours", "the-right-token-2")).await;
    gate.says("401").await;
    yard.write("ours", "the-right-token-1");
    assert_eq!(ask(traffic, get("/")).await.status(), 200);
}

#[tokio::test]
async fn a_cut_link_stops_no_traffic_causes_no_dip_and_strands_no_request() {
    let (yard, near) = (Yard::default(), free_address());
    let services = "app: {hosts: test, command: APP, settings: {container-concurrency: 2, max-scale: 3, target-burst-capacity: -1}}
                    cold: {hosts: cold, command: APP}";
    let scaler = autoscaler(&yard, free_address(), services).await;
    let link = cable(near, scaler.link).await;
    let (_gate, traffic) = activator(near).await;
    let (mut load, app) =
        (Load::start(traffic, 8, 100), async || status(scaler.admin).await.services.remove(0));
    until("it has grown", async || app().await.ready == 3).await;

    drop(link);
    scaler.process.says("lost the link").await;
    let mut held = Peer::asking(traffic, get("cold/")).await;
    until("the windows are empty", async || app().await.load == 0.0 && !app().await.panicking)
        .await;
    load.advance(200).await;

    let _link = cable(near, scaler.link).await;
    assert_eq!(held.reply().await.unwrap().status(), 200);
    until("the load is seen again", async || app().await.load > 7.0).await;
    load.finish().await;
    assert_eq!(yard.entries("term"), []);
}

#[tokio::test]
async fn r28_nothing_shrinks_while_an_activator_is_frozen() {
    let settings = "policy: stabilized, container-concurrency: 1, max-scale: 3, interval: 1s, window: 2s, \
                    upscale-stabilization-period: 1s, downscale-stabilization-period: 2s";
    let (yard, service) =
        (Yard::default(), format!("app: {{command: APP, settings: {{{settings}}}}}"));
    let scaler = autoscaler(&yard, free_address(), &service).await;
    let ((_gate, traffic), (frozen, _)) =
        (activator(scaler.link).await, activator(scaler.link).await);
    let (load, app) =
        (Load::start(traffic, 6, 100), async || status(scaler.admin).await.services.remove(0));
    until("it has grown", async || app().await.ready == 3).await;

    // The callers may be stuck at the frozen one, for all that the autoscaler knows.
    frozen.signal(Signal::STOP);
    load.finish().await;
    scaler.process.says("lost the link").await;
    assert_eq!(app().await.desired, 3);
    frozen.signal(Signal::CONT);
    until("it shrinks", async || app().await.desired < 3).await;
}

#[tokio::test]
async fn requests_wait_through_a_restart_of_the_autoscaler() {
    let (yard, link, services) = (Yard::default(), free_address(), "app: {command: APP}");
    let mut first = autoscaler(&yard, link, services).await;
    let (_gate, traffic) = activator(link).await;
    let mut load = Load::start(traffic, 4, 20);
    load.advance(50).await;
    first.process.signal(Signal::TERM);
    assert!(first.process.exit().await.success());
    let _second = autoscaler(&yard, link, services).await;
    load.advance(50).await;
    load.finish().await;
    yard.assert_orderly(4);
}

#[tokio::test]
async fn r6_an_activator_works_around_dead_replicas_with_frozen_routes() {
    let seen = Arc::new(Mutex::new(0));
    let count = seen.clone();
    let app = serve(move |mut peer| {
        let count = count.clone();
        async move {
            loop {
                peer.request().await?;
                *count.lock() += 1;
                peer.send("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await?;
            }
        }
    })
    .await;
    let (mut doomed, sound) = (Front::sidecar(app, &[]).await, Front::sidecar(app, &[]).await);
    let hanging = serve(|peer| async move {
        let _open = peer;
        std::future::pending().await
    });
    let replicas =
        [("hanging", hanging.await), ("doomed", doomed.address), ("sound", sound.address)].map(
            |(id, address)| Replica {
                id: id.into(),
                address: address.to_string(),
                draining: false,
            },
        );
    let route = Route {
        service: Some(ServiceName::local("app")),
        hosts: vec!["*".into()],
        queue_depth: 100,
        replicas: replicas.into(),
        ..Route::default()
    };

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (_gate, traffic) = activator(listener.local_addr().unwrap()).await;
    let mut link =
        tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await.unwrap();
    let routes = Routes { complete: true, routes: vec![route], ..Routes::default() };
    link.send(Message::binary(routes.encode_to_vec())).await.unwrap();
    let mut unreachable_are = async |expected: &[&str]| loop {
        let Message::Binary(frame) = patiently(link.next()).await.unwrap().unwrap() else {
            continue;
        };
        let usage = WireStatMessages::decode(frame).unwrap().messages.remove(0).usage.unwrap();
        if usage.replicas.iter().filter(|it| it.unreachable).map(|it| &it.id).eq(expected) {
            return;
        }
    };
    let batch = async || {
        let mut load = Load::start(traffic, 4, 0);
        load.advance(100).await;
        load.finish().await
    };

    unreachable_are(&["hanging"]).await;
    let before = batch().await;
    doomed.process.signal(Signal::KILL);
    doomed.process.exit().await;
    let after = batch().await;
    unreachable_are(&["hanging", "doomed"]).await;
    assert_eq!(*seen.lock(), before + after);
}
