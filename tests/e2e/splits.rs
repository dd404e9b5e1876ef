//! Traffic splits, with periods of seconds.

use std::net::SocketAddr;

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};
use tidegate_tests::{
    Certificates, Message, Peer, StandIn, Tidegate, Yard, ask, free_address, get, metric, post,
    reply, sealed, status, until, until_some,
};

use crate::separate::{activator_with, autoscaler_with};

const TOKEN: &str = "a-token-of-some-length";
const HANGS: u16 = 0;
const HANGS_UP: u16 = 1;

struct Provider {
    status: u16,
    requests: Vec<Message>,
}

async fn provider(status: u16) -> StandIn<Provider> {
    let answer = |it: &mut Provider, request: &Message| {
        it.requests.push(request.clone());
        match it.status {
            HANGS => None,
            HANGS_UP => Some(String::new()),
            status => reply(status, &[], "from the provider"),
        }
    };
    StandIn::start(Provider { status, requests: Vec::new() }, answer).await
}

/// The split `sms`, between the URL `a` and the service `app`.
fn file(a: SocketAddr, app_arguments: &str, rest: &str) -> String {
    let backends = format!("[{{name: a, url: 'http://{a}'}}, {{service: app}}]");
    format!("app: {{command: APP {app_arguments}}}\nsplits:\nsms: {{backends: {backends}, {rest}}}")
}

async fn weights(admin: SocketAddr) -> Vec<u32> {
    status(admin).await.splits[0].backends.iter().map(|it| it.weight).collect()
}

/// Each reason, with the weight that it left `a`.
async fn changes(gate: &Tidegate) -> Vec<String> {
    let brief =
        |it: &Value| format!("{} {}", it["reason"].as_str().unwrap(), it["backends"][0]["weight"]);
    gate.decisions("sms").await.iter().map(brief).collect()
}

/// How many of 200 requests go to `a`.
async fn sample(traffic: SocketAddr) -> usize {
    let mut count = 0;
    for _ in 0..200 {
        count += usize::from(ask(traffic, post("")).await.field("tidegate-backend") == Some("a"));
    }
    count
}

async fn call(admin: SocketAddr, path: &str, fields: &str, body: Value) -> u16 {
    let body = body.to_string();
    let head = format!("POST /splits/{path} HTTP/1.1\r\nHost: {admin}\r\n{fields}");
    ask(admin, format!("{head}Content-Length: {}\r\n\r\n{body}", body.len())).await.status()
}

#[tokio::test]
async fn a_failing_backend_steps_to_zero_is_probed_and_recovers() {
    let a = provider(500).await;
    let gate =
        Tidegate::up(&file(a.address, "", "settings: {hold-off: 1s, restore-after: 5s}")).await;
    let until_changes = async |count: usize| {
        until("the weights have moved", async || {
            join_all((0..5).map(|_| ask(gate.traffic, post("")))).await;
            status(gate.admin).await.splits[0].changes.values().sum::<u64>() >= count as u64
        })
        .await;
    };
    until_changes(7).await;
    a.state().status = 200;
    until_changes(12).await;

    let down = ["failure 40", "failure 30", "failure 20", "failure 10", "failure 0"];
    let up = ["restore 10", "restore 20", "restore 30", "restore 40", "restore 50"];
    assert_eq!(changes(&gate).await, [&down[..], &["restore 10", "failure 0"], &up].concat());
    assert!((60..140).contains(&sample(gate.traffic).await));
    let explained = gate.command("explain sms").await.unwrap();
    assert!(explained.contains("Weights are now a 40, app 60. a failed: it answered 500."));
    assert_eq!(metric(gate.admin, "tidegate_split_changes_total", &["reason=failure"]).await, 6.0);
    assert_eq!(metric(gate.admin, "tidegate_split_weight", &["backend=a"]).await, 50.0);
}

#[tokio::test]
async fn only_a_request_that_was_never_sent_goes_to_another_backend() {
    let gate = Tidegate::up(&file(free_address(), "", "")).await;
    until("the closed port is cut", async || {
        assert_eq!(ask(gate.traffic, post("")).await.outcome(), (200, ""));
        weights(gate.admin).await == [40, 60]
    })
    .await;

    for (fault, expected) in
        [(HANGS_UP, (502, "unanswered")), (HANGS, (504, "response-start-timeout"))]
    {
        let a = provider(fault).await;
        let gate =
            Tidegate::up(&file(a.address, "", "settings: {response-start-timeout: 300ms}")).await;
        let replies = join_all((0..40).map(|_| ask(gate.traffic, post("")))).await;
        let failed = replies.iter().filter(|it| it.outcome() == expected).count();
        assert!(failed > 0 && failed + gate.yard.request_ids().len() == 40);
        until("it is cut", async || weights(gate.admin).await == [40, 60]).await;
    }
}

#[tokio::test]
async fn unfinished_requests_are_slow_but_a_cold_start_and_a_429_are_not() {
    let a = provider(429).await;
    let settings = "settings: {slow-after: 1s, slow-window: 1m, slow-check-interval: 1s}";
    let gate = Tidegate::up(&file(a.address, "--start-ms 4000", settings)).await;
    join_all((0..30).map(|_| ask(gate.traffic, post("")))).await;
    assert_eq!(changes(&gate).await, [""; 0]);

    a.state().status = HANGS;
    let _held = join_all((0..100).map(|_| Peer::asking(gate.traffic, post("")))).await;
    until("it is cut", async || weights(gate.admin).await != [50, 50]).await;
    assert_eq!(changes(&gate).await, ["slow 40"]);
}

#[tokio::test]
async fn a_caller_who_stalls_is_not_the_backends_fault() {
    let a = provider(200).await;
    let timers =
        "response-start-timeout: 3s, slow-after: 1s, slow-window: 1m, slow-check-interval: 1s";
    let file = file(a.address, "", &format!("settings: {{{timers}}}"))
        .replace("{service: app}", "{service: app, weight: 0}");
    let gate = Tidegate::up(&file).await;
    let stalled = ask(gate.traffic, post("").replace("Length: 4", "Length: 9")).await;
    assert_eq!(stalled.outcome(), (504, "response-start-timeout"));
    a.state().status = 502;
    ask(gate.traffic, post("")).await;
    let first =
        until_some("it is cut", async || gate.decisions("sms").await.into_iter().next()).await;
    assert!(first["text"].to_string().contains("it answered 502"), "{first}");
}

#[tokio::test]
async fn callbacks_need_their_token_and_cut_a_backend_that_does_not_deliver() {
    let settings =
        "{slow-after: 1s, slow-delivery-after: 1s, slow-window: 1m, slow-check-interval: 1s}";
    let rest = format!("callback-token: {TOKEN}, settings: {settings}");
    let gate = Tidegate::up(&file(free_address(), "", &rest)).await;
    let bearer = format!("Authorization: Bearer {TOKEN}\r\n");
    let report = async |fields: &str, body| call(gate.admin, "sms/deliveries", fields, body).await;
    let sent = |id, backend| json!({"id": id, "status": "sent", "backend": backend});
    assert_eq!(report("", sent("1", "a")).await, 401);
    assert_eq!(report("Authorization: Bearer wrong\r\n", sent("1", "a")).await, 401);
    assert_eq!(report(&bearer, json!([sent("0", "app"), sent("1", "nobody")])).await, 400);
    assert_eq!(report(&bearer, json!({"id": "2", "status": "delivered"})).await, 204);
    assert_eq!(report(&bearer, json!([sent("1", "a"), sent("2", "app")])).await, 204);
    until("it is cut", async || weights(gate.admin).await != [50, 50]).await;
    assert_eq!(changes(&gate).await, ["slow-delivery 40"]);
}

#[tokio::test]
async fn an_operator_steers_a_fixed_split_and_a_restart_keeps_that() {
    let a = provider(500).await;
    let mut gate = Tidegate::up(&file(a.address, "", "adaptive: false")).await;
    let table = gate.command("split sms a=100").await.unwrap();
    assert_eq!(
        table.lines().last().unwrap().split_whitespace().collect::<Vec<_>>(),
        ["sms", "app", "0", "50", "fixed"]
    );
    until("a gets all", async || sample(gate.traffic).await == 200).await;
    gate.command("split sms --disable a").await.unwrap();
    gate.process.signal(Signal::TERM);
    gate.restart().await;
    assert_eq!(sample(gate.traffic).await, 0);
    assert_eq!(changes(&gate).await, ["operator 100", "operator 100"]);

    assert!(gate.command("split sms a=70 app=40").await.unwrap_err().contains("add up to 110"));
    assert!(gate.command("split sms b=1").await.unwrap_err().contains("it has `a`, `app`"));
    gate.command("split sms --disable app").await.unwrap();
    until("none is left", async || gate.get("/").await.outcome() == (503, "unavailable")).await;
    assert_eq!(
        metric(gate.admin, "tidegate_split_requests_total", &["error=unavailable"]).await,
        1.0
    );
}

#[tokio::test]
async fn activators_agree_and_a_web_page_needs_the_token() {
    let (a, yard, link) = (provider(200).await, Yard::default(), free_address());
    let file = file(a.address, "", "settings: {step: 50}");
    let scaler = autoscaler_with(&yard, link, &file, &[]).await;
    let [first, second] = [activator_with(link, &[]).await, activator_with(link, &[]).await];
    a.state().status = 503;
    until("one activator has seen enough", async || {
        ask(first.1, post("")).await;
        weights(scaler.admin).await == [0, 100]
    })
    .await;
    until("the other follows", async || sample(second.1).await == 0).await;

    let (page, change) = ("Origin: https://evil.example\r\n", json!({"weights": {"a": 30}}));
    let with_token = format!("{page}Authorization: Bearer {TOKEN}\r\n");
    assert_eq!(call(scaler.admin, "sms", &with_token, change.clone()).await, 401);
    let text = std::fs::read_to_string(yard.path().join("t.yaml")).unwrap();
    yard.write("t.yaml", format!("{text}admin-token: {TOKEN}\n"));
    scaler.process.says("reloaded").await;
    assert_eq!(call(scaler.admin, "sms", page, change.clone()).await, 401);
    assert_eq!(weights(scaler.admin).await, [0, 100]);
    assert_eq!(call(scaler.admin, "sms", &with_token, change).await, 200);
    assert_eq!(weights(scaler.admin).await, [30, 70]);
}

#[tokio::test]
async fn an_outside_backend_is_verified_and_gets_its_own_host_and_credentials() {
    let (a, certificates, yard) = (provider(200).await, Certificates::default(), Yard::default());
    let host = certificates.front(a.address).await;
    yard.write("ca.pem", &certificates.authority);
    let split = |name: &str, trust: &str| {
        let first =
            format!("url: 'https://{host}/v1/', headers: {{Authorization: Key hunter2}}, {trust}");
        format!(
            "{name}: {{hosts: {name}, backends: [{{weight: 100, {first}}}, {{weight: 0, service: app}}]}}"
        )
    };
    let file = format!(
        "app: {{command: APP}}\nsplits:\n{}\n{}",
        split("sms", "ca-file: ca.pem"),
        split("wary", "")
    );
    let gate = Tidegate::up_in(yard, sealed(), &["--access-log", "--log-level=debug"], &file).await;

    let request = "POST /send?to=1 HTTP/1.1\r\nHost: sms\r\nAuthorization: theirs\r\nContent-Length: 2\r\n\r\nhi";
    assert_eq!(ask(gate.traffic, request).await.text(), "from the provider");
    let seen = a.state().requests.remove(0);
    assert_eq!((&*seen.target(), seen.text()), ("/v1/send?to=1", "hi"));
    assert_eq!(
        [seen.field("host"), seen.field("authorization")],
        [Some(&*host), Some("Key hunter2")]
    );

    let stream = tokio::net::TcpStream::connect(gate.traffic).await.unwrap();
    let (mut sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let request =
        http::Request::put("http://sms/x").header("cookie", "a=1").header("cookie", "b=2");
    let (answer, mut body) = sender.send_request(request.body(()).unwrap(), false).unwrap();
    body.send_data("over h2".into(), true).unwrap();
    assert_eq!(answer.await.unwrap().status(), 200);
    let seen = a.state().requests.remove(0);
    assert_eq!((seen.field("cookie"), seen.text()), (Some("a=1; b=2"), "over h2"));

    for request in [get("sms/%2e%2e/admin"), get("sms/..#"), get("sms/").replace("GET", "TRACE")] {
        assert_eq!(ask(gate.traffic, request).await.outcome(), (400, "refused"));
    }
    assert!(gate.get("wary/").await.text().contains("invalid peer certificate"));
    let explained = until_some("it is cut", async || gate.decisions("wary").await.pop()).await;
    let shown = [
        gate.process.output(),
        gate.command("status --json").await.unwrap(),
        explained.to_string(),
    ];
    assert!(a.state().requests.is_empty() && !shown.concat().contains("hunter2"));
}
