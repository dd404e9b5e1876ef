//! Sends spans to an OpenTelemetry collector, as protobuf over HTTP. No request ever waits for it.

use std::{
    io,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_TYPE};
use prost::Message;
use tidegate_proto::otlp::{
    Attribute, Export, Resource, ResourceSpans, ScopeSpans, Span, Status, Value, value::Kind,
};
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Context, EXPORTER, Entry};
use crate::{Outside, Timeouts};

/// Spans that may wait. More are dropped.
const BACKLOG: usize = 8192;
const BATCH: usize = 1024;
const GATHER_TIME: Duration = Duration::from_millis(250);
const SEND_LIMIT: Duration = Duration::from_secs(10);
const FLUSH_LIMIT: Duration = Duration::from_secs(2);
const PATH: &str = "/v1/traces";

/// Where spans go, and how many.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct Tracing {
    /// Send a span for each request to this OTLP/HTTP collector, such as http://127.0.0.1:4318
    #[arg(long, value_name = "URL")]
    pub otlp_endpoint: Option<String>,
    /// The share of new traces that are sampled; a caller's own choice is kept
    #[arg(long, value_name = "RATIO", default_value_t = 1.0, value_parser = ratio)]
    pub trace_ratio: f64,
}

pub(super) struct Exporter {
    pub(super) ratio: f64,
    spans: mpsc::Sender<Span>,
    stop: CancellationToken,
}

/// Exports from now on, if `tracing` names a collector. `program` is the spans' `service.name`.
pub fn start_tracing(tracing: &Tracing, program: &str, instance: &str) -> io::Result<()> {
    let Some(url) = &tracing.otlp_endpoint else { return Ok(()) };
    let collector = Outside::new(url.trim_end_matches(PATH), HeaderMap::new(), None)
        .map_err(|error| io::Error::other(format!("the OTLP endpoint: {error}")))?;
    let attributes = vec![
        attribute("service.name", Kind::Text(program.into())),
        attribute("service.instance.id", Kind::Text(instance.into())),
        attribute("service.version", Kind::Text(env!("CARGO_PKG_VERSION").into())),
    ];
    let ((spans, queue), stop) = (mpsc::channel(BACKLOG), CancellationToken::new());
    tokio::spawn(export(queue, collector, Resource { attributes }, stop.clone()));
    _ = EXPORTER.set(Exporter { ratio: tracing.trace_ratio, spans, stop });
    Ok(())
}

/// Sends the spans that are waiting, and ends the export.
pub async fn flush() {
    if let Some(Exporter { spans, stop, .. }) = EXPORTER.get() {
        stop.cancel();
        _ = timeout(FLUSH_LIMIT, spans.closed()).await;
    }
}

impl Exporter {
    pub(super) fn send(&self, entry: &Entry, context: Context, took: Duration) {
        let Ok(room) = self.spans.try_reserve() else { return };
        let texts = [
            ("http.request.method", entry.method.as_str()),
            ("server.address", &entry.host),
            ("url.path", &entry.path),
            ("client.address", &entry.client),
            ("error.type", &entry.error),
            ("tidegate.service", &entry.service),
            ("tidegate.backend", &entry.backend),
        ];
        let texts = texts.into_iter().filter(|(_, text)| !text.is_empty());
        let attributes = texts.map(|(key, text)| attribute(key, Kind::Text(text.into()))).chain([
            attribute("http.response.status_code", Kind::Integer(entry.status.into())),
            attribute("tidegate.queue_seconds", Kind::Number(entry.queued.as_secs_f64())),
        ]);
        let began = entry.began.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        room.send(Span {
            trace_id: context.trace.to_be_bytes().into(),
            span_id: context.span.to_be_bytes().into(),
            parent_span_id: context.parent.map(|id| id.to_be_bytes().into()).unwrap_or_default(),
            name: entry.method.clone(),
            kind: 2,
            start_time_unix_nano: began.as_nanos() as u64,
            end_time_unix_nano: (began + took).as_nanos() as u64,
            attributes: attributes.collect(),
            status: (entry.status >= 500 || !entry.error.is_empty()).then_some(Status { code: 2 }),
        });
    }
}

async fn export(
    mut queue: mpsc::Receiver<Span>,
    collector: Outside,
    resource: Resource,
    stop: CancellationToken,
) {
    let mut is_failing = false;
    loop {
        let mut spans = Vec::new();
        tokio::select! {
            biased;
            _ = queue.recv_many(&mut spans, BATCH) => {}
            () = stop.cancelled() => return,
        }
        let is_full = spans.len() == BATCH;
        let (resource, scope_spans) = (Some(resource.clone()), vec![ScopeSpans { spans }]);
        let batch = Export { resource_spans: vec![ResourceSpans { resource, scope_spans }] };
        let outcome = post(&collector, batch).await;
        match (std::mem::replace(&mut is_failing, outcome.is_err()), outcome) {
            (false, Err(error)) => warn!("spans are being dropped; the collector: {error}"),
            (true, Ok(())) => info!("the collector takes spans again"),
            _ => {}
        }
        if !is_full {
            stop.run_until_cancelled(sleep(GATHER_TIME)).await;
        }
    }
}

async fn post(
    collector: &Outside,
    batch: Export,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let request = http::Request::post(format!("http://collector{PATH}"))
        .header(CONTENT_TYPE, "application/x-protobuf")
        .body(Bytes::from(batch.encode_to_vec()))?;
    let timeouts = Timeouts { request: SEND_LIMIT, ..Timeouts::default() };
    match collector.send(&request.into(), &timeouts).await?.status() {
        status if status.is_success() => Ok(()),
        status => Err(format!("it answers {status}").into()),
    }
}

fn attribute(key: &str, kind: Kind) -> Attribute {
    Attribute { key: key.into(), value: Some(Value { kind: Some(kind) }) }
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|it| (0.0..=1.0).contains(it)).ok_or("expected a number from 0 to 1")
}
