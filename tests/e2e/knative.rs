//! The sidecar in the environment that Knative gives it. Flags move only its fixed ports.

use std::{net::SocketAddr, process::Command, sync::Arc};

use parking_lot::Mutex;
use prost::Message as _;
use rustix::process::Signal;
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion, version};
use serde_json::{Value, json};
use tidegate_proto::link::Stat;
use tidegate_tests::{
    Peer, Process, Yard, ask, binary, free_address, get, patiently, serve, until, until_some,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tonic::transport::{Server, server::TcpIncoming};
use tonic_health::ServingStatus;

use crate::http1::{mirror, sorted_fields};

const PROBE: &str = "User-Agent: kube-probe/1.36\r\nK-Network-Probe: queue\r\n";

struct Sidecar {
    process: Process,
    traffic: SocketAddr,
    tls: SocketAddr,
    admin: SocketAddr,
    stats: SocketAddr,
}

async fn sidecar(app: SocketAddr, variables: &[(&str, &str)], flags: &[&str]) -> Sidecar {
    let [traffic, tls, admin, stats] = [(); 4].map(|()| free_address());
    let ports =
        [("USER_PORT", app), ("QUEUE_SERVING_PORT", traffic), ("QUEUE_SERVING_TLS_PORT", tls)];
    let mut command = Command::new(binary("queue-proxy"));
    command.env_clear().envs(ports.map(|(name, address)| (name, address.port().to_string()))).envs(
        [
            ("CONTAINER_CONCURRENCY", "1"),
            ("REVISION_TIMEOUT_SECONDS", "300"),
            ("SERVING_NAMESPACE", "shop"),
            ("SERVING_SERVICE", "cart"),
            ("SERVING_CONFIGURATION", "cart"),
            ("SERVING_REVISION", "cart-00001"),
            ("SERVING_POD", "cart-pod"),
            ("SERVING_POD_IP", "10.0.0.7"),
            ("SERVING_LOGGING_CONFIG", ""),
            ("SERVING_LOGGING_LEVEL", ""),
        ],
    );
    command.envs(variables.iter().copied()).args(flags);
    command.args([
        format!("--listen={traffic}"),
        format!("--admin={admin}"),
        format!("--stats={stats}"),
    ]);
    Sidecar { process: Process::listening(&mut command, stats).await, traffic, tls, admin, stats }
}

fn with(fields: &str) -> String {
    format!("GET / HTTP/1.1\r\nHost: test\r\n{fields}\r\n")
}

/// Holds a request that has a body until the body is complete.
fn held(fields: &str) -> String {
    with(&format!("Content-Length: 1\r\n{fields}"))
}

impl Sidecar {
    async fn is_ready(&self) -> bool {
        ask(self.traffic, with(PROBE)).await.status() == 200
    }

    async fn until_load(&self, all: f64, proxied: f64) {
        until("the stats agree", async || {
            let reply = ask(self.stats, get("/metrics")).await;
            assert_eq!(reply.field("content-type"), Some("application/protobuf"));
            let stat = Stat::decode(&*reply.body).unwrap();
            (
                &*stat.pod_name,
                stat.average_concurrent_requests,
                stat.average_proxied_concurrent_requests,
            ) == ("cart-pod", all, proxied)
        })
        .await;
    }
}

#[tokio::test]
async fn probes_get_knatives_answers() {
    let sidecar = sidecar(mirror().await, &[], &[]).await;
    for (fields, status, start) in [
        (PROBE, 200, "queue"),
        ("User-Agent: Knative-Activator-Probe\r\n", 400, "unexpected probe header value: \n"),
        (
            "User-Agent: kube-probe/1\r\nK-Network-Probe: probe\r\n",
            400,
            "unexpected probe header value: probe\n",
        ),
        ("K-Network-Probe: probe\r\n", 400, "a probe request must contain"),
        ("K-Network-Probe: queue\r\n", 200, "GET / "),
    ] {
        let reply = ask(sidecar.traffic, with(fields)).await;
        assert!(reply.status() == status && reply.text().starts_with(start), "{fields}: {reply:?}");
    }
    let reply =
        ask(sidecar.traffic, with("K-Network-Probe: probe\r\nK-Network-Hash: c0ffee\r\n")).await;
    assert_eq!((reply.status(), reply.field("k-network-hash")), (200, Some("c0ffee")));
}

#[tokio::test]
async fn fields_are_rewritten_as_knative_does() {
    let sidecar = sidecar(mirror().await, &[], &[]).await;
    let fields = "K-Original-Host: shop.example\r\nKnative-Serving-Revision: r\r\nKnative-Serving-Namespace: n\r\n\
                  Knative-Serving-Tag: t\r\nK-Proxy-Request: activator\r\nX-Forwarded-For: 192.0.2.7\r\n";
    let expected = [
        "forwarded: for=192.0.2.7",
        "host: shop.example",
        "k-proxy-request: activator",
        "knative-serving-tag: t",
        "x-forwarded-for: 192.0.2.7, 127.0.0.1",
    ];
    assert_eq!(sorted_fields(&ask(sidecar.traffic, with(fields)).await), expected);
}

#[tokio::test]
async fn stats_count_waiters_the_queue_is_ten_deep_and_kubelets_bypass_it() {
    let sidecar = sidecar(mirror().await, &[], &[]).await;
    let mut callers =
        vec![Peer::asking(sidecar.traffic, held("K-Proxy-Request: activator\r\n")).await];
    for _ in 0..10 {
        callers.push(Peer::asking(sidecar.traffic, held("")).await);
    }
    sidecar.until_load(11.0, 1.0).await;
    assert_eq!(ask(sidecar.traffic, get("/")).await.text(), "pending request queue full\n");
    assert_eq!(ask(sidecar.traffic, with("K-Kubelet-Probe: queue\r\n")).await.status(), 200);
    drop(callers);
    sidecar.until_load(0.0, 0.0).await;
}

#[tokio::test]
async fn the_revisions_timeout_covers_the_queue_too() {
    let sidecar = sidecar(mirror().await, &[("REVISION_TIMEOUT_SECONDS", "1")], &[]).await;
    let (one, other) = tokio::join!(ask(sidecar.traffic, held("")), ask(sidecar.traffic, held("")));
    assert_eq!(
        [(one.status(), one.text()), (other.status(), other.text())],
        [(504, "request timeout"); 2]
    );
}

#[tokio::test]
async fn every_containers_probe_must_pass() {
    let status = Arc::new(Mutex::new(500));
    let answer = status.clone();
    let web = serve(move |mut peer| {
        let answer = answer.clone();
        async move {
            let request = peer.request().await?;
            assert_eq!(
                (request.field("x-key"), request.field("user-agent")),
                (Some("k"), Some("kube-probe//"))
            );
            let status = if request.target() == "/old" { 302 } else { *answer.lock() };
            peer.send(format!("HTTP/1.1 {status} X\r\nLocation: /new\r\nContent-Length: 0\r\n\r\n"))
                .await
        }
    })
    .await;
    let (tcp, grpc) = (free_address(), free_address());
    let (health, service) = tonic_health::server::health_reporter();
    health.set_service_status("cart", ServingStatus::Serving).await;
    tokio::spawn(
        Server::builder()
            .add_service(service)
            .serve_with_incoming(TcpIncoming::bind(grpc).unwrap()),
    );
    let once =
        |kind: &str, action: Value| json!({kind: action, "periodSeconds": 1, "timeoutSeconds": 30});
    let probes = json!([
        once(
            "httpGet",
            json!({"port": web.port(), "path": "/old", "httpHeaders": [{"name": "X-Key", "value": "k"}]})
        ),
        once("tcpSocket", json!({"port": tcp.port(), "host": "127.0.0.1"})),
        once("grpc", json!({"port": grpc.port(), "service": "cart"})),
    ]);
    let variables = [
        ("SERVING_READINESS_PROBE", &*probes.to_string()),
        ("ENABLE_MULTI_CONTAINER_PROBES", "true"),
    ];
    let sidecar = sidecar(web, &variables, &[]).await;

    let listener = TcpListener::bind(tcp).await.unwrap();
    assert!(!sidecar.is_ready().await);
    *status.lock() = 204;
    assert!(sidecar.is_ready().await);
    health.set_service_status("cart", ServingStatus::NotServing).await;
    assert!(!sidecar.is_ready().await);
    health.set_service_status("cart", ServingStatus::Serving).await;
    drop(listener);
    until("the closed port is noticed", async || !sidecar.is_ready().await).await;
}

#[tokio::test]
async fn a_drain_fails_probes_serves_stragglers_and_waits_for_requests() {
    let mut sidecar = sidecar(
        mirror().await,
        &[("CONTAINER_CONCURRENCY", "0"), ("QUEUE_PROXY_QUIET_PERIOD", "2s")],
        &[],
    )
    .await;
    assert_eq!(ask(sidecar.admin, get("/wait-for-drain")).await.status(), 200);
    assert!(sidecar.is_ready().await, "a hook without a signal is called off");

    let mut running = Peer::asking(sidecar.traffic, held("")).await;
    sidecar.process.signal(Signal::TERM);
    let mut hook = Peer::asking(sidecar.admin, get("/wait-for-drain")).await;
    until("probes fail", async || {
        ask(sidecar.traffic, with(PROBE)).await.text() == "shutting down\n"
    })
    .await;
    assert_eq!(ask(sidecar.traffic, get("/")).await.status(), 200);
    tokio::select! {
        _ = hook.reply() => panic!("the app was released with a request in flight"),
        () = until("the port closes", async || TcpStream::connect(sidecar.traffic).await.is_err()) => {}
    }
    running.send("x").await.unwrap();
    assert_eq!(
        (running.reply().await.unwrap().status(), hook.reply().await.unwrap().status()),
        (200, 200)
    );
    assert!(sidecar.process.exit().await.success());
}

#[tokio::test]
async fn requests_are_logged_and_measured_under_knatives_names() {
    let metrics = free_address();
    let config = json!({
        "enableRequestLog": true,
        "requestMetrics": {"protocol": "prometheus", "endpoint": metrics.to_string()},
        "runtime": {"profiling": "enabled"},
    });
    let sidecar =
        sidecar(mirror().await, &[("OBSERVABILITY_CONFIG", &config.to_string())], &[]).await;
    assert!(sidecar.is_ready().await);
    let request = "POST /a?\"b HTTP/1.1\r\nHost: shop.example:81\r\nUser-Agent: \"\\\r\nTraceparent: 00-abc-def-01\r\n\
                   Knative-Serving-Tag: blue\r\nContent-Length: 3\r\n\r\nabc";
    let size = ask(sidecar.traffic, request).await.body.len();

    let lines = async || {
        sidecar
            .process
            .output()
            .lines()
            .find(|line| line.contains("httpRequest"))
            .map(str::to_owned)
    };
    let mut line: Value =
        serde_json::from_str(&until_some("the request is logged", lines).await).unwrap();
    let fields = line["httpRequest"].as_object_mut().unwrap();
    assert!(fields.remove("latency").unwrap().as_str().unwrap().ends_with('s'));
    assert!(fields.remove("remoteIp").unwrap().as_str().unwrap().starts_with("127.0.0.1:"));
    let expected = json!({
        "requestMethod": "POST", "requestUrl": "/a?\"b", "requestSize": "3", "status": 200, "responseSize": size.to_string(),
        "userAgent": "\"\\", "serverIp": "10.0.0.7", "referer": "", "protocol": "HTTP/1.1",
    });
    assert_eq!(line, json!({"httpRequest": expected, "traceId": "abc"}));
    assert_eq!(sidecar.process.output().matches("profiling is not supported").count(), 1);

    let page = ask(metrics, get("/metrics")).await;
    let labels = "http_request_method=\"POST\",http_response_status_code=\"200\",kn_route_tag=\"blue\",\
                  network_protocol_name=\"http\",network_protocol_version=\"1.1\",\
                  server_address=\"shop.example\",server_port=\"81\",url_scheme=\"http\"";
    for sample in [
        "kn_serving_invocation_duration_seconds_count{http_response_status_code=\"200\"} 1\n",
        "kn_serving_queue_depth 1\n",
        &format!("http_server_request_duration_seconds_count{{{labels}}} 1\n"),
        &format!("http_server_request_body_size_bytes_sum{{{labels}}} 3\n"),
        &format!("http_server_response_body_size_bytes_sum{{{labels}}} {size}\n"),
        "http_client_request_duration_seconds_count{",
        "kn_revision_name=\"cart-00001\"",
    ] {
        assert!(page.text().contains(sample), "no {sample} in\n{}", page.text());
    }

    for host in 0..150 {
        ask(sidecar.traffic, get(&format!("host-{host}/"))).await;
    }
    let page = ask(metrics, get("/metrics")).await;
    assert_eq!(page.text().matches("http_server_request_duration_seconds_count").count(), 101);
}

#[tokio::test]
async fn tls_follows_its_files_and_keeps_the_last_good_pair() {
    let yard = Yard::default();
    let issue = || {
        let issued = rcgen::generate_simple_self_signed(["test".to_owned()]).unwrap();
        yard.write("tls.key", issued.signing_key.serialize_pem());
        yard.write("tls.crt", issued.cert.pem());
        issued.cert
    };
    let first = issue();
    let folder = format!("--tls-dir={}", yard.path().display());
    let sidecar = sidecar(mirror().await, &[], &[&folder]).await;
    let answers = async |trusted: &rcgen::Certificate,
                         version: &'static SupportedProtocolVersion| {
        let mut roots = RootCertStore::empty();
        roots.add(trusted.der().clone()).unwrap();
        #[expect(deprecated, reason = "the provider that the sidecar uses")]
        let config =
            ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config =
            config.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots);
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config.with_no_client_auth()));
        let tcp = TcpStream::connect(sidecar.tls).await.unwrap();
        let Ok(mut tls) = connector.connect("test".try_into().unwrap(), tcp).await else {
            return false;
        };
        let mut reply = String::new();
        tls.write_all(with("Connection: close\r\n").as_bytes()).await.unwrap();
        patiently(tls.read_to_string(&mut reply)).await.unwrap();
        reply.starts_with("HTTP/1.1 200")
    };
    assert!(answers(&first, &version::TLS13).await);
    assert!(!answers(&first, &version::TLS12).await);

    let second = issue();
    until("the new certificate is served", async || answers(&second, &version::TLS13).await).await;
    yard.write("tls.key", "not a key");
    until("the bad pair is noticed", async || {
        assert!(answers(&second, &version::TLS13).await);
        sidecar.process.output().contains("keeping the previous certificate: cannot read")
    })
    .await;
}
