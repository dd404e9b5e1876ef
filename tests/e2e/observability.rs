//! Metrics, logs and traces.

use std::process::Command;

use futures_util::future::join_all;
use prost::Message as _;
use rustix::process::Signal;
use serde_json::Value;
use tidegate_proto::otlp::{Export, Span, value::Kind};
use tidegate_tests::{
    Message, Peer, Process, StandIn, Tidegate, Yard, ask, binary, free_address, get, metric, post,
    reply, sealed, serve, until, until_some,
};

use crate::separate::{activator_with, autoscaler_with};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

fn traced(flags: &str) -> String {
    format!(
        "GET /cart?key=secret HTTP/1.1\r\nHost: test\r\nTraceparent: 00-{TRACE}-b7ad6b7169203331-{flags}\r\nTracestate: a=b\r\n\r\n"
    )
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[tokio::test]
async fn r36_counts_reconcile_and_tell_our_time_and_errors_from_the_apps() {
    let (yard, [link, sidecar, activator]) = (Yard::default(), [(); 3].map(|()| free_address()));
    let settings = "container-concurrency: 1, max-scale: 1, queue-depth: 1, window: 1m";
    let service = format!("app: {{command: APP --start-ms 2000, settings: {{{settings}}}}}");
    let scaler =
        autoscaler_with(&yard, link, &service, &[format!("--sidecar-flag=--metrics={sidecar}")])
            .await;
    let (_gate, traffic) = activator_with(link, &[format!("--admin={activator}")]).await;

    let mut caller = Peer::connect(traffic).await;
    for (count, query, expected) in [(1001, "", (200, "")), (10, "fail=1", (503, ""))] {
        for _ in 0..count {
            caller.send(post(query)).await.unwrap();
            assert_eq!(caller.reply().await.unwrap().outcome(), expected);
        }
    }
    let held = join_all([(); 2].map(|()| Peer::asking(traffic, post("gate=done")))).await;
    until("one waits", async || metric(activator, "tidegate_activator_queued", &[]).await == 1.0)
        .await;
    for _ in 0..10 {
        assert_eq!(ask(traffic, post("")).await.outcome(), (503, "queue-full"));
    }
    yard.open("done");
    join_all(held.into_iter().map(async |mut caller| caller.reply().await.unwrap())).await;

    for (labels, at_activator, at_sidecar) in [
        (["code=200", "error=none"], 1003.0, 1003.0),
        (["code=503", "error=none"], 10.0, 10.0),
        (["code=503", "error=queue-full"], 10.0, 0.0),
    ] {
        assert_eq!(
            metric(activator, "tidegate_activator_requests_total", &labels).await,
            at_activator
        );
        assert_eq!(metric(sidecar, "tidegate_sidecar_requests_total", &labels).await, at_sidecar);
    }
    assert_eq!(yard.request_ids().len(), 1013);
    let read = async |name: &str, labels| {
        metric(activator, &format!("tidegate_activator_{name}"), labels).await
    };
    assert_eq!(
        [read("cold_start_seconds_count", &[]).await, read("app_seconds_count", &[]).await],
        [1.0, 1013.0]
    );
    let cold_start = read("cold_start_seconds_sum", &[]).await;
    assert!(
        cold_start >= 2.0 && cold_start <= read("queue_seconds_sum", &[]).await,
        "{cold_start}"
    );
    assert_eq!(
        metric(scaler.admin, "tidegate_service_ready_replicas", &["service=app"]).await,
        1.0
    );
}

#[tokio::test]
async fn each_hop_exports_a_span_below_the_callers_with_its_queue_time() {
    let keep = |batches: &mut Vec<Export>, request: &Message| {
        assert_eq!(request.target(), "/v1/traces");
        batches.push(Export::decode(&*request.body).unwrap());
        reply(200, &[], "")
    };
    let collector = StandIn::start(Vec::new(), keep).await;
    let app = StandIn::start((), |(), request| {
        reply(
            200,
            &[],
            [request.field("traceparent"), request.field("tracestate")]
                .map(Option::unwrap)
                .join(" "),
        )
    });
    let (yard, link) = (Yard::default(), free_address());
    let export = format!("--otlp-endpoint=http://{}", collector.address);
    let service = format!("app: {{command: APP --start-ms 300 --relay {}}}", app.await.address);
    let _scaler =
        autoscaler_with(&yard, link, &service, &[format!("--sidecar-flag={export}")]).await;
    let (_gate, traffic) = activator_with(link, &[export]).await;

    let at_app = ask(traffic, traced("01")).await;
    assert!(ask(traffic, traced("00")).await.text().ends_with("-00 a=b"));
    let mut spans: Vec<Span> = until_some("both hops have exported", async || {
        let batches = collector.state().clone().into_iter().flat_map(|it| it.resource_spans);
        let spans = batches.flat_map(|it| it.scope_spans).flat_map(|it| it.spans);
        Some(spans.collect::<Vec<_>>()).filter(|spans| spans.len() >= 2)
    })
    .await;
    spans.sort_by_key(|span| span.start_time_unix_nano);
    let [outer, inner] = &spans[..] else { panic!("{spans:?}") };
    assert_eq!([hex(&outer.trace_id), hex(&outer.parent_span_id)], [TRACE, "b7ad6b7169203331"]);
    assert_eq!((&inner.trace_id, &inner.parent_span_id), (&outer.trace_id, &outer.span_id));
    assert_eq!(at_app.text(), format!("00-{TRACE}-{}-01 a=b", hex(&inner.span_id)));
    let queued = outer.attributes.iter().find(|it| it.key == "tidegate.queue_seconds").unwrap();
    assert!(matches!(queued.value.clone().unwrap().kind, Some(Kind::Number(0.3..))));
}

#[tokio::test]
async fn a_collector_that_hangs_delays_nobody() {
    let collector = serve(async |_peer| std::future::pending().await).await;
    let export = format!("--otlp-endpoint=http://{collector}");
    let mut gate =
        Tidegate::up_in(Yard::default(), sealed(), &[&export], "app: {command: APP}").await;
    let mut load = tidegate_tests::Load::start(gate.traffic, 4, 0);
    load.advance(2000).await;
    load.finish().await;
    gate.process.signal(Signal::TERM);
    assert!(gate.process.exit().await.success());
}

#[tokio::test]
async fn off_a_terminal_logs_are_json_and_a_trace_context_passes_unchanged() {
    let app =
        StandIn::start((), |(), request| reply(200, &[], request.field("traceparent").unwrap()));
    let service =
        format!("app: {{hosts: test, command: APP --start-ms 300 --relay {}}}", app.await.address);
    let gate = Tidegate::up_in(Yard::default(), sealed(), &["--access-log"], &service).await;
    assert!(traced("01").contains(ask(gate.traffic, traced("01")).await.text()));
    gate.get("elsewhere/").await;
    gate.process.says("unknown-host").await;

    let output = gate.process.output();
    let lines: Vec<Value> = output.lines().map(|line| line.parse().expect(line)).collect();
    let served = lines.iter().find(|line| line["path"] == "/cart").unwrap();
    assert_eq!([&served["service"], &served["error"], &served["trace_id"]], ["app", "", TRACE]);
    assert!(served["status"] == 200 && served["queue_seconds"].as_f64() >= Some(0.3));
    assert!(lines.iter().any(|line| line["level"] == "INFO") && !output.contains("secret"));
}

#[tokio::test]
async fn status_watch_prints_each_change_without_colour() {
    let gate = Tidegate::app("", "").await;
    let mut command = Command::new(binary("tidegate"));
    let watch =
        Process::spawn(command.args(["status", "--watch", &format!("--admin={}", gate.admin)]));
    watch.says("at zero").await;
    ask(gate.traffic, get("/")).await;
    watch.says("serving").await;
    drop(gate);
    watch.says("no Tidegate admin API").await;
    assert!(!watch.output().contains('\x1b'));
}
