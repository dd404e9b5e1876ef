//! What is recorded of each request: metrics, and a line in the request log.

mod log;
mod metrics;

use std::sync::Arc;

use http::StatusCode;
use tidegate_forward::{
    Body, Handler, Queue, Request, Response,
    metrics::{Hop, Page},
    text,
};
use tokio::time::Instant;

pub(crate) use self::log::is_default_template;
use self::{log::Log, metrics::Metrics};
use crate::{config::Config, limit::Limit, marks::Marks};

pub(crate) struct Telemetry {
    metrics: Option<Metrics>,
    log: Option<Log>,
    /// The same counts as the activator's, beside those that Knative names.
    pub(crate) hop: Option<Hop>,
}

/// One request's entry, which is filed when it is dropped. It is empty if nothing is recorded.
#[derive(Default)]
pub(crate) struct Record(Option<Box<Entry>>);

struct Entry {
    telemetry: Arc<Telemetry>,
    series: Option<Arc<metrics::Series>>,
    line: Option<log::Line>,
    uploaded: Box<dyn Fn() -> u64 + Send>,
    arrived: Instant,
    admitted: Option<Instant>,
    app_replied: Option<Instant>,
    status: StatusCode,
    size: u64,
}

impl Telemetry {
    pub(crate) fn new(config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            metrics: config.metrics.map(|_| Metrics::new(config)).transpose()?,
            hop: config.metrics.map(|_| Hop::default()),
            log: config.logs_requests.then(|| Log::new(config)),
        })
    }

    pub(crate) fn begin(self: &Arc<Self>, request: &Request, marks: Marks) -> Record {
        if self.metrics.is_none() && self.log.is_none() {
            return Record(None);
        }
        let is_probe = marks.is_probe();
        Record(Some(Box::new(Entry {
            telemetry: self.clone(),
            series: self
                .metrics
                .as_ref()
                .filter(|_| !is_probe)
                .map(|all| all.series(request, marks)),
            line: self.log.as_ref().and_then(|log| log.begin(request, is_probe)),
            uploaded: Box::new(request.upload_counter()),
            arrived: Instant::now(),
            admitted: None,
            app_replied: None,
            // What Knative records for a caller who leaves before any reply.
            status: StatusCode::INTERNAL_SERVER_ERROR,
            size: 0,
        })))
    }

    /// Writes out the lines that are still buffered.
    pub(crate) fn flush(&self) {
        self.log.iter().for_each(|log| log.lines.close());
    }
}

/// The metrics port.
impl Handler for Telemetry {
    async fn handle(&self, request: Request) -> Response {
        if request.path() != "/metrics" {
            return text(StatusCode::NOT_FOUND, "not found\n");
        }
        let mut page = Page::default();
        self.metrics.iter().for_each(|metrics| metrics.describe(&mut page));
        self.hop.iter().for_each(|hop| hop.describe("tidegate_sidecar", &[], &mut page));
        page.into_reply()
    }
}

impl Record {
    pub(crate) fn admitted(&mut self, at: Instant, queue: &Queue<Limit>) {
        let Some(entry) = &mut self.0 else { return };
        entry.admitted = Some(at);
        if let Some(metrics) = &entry.telemetry.metrics {
            queue.inspect(|limit, waiting| metrics.sample_depth(limit, waiting));
        }
    }

    pub(crate) fn app_replied(&mut self) {
        self.0.iter_mut().for_each(|entry| entry.app_replied = Some(Instant::now()));
    }

    /// Files the entry when `body` ends.
    pub(crate) fn end_with(self, status: StatusCode, body: &mut Body) {
        let Some(mut entry) = self.0 else { return };
        body.on_end(move |ending| {
            entry.size = ending.size;
            // A tunnel has no other way to end than to close.
            if ending.error.is_none() || status == StatusCode::SWITCHING_PROTOCOLS {
                entry.status = status;
            }
        });
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let now = Instant::now();
        if let (Some(metrics), Some(series)) = (&self.telemetry.metrics, &self.series) {
            metrics.observe(series, self, now);
        }
        if let (Some(log), Some(line)) = (&self.telemetry.log, self.line.take()) {
            log.write(line, self.status, self.size, now - self.arrived);
        }
    }
}
