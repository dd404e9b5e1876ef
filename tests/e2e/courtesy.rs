//! Traffic that does not count, and the waiting page.

use std::time::Duration;

use futures_util::future::join_all;
use prost::Message as _;
use tidegate_proto::link::Stat;
use tidegate_tests::{
    Front, Peer, Tidegate, Yard, ask, free_address, get, post, sealed, serve, until, until_some,
};

const MONITOR: &str =
    "GET / HTTP/1.1\r\nHost: test\r\nUser-Agent: Mozilla/5.0 (uptimerobot)\r\n\r\n";

fn browser(host: &str) -> String {
    format!("GET /?id=browser HTTP/1.1\r\nHost: {host}\r\nAccept: text/html,*/*\r\n\r\n")
}

#[tokio::test]
async fn r25_checks_neither_wake_a_service_nor_keep_it_up() {
    let rules = "ignore-paths: [/healthz, /status/*], ignore-user-agents: UptimeRobot";
    let gate =
        Tidegate::app("", &format!("{rules}, ignore-status: 203, ignore-body: asleep, container-concurrency: 1, max-scale: 1")).await;
    for check in [&*get("/healthz"), &get("/status/db?full=1"), MONITOR] {
        let reply = ask(gate.traffic, check).await;
        assert_eq!((reply.status(), reply.text()), (203, "asleep"));
    }
    assert_eq!(gate.service("app").await.desired, 0);

    assert_eq!(gate.get("/healthz/not").await.status(), 200);
    assert!(ask(gate.traffic, MONITOR).await.text().starts_with("v1 "));
    // At any moment, one of these is at the app and another waits for it.
    until("it has gone to zero", async || {
        for reply in join_all([(); 4].map(|()| gate.get("/healthz?ms=500"))).await {
            assert!(matches!(reply.outcome(), (200 | 203, "")), "{}", reply.text());
        }
        let app = gate.service("app").await;
        app.desired + app.ready + app.stopping == 0
    })
    .await;
    assert_eq!(gate.get("/healthz").await.field("tidegate-at-zero"), Some("true"));
    assert_eq!((gate.counts("app").await, gate.yard.entries("start").len()), (vec![1, 0], 1));
    assert_eq!(gate.yard.entries("term")[0].at_once, 0, "a check was cut off");
}

#[tokio::test]
async fn r25_a_monitor_hears_of_a_start_that_fails() {
    let gate =
        Tidegate::up("app: {command: 'false', settings: {min-scale: 1, ignore-paths: /up}}").await;
    until("it is told", async || gate.get("/up").await.outcome() == (503, "unavailable")).await;
}

#[tokio::test]
async fn r25_a_sidecar_reports_no_load_for_checks_that_come_directly() {
    let app = serve(async |mut peer: Peer| {
        peer.request().await?;
        peer.send("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n").await?;
        std::future::pending().await
    });
    let stats = free_address();
    let front = Front::sidecar(app.await, &["ignore-paths=/a,/b", &format!("stats={stats}")]).await;
    let mut held = Vec::new();
    for path in ["/a", "/b", "/real"] {
        held.push_mut(Peer::asking(front.address, get(path)).await).head().await.unwrap();
    }
    let settled = until_some("a whole second is measured", async || {
        let stat = Stat::decode(&*ask(stats, get("/")).await.body).unwrap();
        Some(stat).filter(|it| it.average_concurrent_requests > 0.0 && it.request_count == 0.0)
    });
    assert!((settled.await.average_concurrent_requests - 1.0).abs() < 0.01);
}

#[tokio::test]
async fn r39_a_browser_gets_a_page_while_an_api_call_is_held() {
    let gate = Tidegate::app("--start-gate go", "waiting-page-after: 500ms").await;
    let asked = tokio::time::Instant::now();
    let page = ask(gate.traffic, browser("test")).await;
    assert!(asked.elapsed() >= Duration::from_millis(500));
    assert_eq!(page.outcome(), (503, "starting"));
    let fields = ["cache-control", "refresh", "content-type"].map(|name| page.field(name).unwrap());
    assert_eq!(fields, ["no-store", "1", "text/html; charset=utf-8"]);
    assert!(page.text().contains("<h1>Starting app</h1>"));
    gate.until("the start goes on with nobody waiting", |app| app.starting == 1 && app.queued == 0)
        .await;

    let script = browser("test")
        .replace("browser", "script")
        .replace("Accept", "Sec-Fetch-Mode: cors\r\nAccept");
    let held =
        [Peer::asking(gate.traffic, post("")).await, Peer::asking(gate.traffic, script).await];
    assert_eq!(ask(gate.traffic, browser("test")).await.status(), 503);
    gate.yard.open("go");
    for mut caller in held {
        assert_eq!(caller.reply().await.unwrap().status(), 200);
    }
    assert_eq!((gate.yard.entries("start").len(), gate.yard.request_ids().len()), (1, 2));
    assert_eq!(ask(gate.traffic, browser("test")).await.status(), 200);
}

#[tokio::test]
async fn r39_a_page_of_ones_own_gets_no_markup_from_a_caller() {
    let yard = Yard::default();
    yard.write("page.html", "\u{feff}<p title='{host}'>{service} wacht auf ☕</p>");
    let service = "app: {command: APP --start-gate never, waiting-page-file: page.html, settings: {waiting-page-after: 100ms}}";
    let gate = Tidegate::up_in(yard, sealed(), &[], service).await;
    for (host, shown) in [("shop.example:80", "shop.example:80"), ("a'onfocus=x", "")] {
        let page = ask(gate.traffic, browser(host)).await;
        assert_eq!(page.text(), format!("<p title='{shown}'>app wacht auf ☕</p>"));
    }
}

#[tokio::test]
async fn r39_pages_that_outgrow_a_frame_of_the_link_still_arrive() {
    let yard = Yard::default();
    yard.write("page.html", format!("{{service}}{}", ".".repeat(250_000)));
    let rest = "command: APP --start-gate never, waiting-page-file: page.html, settings: {waiting-page-after: 100ms}";
    let services: String = (100..400).map(|n| format!("s{n}: {{hosts: s{n}, {rest}}}\n")).collect();
    let gate = Tidegate::up_in(yard, sealed(), &[], &services).await;
    for name in ["s100", "s399"] {
        assert!(ask(gate.traffic, browser(name)).await.text().starts_with(name));
    }
}
