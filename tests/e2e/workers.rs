//! Workers, on signals from a stand-in or a command.

use std::fs;

use rustix::process::Signal;
use serde_json::json;
use tidegate_tests::{
    Certificates, Message, StandIn, Tidegate, Yard, free_address, is_running, probe, reply, sealed,
    until,
};

const QUICK: &str = "policy: backlog, interval: 1s, cooldown: 1s";
const TOKEN: &str = "s3cret-token";

#[derive(Default)]
struct Queue {
    waiting: u32,
    running: u32,
    done: u32,
    /// Jobs that come and go between two readings.
    flow: u32,
    fault: Option<Fault>,
    readings: u32,
}

#[derive(Clone, Copy)]
enum Fault {
    HangsUp,
    Hangs,
    Nonsense,
    QuotesTheToken,
}

fn answer(queue: &mut Queue, request: &Message) -> Option<String> {
    (queue.readings, queue.done) = (queue.readings + 1, queue.done + queue.flow);
    let Queue { waiting, running, done, .. } = *queue;
    match queue.fault {
        _ if request.field("authorization") != Some(&format!("Bearer {TOKEN}")) => {
            reply(401, &[], "")
        }
        None => {
            reply(200, &[], json!({"q": [{"waiting": waiting, "running": running, "done": done}]}))
        }
        Some(Fault::HangsUp) => Some(String::new()),
        Some(Fault::Hangs) => None,
        Some(Fault::Nonsense) => reply(200, &[], json!({"q": [{"waiting": "many"}]})),
        Some(Fault::QuotesTheToken) => {
            reply(500, &[], json!({"message": format!("{TOKEN} broke us")}))
        }
    }
}

fn source(url: &str) -> String {
    format!(
        "http: {{url: '{url}', token: {TOKEN}, timeout: 2s, field: 'q[0].waiting', \
         in-flight-field: /q/0/running, passed-field: q.0.done}}"
    )
}

fn worker(name: &str, queue: &StandIn<Queue>, settings: &str) -> String {
    let source = source(&format!("http://{}/", queue.address));
    format!(
        "{name}: {{worker: true, command: sleep 600, settings: {{{QUICK}, {settings}}}, \
         signals: {{jobs: {{per-replica: 10, {source}}}}}}}\n"
    )
}

async fn after_readings(queue: &StandIn<Queue>, count: u32) {
    let goal = queue.state().readings + count;
    until("the queue has been read", async || queue.state().readings >= goal).await;
}

#[tokio::test]
async fn r33_a_worker_stays_while_work_is_in_flight_or_flows() {
    let queue = StandIn::start(Queue { waiting: 1, ..Queue::default() }, answer).await;
    let gate = Tidegate::up(&worker("app", &queue, "")).await;
    gate.until("a worker runs", |app| app.ready == 1).await;
    for (running, flow) in [(1, 0), (0, 20)] {
        *queue.state() = Queue { running, flow, ..Queue::default() };
        after_readings(&queue, 5).await;
    }
    assert_eq!(gate.counts("app").await, [1]);
    queue.state().flow = 0;
    gate.until_zero().await;
}

#[tokio::test]
async fn r34_an_unreadable_source_holds_the_count_or_lifts_it_to_the_fallback() {
    let [idle, busy, sound] =
        [0, 50, 0].map(|waiting| StandIn::start(Queue { waiting, ..Queue::default() }, answer));
    let (idle, busy, sound) = tokio::join!(idle, busy, sound);
    let services = [("idle", &idle), ("app", &busy), ("sound", &sound)];
    let services = services.map(|(name, queue)| worker(name, queue, "fallback-scale: 2"));
    let gate = Tidegate::up(&services.concat()).await;
    gate.until("it has grown", |app| app.ready == 5).await;

    for (step, (fault, cause)) in (1..).zip([
        (Fault::HangsUp, "cannot reach 127.0.0.1:"),
        (Fault::Hangs, "no answer within 2s"),
        (Fault::Nonsense, "the reply has no number"),
        (Fault::QuotesTheToken, "500 Internal Server Error: *** broke us"),
    ]) {
        (idle.state().fault, busy.state().fault) = (Some(fault), Some(fault));
        sound.state().waiting = 10 * step;
        gate.until(cause, |app| app.error.as_ref().is_some_and(|it| it.contains(cause))).await;
        until("the other follows", async || gate.service("sound").await.ready == step).await;
    }
    until("the fallback applies", async || gate.service("idle").await.ready == 2).await;
    let explained = gate.command("explain app").await.unwrap();
    assert!(explained.contains("Now: the signal jobs cannot be read: http: "), "{explained}");

    busy.state().fault = None;
    gate.until("it has recovered", |app| app.error.is_none()).await;
    after_readings(&busy, 3).await;
    assert_eq!(gate.counts("app").await, [5]);
    let journal = fs::read_to_string(gate.yard.path().join("state/decisions.jsonl")).unwrap();
    for shown in [gate.process.output(), journal, explained] {
        assert!(!shown.contains(TOKEN), "{shown}");
    }
}

#[tokio::test]
async fn r34_the_last_value_of_a_source_that_hangs_shrinks_nothing() {
    let queue = StandIn::start(Queue { waiting: 80, ..Queue::default() }, answer).await;
    let service = worker("app", &queue, "").replace("timeout: 2s", "timeout: 8s");
    let gate = Tidegate::up(&service.replace("cooldown: 1s", "cooldown: 5s")).await;
    gate.until("it has grown", |app| app.desired == 8).await;
    queue.state().waiting = 0;
    after_readings(&queue, 1).await;
    queue.state().fault = Some(Fault::Hangs);
    let count = gate.until("the reading has failed", |app| app.error.is_some()).await.desired;
    assert_eq!(count, 8);
}

#[tokio::test]
async fn a_signal_that_has_never_answered_does_not_hold_up_another() {
    let gate = Tidegate::up(&format!(
        "app: {{worker: true, command: sleep 600, settings: {{{QUICK}}}, signals: \
         {{jobs: {{command: echo 1000}}, silent: {{command: {{run: sleep 600, timeout: 10m}}}}}}}}"
    ))
    .await;
    gate.until("it has grown", |app| app.ready == 4).await;
}

#[tokio::test]
async fn a_backlog_from_before_the_platform_answered_is_not_acted_on() {
    let queue = StandIn::start(Queue { waiting: 5000, ..Queue::default() }, answer).await;
    let source = source(&format!("http://{}/", queue.address));
    let gate = Tidegate::up(&format!(
        "app: {{exec: {{get: cat count, set: 'true {{count}}'}}, settings: {{policy: backlog}}, \
         signals: {{jobs: {{{source}}}}}}}"
    ))
    .await;
    until("the queue has been read", async || queue.state().readings > 0).await;
    queue.state().waiting = 500;
    gate.yard.write("count", "1");
    assert_eq!(gate.until("it has grown", |app| app.desired > 1).await.desired, 2);
}

#[tokio::test]
async fn a_variable_in_a_url_is_blotted_out_when_the_server_quotes_it() {
    let quote = |(): &mut (), it: &Message| reply(404, &[], json!({"message": it.target()}));
    let (server, mut command) = (StandIn::start((), quote).await, sealed());
    command.env("HOOK", TOKEN);
    let signals = format!("{{jobs: {{http: 'http://{}/hook/${{HOOK}}/depth'}}}}", server.address);
    let service =
        format!("app: {{worker: true, command: sh, settings: {{{QUICK}}}, signals: {signals}}}");
    let gate = Tidegate::up_with(command, &service).await;
    let error = gate.until("it has failed", |app| app.error.is_some()).await.error.unwrap();
    assert!(error.ends_with("/hook/***/depth"), "{error}");
}

#[tokio::test]
async fn a_worker_gets_its_grace_period_and_is_then_killed() {
    let script =
        "echo $$ > pid; trap 'sleep 0.5; touch finished' TERM; while :; do sleep 0.1; done";
    let mut gate = Tidegate::up(&format!(
        "app: {{worker: true, command: [sh, -c, \"{script}\"], \
         settings: {{min-scale: 1, termination-grace-period: 4s}}}}"
    ))
    .await;
    let folder = gate.yard.path().to_owned();
    let pid = || fs::read_to_string(folder.join("pid")).ok()?.trim().parse().ok();
    until("it runs", async || pid().is_some()).await;
    gate.process.signal(Signal::TERM);
    assert!(gate.process.exit().await.success());
    assert!(folder.join("finished").exists() && !is_running(pid().unwrap()));
}

#[tokio::test]
async fn exec_sets_a_count_and_takes_up_someone_elses() {
    let gate = Tidegate::up(
        "app: {exec: {get: cat count, set: [sh, -c, 'echo {count} > draft2 && mv draft2 count']}, \
         settings: {policy: backlog, interval: 1s, cooldown: 1s}, signals: {jobs: {command: cat jobs}}}",
    )
    .await;
    let count_is = async |count: &str| {
        let file = gate.yard.path().join("count");
        until(count, async || fs::read_to_string(&file).unwrap().trim() == count).await;
    };
    gate.until("the fault is named", |app| {
        app.error.as_ref().is_some_and(|it| it.contains("exec: cat has failed"))
    })
    .await;
    gate.yard.write("count", "1");
    gate.yard.write("jobs", "700");
    count_is("3").await;
    gate.yard.write("count", "5");
    count_is("3").await;
    gate.yard.write("jobs", "0");
    count_is("0").await;
    let decisions = gate.decisions("app").await;
    assert!(decisions.iter().any(|it| it["reason"] == "other-writer" && it["to"] == 5));
    assert_eq!(gate.counts("app").await, [3, 5, 4, 3, 2, 1, 0]);
}

#[tokio::test]
async fn check_connect_gives_the_value_or_the_cause() {
    let (yard, certificates) = (Yard::default(), Certificates::default());
    let queue = StandIn::start(Queue { waiting: 7, running: 2, ..Queue::default() }, answer).await;
    let secure = source(&format!("https://{}/", certificates.front(queue.address).await));
    yard.write("ca.pem", &certificates.authority);
    yard.write("token", format!("\u{feff}{TOKEN}\r\n"));
    let trusting = secure.replace(&format!("token: {TOKEN}"), "token-file: token, ca-file: ca.pem");
    for (source, expected) in [
        (&*trusting, "is 7, with 2 in flight"),
        (&secure, "invalid peer certificate"),
        (&trusting.replace("localhost", "127.0.0.1"), "not valid for name"),
        (&source(&format!("http://{}/", free_address())), "Connection refused"),
        ("command: [echo, '4; rm x']", "expected a number"),
        ("command: [echo, '-1']", "below 0"),
        ("command: [echo, NaN]", "expected a number"),
        ("command: [true]", "it has printed no number"),
        ("command: {run: sleep 60, timeout: 100ms}", "no answer within 100ms"),
        ("sum: [{command: echo 2}, {command: echo 3}]", "is 5"),
    ] {
        let said = probe(&yard, source).await;
        assert!(said.contains(expected), "{source}: {said}");
    }
}
