//! Request metrics, under the names that Knative's Prometheus exporter gives them.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use http::{Method, StatusCode, Version, uri::Authority};
use parking_lot::Mutex;
use prometheus::{HistogramOpts, HistogramVec, IntGauge, Opts, Registry, local::LocalHistogram};
use tidegate_forward::{Request, metrics::Page};
use tidegate_proto::header;
use tokio::time::Instant;

use super::Entry;
use crate::{config::Config, limit::Limit, marks::Marks};

const SECONDS: &[f64] =
    &[0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 2.5, 5.0, 7.5, 10.0];
const BYTES: &[f64] =
    &[0., 5., 10., 25., 50., 75., 100., 250., 500., 750., 1000., 2500., 5000., 7500., 10000.];
const STATUS_LABEL: &str = "http_response_status_code";
const LABELS: &[&str] = &[
    "http_request_method",
    "url_scheme",
    "network_protocol_name",
    "network_protocol_version",
    "server_address",
    "server_port",
    "kn_route_tag",
    STATUS_LABEL,
];

/// Callers choose the host and the tag. Past this many series, or this length, both are "other".
const SERIES_LIMIT: usize = 100;
const LABEL_LIMIT: usize = 300;

pub(super) struct Metrics {
    registry: Registry,
    app: SocketAddr,
    /// Duration, request size and reply size.
    server: [HistogramVec; 3],
    /// Duration and request size.
    client: [HistogramVec; 2],
    invocation: HistogramVec,
    depth: IntGauge,
    series: Mutex<Vec<Arc<Series>>>,
}

/// The histograms of one kind of request, looked up once so that no request hashes its labels.
pub(super) struct Series {
    kind: Kind<String>,
    by_status: Mutex<Vec<Histograms>>,
}

struct Kind<Text> {
    method: &'static str,
    tls: bool,
    version: Version,
    host: Text,
    tag: Text,
}

/// Plain counters under the series' one lock, which a scrape adds to the registry's atomic ones.
struct Histograms {
    status: StatusCode,
    server: [LocalHistogram; 3],
    /// These two exist once a request has got that far.
    invocation: Option<LocalHistogram>,
    client: Option<[LocalHistogram; 2]>,
}

impl Metrics {
    pub(super) fn new(config: &Config) -> prometheus::Result<Self> {
        let registry = Registry::new();
        let histogram = |name: &str, help: &str, labels| {
            let buckets = if name.ends_with("_seconds") { SECONDS } else { BYTES };
            let options = HistogramOpts::new(name, help).buckets(buckets.to_vec());
            let histogram = HistogramVec::new(options, labels)?;
            registry.register(Box::new(histogram.clone())).map(|()| histogram)
        };
        let server = [
            ("http_server_request_duration_seconds", "Time from arrival to the last byte."),
            ("http_server_request_body_size_bytes", "Size of request bodies."),
            ("http_server_response_body_size_bytes", "Size of reply bodies."),
        ];
        let client = [
            ("http_client_request_duration_seconds", "Time that the app took to start a reply."),
            ("http_client_request_body_size_bytes", "Size of request bodies sent to the app."),
        ];
        let [duration, request_size, reply_size] =
            server.map(|(n, help)| histogram(n, help, LABELS));
        let [app_duration, app_size] = client.map(|(name, help)| histogram(name, help, LABELS));
        let help = "Time from getting a slot to the last byte.";
        let invocation =
            histogram("kn_serving_invocation_duration_seconds", help, &[STATUS_LABEL])?;

        let depth =
            IntGauge::new("kn_serving_queue_depth", "Requests that are waiting or running.")?;
        if config.concurrency > 0 {
            registry.register(Box::new(depth.clone()))?;
        }
        let target = Opts::new("target_info", "What is being measured.");
        let target = IntGauge::with_opts(target.const_labels(identity(config)))?;
        target.set(1);
        registry.register(Box::new(target))?;

        let (server, client) =
            ([duration?, request_size?, reply_size?], [app_duration?, app_size?]);
        let series = Mutex::default();
        Ok(Self { registry, app: config.app, server, client, invocation, depth, series })
    }

    pub(super) fn series(&self, request: &Request, marks: Marks) -> Arc<Series> {
        let mut kind = Kind::of(request, marks);
        let mut all = self.series.lock();
        let find = |all: &[Arc<Series>], kind: &Kind<&str>| {
            all.iter().find(|series| series.kind.matches(kind)).cloned()
        };
        if let Some(series) = find(&all, &kind) {
            return series;
        }
        if all.len() >= SERIES_LIMIT || kind.host.len() + kind.tag.len() > LABEL_LIMIT {
            (kind.host, kind.tag) = ("other", "other");
        }
        find(&all, &kind).unwrap_or_else(|| {
            let Kind { method, tls, version, host, tag } = kind;
            let kind = Kind { method, tls, version, host: host.to_owned(), tag: tag.to_owned() };
            all.push_mut(Arc::new(Series { kind, by_status: Mutex::default() })).clone()
        })
    }

    pub(super) fn sample_depth(&self, limit: &Limit, waiting: usize) {
        self.depth.set(i64::from(limit.running) + waiting as i64);
    }

    pub(super) fn observe(&self, series: &Series, entry: &Entry, now: Instant) {
        let (status, kind, uploaded) = (entry.status, &series.kind, (entry.uploaded)() as f64);
        let mut by_status = series.by_status.lock();
        let histograms = match by_status.iter().position(|known| known.status == status) {
            Some(index) => &mut by_status[index],
            None => {
                let labels = kind.labels(kind.tls, &kind.host, status);
                let server =
                    self.server.each_ref().map(|all| all.with_label_values(&labels).local());
                by_status.push_mut(Histograms { status, server, invocation: None, client: None })
            }
        };
        let [duration, request_size, reply_size] = &histograms.server;
        duration.observe((now - entry.arrived).as_secs_f64());
        request_size.observe(uploaded);
        reply_size.observe(entry.size as f64);

        let Some(admitted) = entry.admitted else { return };
        let new = || self.invocation.with_label_values(&[status.as_str()]).local();
        histograms.invocation.get_or_insert_with(new).observe((now - admitted).as_secs_f64());

        let Some(replied) = entry.app_replied else { return };
        let [duration, request_size] = histograms.client.get_or_insert_with(|| {
            let labels = kind.labels(false, &self.app.to_string(), status);
            self.client.each_ref().map(|all| all.with_label_values(&labels).local())
        });
        duration.observe((replied - admitted).as_secs_f64());
        request_size.observe(uploaded);
    }

    pub(super) fn describe(&self, page: &mut Page) {
        for series in self.series.lock().iter() {
            for Histograms { server, invocation, client, .. } in series.by_status.lock().iter() {
                let all = server.iter().chain(invocation).chain(client.iter().flatten());
                all.for_each(LocalHistogram::flush);
            }
        }
        page.extend(self.registry.gather());
    }
}

impl<'a> Kind<&'a str> {
    fn of(request: &'a Request, marks: Marks) -> Self {
        let routing = marks.routing.then(|| request.headers());
        let field = |name| routing?.get(name)?.to_str().ok().filter(|value| !value.is_empty());
        let tag = match field(&header::ROUTE_TAG) {
            None if field(&header::DEFAULT_ROUTE).is_some() => "kn:default",
            None => "kn:disabled",
            Some(_) if field(&header::DEFAULT_ROUTE) == Some("true") => "kn:undefined",
            Some(tag) => tag,
        };
        let method = method_label(request.method());
        Self {
            method,
            tls: request.is_tls(),
            version: request.version(),
            host: request.host(),
            tag,
        }
    }
}

impl Kind<String> {
    fn matches(&self, other: &Kind<&str>) -> bool {
        (self.method, self.tls, self.version, &*self.host, &*self.tag)
            == (other.method, other.tls, other.version, other.host, other.tag)
    }

    /// In the order of [`LABELS`].
    fn labels(&self, tls: bool, host: &str, status: StatusCode) -> [String; 8] {
        let authority = host.parse::<Authority>().ok();
        let port = authority.as_ref().and_then(Authority::port_u16).map(|port| port.to_string());
        [
            self.method,
            if tls { "https" } else { "http" },
            "http",
            format!("{:?}", self.version).trim_start_matches("HTTP/"),
            authority.as_ref().map_or("", Authority::host),
            &port.unwrap_or_default(),
            &self.tag,
            status.as_str(),
        ]
        .map(str::to_owned)
    }
}

fn method_label(method: &Method) -> &'static str {
    let known = ["GET", "POST", "PUT", "DELETE", "HEAD", "OPTIONS", "PATCH", "TRACE"];
    known.into_iter().find(|name| method == name).unwrap_or("_OTHER")
}

/// OpenTelemetry's resource attributes.
fn identity(config: &Config) -> HashMap<String, String> {
    let mut labels = vec![
        ("service_instance_id", config.name.as_str()),
        ("service_version", env!("CARGO_PKG_VERSION")),
        ("service_name", config.revision.as_ref().map_or("queue-proxy", |it| &it.service_name)),
    ];
    if let Some(revision) = &config.revision {
        labels.extend([
            ("k8s_container_name", "queue-proxy"),
            ("k8s_namespace_name", &revision.namespace),
            ("k8s_pod_name", &config.name),
            ("kn_service_name", &revision.service),
            ("kn_configuration_name", &revision.configuration),
            ("kn_revision_name", &revision.name),
        ]);
    }
    let stated = labels.into_iter().filter(|(_, value)| !value.is_empty());
    stated.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}
