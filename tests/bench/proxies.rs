//! The origin, and each proxy set up for the same job.

use std::{net::SocketAddr, path::PathBuf};

use futures_util::{SinkExt, StreamExt};
use prost::Message as _;
use serde_json::json;
use tidegate_proto::link::{Replica, Route, Routes, ServiceName, Timeouts};
use tidegate_tests::{Process, Yard, binary, free_address};
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::Message;

use crate::generator::{Workload, pinned, tool};

#[derive(Clone, PartialEq)]
pub(crate) enum Proxy {
    Sidecar,
    Activator,
    WholePath,
    Haproxy,
    Nginx,
    Envoy,
    Other(PathBuf),
}

/// nginx on core 0.
pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    http2: SocketAddr,
    yard: Yard,
    _process: Process,
}

impl Origin {
    pub(crate) async fn start() -> Self {
        let (address, http2, yard) = (free_address(), free_address(), Yard::default());
        yard.write("large", vec![b'x'; 1 << 20]);
        let config = origin_config(&yard, &format!("listen {address}; listen {http2} http2;"));
        let mut command = pinned("0", tool("nginx"));
        command.args(["-e", "stderr", "-c"]).arg(yard.write("origin.conf", config));
        Self { _process: Process::listening(&mut command, address).await, address, http2, yard }
    }
}

fn nginx_config(yard: &Yard, http: &str) -> String {
    let home = yard.path().display();
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path {home};"));
    format!(
        "daemon off; master_process off; pid {home}/pid; events {{ worker_connections 4096; }}
         http {{ access_log off; keepalive_requests 1000000000; {} {http} }}",
        folders.join(" ")
    )
}

fn origin_config(yard: &Yard, listen: &str) -> String {
    let (home, reply) = (yard.path().display(), "x".repeat(100));
    let locations = format!(
        "location /small {{ return 200 {reply}; }} location /healthz {{ return 200 queue; }}"
    );
    nginx_config(yard, &format!("sendfile on; server {{ {listen} root {home}; {locations} }}"))
}

impl Proxy {
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Sidecar => "queue-proxy".into(),
            Self::Activator => "activator".into(),
            Self::WholePath => "tidegate run".into(),
            Self::Haproxy => "HAProxy".into(),
            Self::Nginx => "nginx".into(),
            Self::Envoy => "Envoy".into(),
            Self::Other(path) => path.display().to_string(),
        }
    }

    /// nginx has neither a queue nor HTTP/2 toward an origin. The origin cannot answer the
    /// activator's HTTP/1 probe on an HTTP/2 port.
    pub(crate) fn can_do(&self, work: &Workload) -> bool {
        match self {
            Self::Nginx => !work.http2 && work.limit >= work.connections,
            Self::Activator => !work.http2,
            _ => true,
        }
    }

    pub(crate) async fn start(
        &self,
        origin: &Origin,
        work: &Workload,
        cores: &str,
    ) -> (Process, SocketAddr) {
        let (listen, yard) = (free_address(), &origin.yard);
        let app = if work.http2 { origin.http2 } else { origin.address };
        let mut command = pinned(cores, self.program());
        match self {
            Self::Sidecar => {
                let flags = ["admin", "stats"].map(|name| format!("--{name}={}", free_address()));
                command
                    .envs(knative_environment(listen, app, work))
                    .args(flags)
                    .arg(format!("--listen={listen}"))
            }
            Self::Other(_) => command.envs(knative_environment(listen, app, work)),
            Self::Activator => {
                let link = fixed_route(app, work.limit).await;
                command.args([format!("--listen={listen}"), format!("--autoscaler={link}")])
            }
            Self::WholePath => {
                let protocol = if work.http2 { " http2" } else { "" };
                let config = origin_config(yard, &format!("listen 127.0.0.1:{{port}}{protocol};"));
                let script = "echo \"$1\" > app.conf; exec taskset -c 0 \"$0\" -e stderr -c \"$PWD/app.conf\"";
                let limit = format!("--set=container-concurrency={}", work.limit);
                command.current_dir(yard.path()).args([
                    "run",
                    "--admin=0",
                    "--set=max-scale=1",
                    &limit,
                ]);
                command
                    .args([&format!("--listen={listen}"), "sh", "-c", script])
                    .arg(tool("nginx"))
                    .arg(config)
            }
            Self::Haproxy => {
                command.arg("-f").arg(yard.write("haproxy.cfg", haproxy_config(listen, app, work)))
            }
            Self::Nginx => {
                let pass = "proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection \"\"; \
                            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_max_temp_file_size 0;";
                let upstream = format!(
                    "upstream app {{ server {app}; keepalive 128; keepalive_requests 1000000000; }}"
                );
                let config = nginx_config(
                    yard,
                    &format!("{upstream} server {{ listen {listen}; location / {{ {pass} }} }}"),
                );
                command.args(["-e", "stderr", "-c"]).arg(yard.write("proxy.conf", config))
            }
            Self::Envoy => {
                let config = yard.write("envoy.json", envoy_config(listen, app, work));
                command
                    .args(["--concurrency", "1", "--disable-hot-restart", "-l", "error", "-c"])
                    .arg(config)
            }
        };
        (Process::listening(&mut command, listen).await, listen)
    }

    fn program(&self) -> PathBuf {
        match self {
            Self::Sidecar => binary("queue-proxy"),
            Self::Activator => binary("activator"),
            Self::WholePath => binary("tidegate"),
            Self::Other(path) => path.clone(),
            other => tool(&other.name().to_lowercase()),
        }
    }
}

/// The limit, all three timers and the metrics are on.
fn knative_environment(
    listen: SocketAddr,
    app: SocketAddr,
    work: &Workload,
) -> Vec<(&'static str, String)> {
    let metrics = json!({"requestMetrics": {"protocol": "prometheus", "endpoint": free_address().to_string()}});
    let mut variables = vec![
        ("CONTAINER_CONCURRENCY", work.limit.to_string()),
        ("QUEUE_SERVING_PORT", listen.port().to_string()),
        ("QUEUE_SERVING_TLS_PORT", free_address().port().to_string()),
        ("USER_PORT", app.port().to_string()),
        ("OBSERVABILITY_CONFIG", metrics.to_string()),
        ("SERVING_POD_IP", "127.0.0.1".into()),
    ];
    for (names, value) in [
        (
            &[
                "REVISION_TIMEOUT_SECONDS",
                "REVISION_RESPONSE_START_TIMEOUT_SECONDS",
                "REVISION_IDLE_TIMEOUT_SECONDS",
            ][..],
            "300",
        ),
        (
            &["SERVING_NAMESPACE", "SERVING_REVISION", "SERVING_CONFIGURATION", "SERVING_POD"],
            "bench",
        ),
        (&["SERVING_LOGGING_CONFIG", "SERVING_LOGGING_LEVEL"], ""),
    ] {
        variables.extend(names.iter().map(|name| (*name, value.to_owned())));
    }
    variables
}

/// Plays an autoscaler that routes straight to the origin, so that the activator is the only hop.
async fn fixed_route(app: SocketAddr, limit: u32) -> SocketAddr {
    let route = Route {
        service: Some(ServiceName::local("app")),
        hosts: vec!["127.0.0.1".into()],
        container_concurrency: limit,
        queue_depth: 10_000,
        timeouts: Some(Timeouts {
            queue: 300_000,
            response_start: 300_000,
            idle: 300_000,
            request: 300_000,
        }),
        replicas: vec![Replica { id: "origin".into(), address: app.to_string(), draining: false }],
        ..Route::default()
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let mut link =
            tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await.unwrap();
        let routes = Routes { complete: true, routes: vec![route], ..Routes::default() };
        link.send(Message::binary(routes.encode_to_vec())).await.unwrap();
        while let Some(Ok(_)) = link.next().await {}
    });
    address
}

fn haproxy_config(listen: SocketAddr, app: SocketAddr, work: &Workload) -> String {
    let protocol = if work.http2 { "proto h2" } else { "" };
    format!(
        "global\n nbthread 1\n maxconn 4096\n\
         defaults\n mode http\n option forwardfor\n http-reuse always\n \
         timeout connect 5s\n timeout client 300s\n timeout server 300s\n timeout queue 300s\n\
         listen app\n bind {listen} {protocol}\n server origin {app} maxconn {} {protocol}\n",
        work.limit
    )
}

fn envoy_config(listen: SocketAddr, app: SocketAddr, work: &Workload) -> String {
    let socket = |it: SocketAddr| json!({"socket_address": {"address": "127.0.0.1", "port_value": it.port()}});
    let kind = |name| format!("type.googleapis.com/envoy.extensions.{name}");
    let routes = json!([{"match": {"prefix": "/"}, "route": {"cluster": "app"}}]);
    let manager = json!({
        "@type": kind("filters.network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "in",
        "route_config": {"virtual_hosts": [{"name": "app", "domains": ["*"], "routes": routes}]},
        "http_filters": [{"name": "router", "typed_config": {"@type": kind("filters.http.router.v3.Router")}}],
    });
    let protocol = if work.http2 { "http2_protocol_options" } else { "http_protocol_options" };
    let options = json!({"@type": kind("upstreams.http.v3.HttpProtocolOptions"), "explicit_http_config": {protocol: {}}});
    let cluster = json!({
        "name": "app",
        "circuit_breakers": {"thresholds": [{"max_connections": work.limit}]},
        "typed_extension_protocol_options": {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": options},
        "load_assignment": {"cluster_name": "app", "endpoints": [{"lb_endpoints": [{"endpoint": {"address": socket(app)}}]}]},
    });
    let listener = json!({"address": socket(listen), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]});
    json!({"static_resources": {"listeners": [listener], "clusters": [cluster]}}).to_string()
}
